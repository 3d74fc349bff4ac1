# The paper's algorithm to the letter: one trajectory, the cost just paid, and step sizes within its bounds.
version: 1
world: {random: {states: 5, actions: 2}}
discount: 0.8
sampling: {walk: 6000}
graph: {complete: 7}
defence: {kind: trim, f: 1}
costs: {spread: 0.2, noise: 0.05, estimate: sample}
step_size: {consensus: 0.125, innovation: 0.125}
nodes:
  6: {attack: split}
expect: {policy_loss: 0.05, disagreement: 0.05}
