# The quickstart in bad weather: beside the liar, a fifth of all frames is lost, the network splits and heals,
# and each regular node and the controller are killed in turn. The last quarter is quiet.
version: 1
seed: 1
world: {gymnasium: FrozenLake-v1}
discount: 0.95
sampling: {sweeps: 2000}
graph: {complete: 7}
defence: {kind: trim, f: 1}
costs: {spread: 0.1}
nodes:
  6: {attack: split}
timing: {pace: 5ms}
faults:
  - {kind: drop, rate: 0.2, until: 75%}
  - {kind: partition, groups: [[0, 1, 2], [3, 4, 5, 6]], from: 15%, until: 25%}
  - {kind: kill, node: 0, at: 30%, restart_after: 500ms}
  - {kind: kill, node: 1, at: 36%, restart_after: 500ms}
  - {kind: kill, node: 2, at: 42%, restart_after: 500ms}
  - {kind: kill, node: 3, at: 48%, restart_after: 500ms}
  - {kind: kill, node: 4, at: 54%, restart_after: 500ms}
  - {kind: kill, node: 5, at: 60%, restart_after: 500ms}
  - {kind: kill, controller: true, at: 66%, restart_after: 500ms}
expect: {policy_loss: 0.05, disagreement: 0.01}
