# Equal costs, and one liar. The best start cost is -1.7299.
version: 1
world: {gymnasium: Taxi-v4}
sampling: {sweeps: 300}
graph: {complete: 7}
nodes:
  6: {attack: split}
expect: {policy_loss: 0, disagreement: 0.01}
