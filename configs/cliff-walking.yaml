# Equal costs, and one liar. The best start cost is 9.7332.
version: 1
world: {gymnasium: CliffWalking-v1}
sampling: {sweeps: 300}
graph: {complete: 7}
nodes:
  6: {attack: split}
expect: {policy_loss: 0, disagreement: 0.01}
