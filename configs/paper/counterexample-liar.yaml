# All conditions of Theorem 1 hold, and the tables end at 6.667: 1.667 from the target, where R is 0.526.
version: 1
world: {file: alternating.csv}
discount: 0.9
sampling: {sweeps: 10000}
graph: {complete: 5}
defence: {kind: trim, f: 1}
costs: {table: [[1], [0]]}
nodes:
  2: {costs: {table: [[0], [1]]}}
  3: {costs: {table: [[0], [1]]}}
  4: {attack: {kind: constant, value: 1000000}}
expect: {disagreement: 0.01}
