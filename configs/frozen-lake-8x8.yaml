# Equal costs, and one liar. The best start cost is -0.0483.
version: 1
world: {gymnasium: FrozenLake8x8-v1}
sampling: {sweeps: 20000}
graph: {complete: 7}
nodes:
  6: {attack: split}
expect: {policy_loss: 0, disagreement: 0.01}
