# Without liars, on a changing graph that is always rooted, the tables stay bounded and come to agree.
version: 1
world: {random: {states: 5, actions: 2}}
discount: 0.8
sampling: {sweeps: 1000}
graph:
  schedule:
    - {edges: [[0, 1], [1, 2], [2, 3]]}
    - {edges: [[3, 2], [3, 1], [1, 0]]}
  every: 10
  directed: true
defence: none
costs: {spread: 0.5}
initial: {uniform: [-10, 10]}
expect: {disagreement: 0.05}
