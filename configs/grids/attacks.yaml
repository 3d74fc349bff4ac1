# Every attack on values against plain QD-learning and the three defences, on two worlds, with five seeds.
# One of seven nodes lies. The others' costs differ, so that none could learn the policy alone.
#   rqd grid configs/grids/attacks.yaml --out runs/attacks
version: 1
base:
  discount: 0.95
  graph: {complete: 7}
  record: {snapshots: 20}
cases:
  FrozenLake:
    world: {gymnasium: FrozenLake-v1}
    sampling: {sweeps: 1000}
    costs: {spread: 0.1}
    expect: {policy_loss: 0.05}
  CliffWalking:
    world: {gymnasium: CliffWalking-v1}
    sampling: {sweeps: 500}
    costs: {spread: 0.9}
    expect: {policy_loss: 2}
grid:
  nodes.6.attack: [constant, split, noise, sign-flip, false-cost, edge, alie, dissensus, policy]
  defence: [none, trim, median, clip]
seeds: 5
