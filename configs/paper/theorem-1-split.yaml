# Every node has five neighbours, yet the graph is only 1-robust: two cliques of five, joined in pairs. Each
# node trims away its one neighbour in the other clique, so the cliques never agree. This run is meant to fail.
version: 1
world: {random: {states: 1, actions: 1}}
discount: 0.5
sampling: {sweeps: 600}
graph:
  edges: [
    [a1, a2], [a1, a3], [a1, a4], [a1, a5], [a2, a3], [a2, a4], [a2, a5], [a3, a4], [a3, a5], [a4, a5],
    [b1, b2], [b1, b3], [b1, b4], [b1, b5], [b2, b3], [b2, b4], [b2, b5], [b3, b4], [b3, b5], [b4, b5],
    [a1, b1], [a2, b2], [a3, b3], [a4, b4], [a5, b5],
  ]
defence: {kind: trim, f: 1}
costs: {table: [[0]]}
nodes:
  b1: {costs: {table: [[1]]}}
  b2: {costs: {table: [[1]]}}
  b3: {costs: {table: [[1]]}}
  b4: {costs: {table: [[1]]}}
  b5: {costs: {table: [[1]]}}
expect: {disagreement: 0.05}
