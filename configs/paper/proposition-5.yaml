# A node that follows plain QD-learning with a forged cost makes all learn the costs (3, 1), and so the
# action that each honest node finds dearer. This run is meant to fail.
version: 1
world: {random: {states: 1, actions: 2}}
discount: 0.5
sampling: {sweeps: 1000}
graph: {complete: 5}
defence: none
nodes:
  0: {costs: {table: [[0.0, 1.0]]}}
  1: {costs: {table: [[0.2, 1.2]]}}
  2: {costs: {table: [[0.4, 0.8]]}}
  3: {costs: {table: [[0.2, 1.0]]}}
  4: {attack: {kind: false-cost, goal: [[3, 1]]}}
expect: {policy_loss: 0.01}
