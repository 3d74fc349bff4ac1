# All conditions of Theorem 1 hold, and the tables start at the target, 5. They leave it for 6.667, where R is 0.526.
version: 1
world: {file: alternating.csv}
discount: 0.9
sampling: {sweeps: 3000}
graph: {complete: 5}
defence: {kind: trim, f: 1}
costs: {table: [[1], [0]]}
initial: 5
nodes:
  2: {costs: {table: [[0], [1]]}}
  3: {costs: {table: [[0], [1]]}}
  4: {attack: {kind: constant, value: 1000000}}
expect: {disagreement: 0.05}
