# Without liars, the tables end within R of the target. That is true here; see counterexample-one-way.yaml.
version: 1
world: {random: {states: 8, actions: 2}}
discount: 0.5
sampling: {sweeps: 1000}
graph: {edges: [[0, 1], [1, 2], [2, 3], [3, 0], [0, 2]], directed: true}
defence: none
costs: {spread: 0.05}
expect: {q_error: 0.05, disagreement: 0.01}
