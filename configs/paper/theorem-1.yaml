# Two liars on a 3-robust ring of 14, so far apart that no node hears both. The others come to agree.
version: 1
world: {random: {states: 5, actions: 2}}
discount: 0.5
sampling: {sweeps: 600}
graph: {networkx: circulant_graph, options: {n: 14, offsets: [1, 2, 3]}}
defence: {kind: trim, f: 1}
costs: {spread: 0.2}
nodes:
  0: {attack: split}
  7: {attack: {kind: constant, value: 1000000}}
expect: {disagreement: 0.02, q_error: 0.3}
