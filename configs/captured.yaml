# This run is meant to fail. Without trimming, one node that never changes its value captures the others.
version: 1
world: {gymnasium: FrozenLake-v1}
sampling: {sweeps: 500}
graph: {complete: 7}
defence: none
costs: {spread: 0.1}
nodes:
  6: {attack: {kind: constant, value: 100}}
expect: {policy_loss: 0.02}
