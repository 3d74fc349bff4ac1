# R is at most the largest gap in cost over 1 − γ. Costs that differ by 0.5 everywhere reach that bound, 2.5.
version: 1
world: {file: alternating.csv}
discount: 0.8
sampling: {sweeps: 1000}
graph: {complete: 2}
defence: none
nodes:
  0: {costs: {table: [[1.0], [0.0]]}}
  1: {costs: {table: [[1.5], [0.5]]}}
expect: {q_error: 0.1, disagreement: 0.01}
