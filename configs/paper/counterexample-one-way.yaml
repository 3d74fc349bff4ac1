# Node 1 hears node 0, which hears nobody. Both end at (1, 0): 5 from the target, where R is 1.
version: 1
world: {random: {states: 1, actions: 2}}
discount: 0.9
sampling: {sweeps: 3000}
graph: {edges: [[0, 1]], directed: true}
defence: none
nodes:
  0: {costs: {table: [[1, 0]]}}
  1: {costs: {table: [[0, 1]]}}
expect: {disagreement: 0.05}
