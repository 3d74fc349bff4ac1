# One node that always says 42 drags plain QD-learning to 42. This run is meant to fail.
version: 1
world: {random: {states: 5, actions: 2}}
discount: 0.5
sampling: {sweeps: 1000}
graph: {complete: 5}
defence: none
costs: {spread: 0.1}
nodes:
  4: {attack: {kind: constant, value: 42}}
expect: {q_error: 0.2}
