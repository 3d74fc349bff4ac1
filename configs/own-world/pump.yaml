# Five pumping stations learn when to service a pump. The world, the network and two stations' costs come from
# spreadsheets. Service is dear in the north and new pumps at the harbour, so each would learn another policy
# alone. The station at the weir lies.
version: 1
seed: 1
world: {file: pump.csv, start: sound}
discount: 0.9
sampling: {sweeps: 3000}
graph: {file: stations.csv, directed: false}
nodes:
  north: {costs: {file: costs.csv}}
  harbour: {costs: {file: costs.csv}}
  weir: {attack: split}
expect: {policy_loss: 0.01, disagreement: 0.25}
