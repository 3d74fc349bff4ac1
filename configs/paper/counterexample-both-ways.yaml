# Alone, neither node learns an entry above 1. Together they reach the target, 5, outside the paper's range.
version: 1
world: {random: {states: 1, actions: 2}}
discount: 0.9
sampling: {sweeps: 3000}
graph: {complete: 2}
defence: none
nodes:
  0: {costs: {table: [[1, 0]]}}
  1: {costs: {table: [[0, 1]]}}
expect: {q_error: 0.15, disagreement: 0.05}
