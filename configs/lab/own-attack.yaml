# Node 6 runs the attack in echo.py.
version: 1
seed: 1
world: {gymnasium: FrozenLake-v1}
discount: 0.95
sampling: {sweeps: 2000}
graph: {complete: 7}
defence: {kind: trim, f: 1}
costs: {spread: 0.1}
nodes:
  6: {attack: {python: "echo:Echo", options: {gain: 2}}}
expect: {policy_loss: 0.1, disagreement: 0.01}
