# Five beds share one greenhouse's heater and vent. Each bed's board measures how its own crop fares, and
# tells no other. The board by the door has been tampered with. It all runs without hardware.
version: 1
seed: 1
world:
  plant: "climate:Greenhouse"
  states: [cold, cool, mild, warm, hot]
  actions: [rest, heat, vent]
  pace: 50ms
discount: 0.7
sampling: {walk: 1min}
graph:
  networkx: complete_graph
  options: {n: [lettuce, basil, beans, peppers, door]}
defence: {kind: trim, f: 1}
costs: {sensor: "bed:Thermometer", estimate: mean}
controller: {address: "localhost:7400"}
nodes:
  # On a real board, for example:
  #   address: "lettuce.local:7400"
  #   costs: {options: {likes: 16, probe: /sys/bus/w1/devices/28-0316a2791dff/temperature}}
  lettuce: {address: "localhost:7401", costs: {options: {likes: 16}}, files: [act.py]}
  basil: {address: "localhost:7402", costs: {options: {likes: 21}}}
  beans: {address: "localhost:7403", costs: {options: {likes: 19}}}
  peppers: {address: "localhost:7404", costs: {options: {likes: 23}}}
  door: {address: "localhost:7405", attack: split}
timing: {checkpoint: 5s}
record: {readings: true}  # Without this the readings stay on the boards, and the verdict is inconclusive.
expect: {disagreement: 1}
