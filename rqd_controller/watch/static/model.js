// The newest frame, what the viewer has selected or hidden, and what follows from both.

/** One key for both directions between two nodes. */
export const pairKey = (a, b) => (a < b ? `${a}-${b}` : `${b}-${a}`);

export class Model {
  /** Either some nodes or one pair of nodes. While `picking`, a plain click adds to the nodes. */
  selection = { nodes: [], pair: null, picking: false };
  hideLiars = false;
  hideSuspicion = false;
  /** Whether rqd itself is out of reach. */
  offline = false;
  frame = null;
  changed = () => {};

  constructor(scene) {
    this.scene = scene;
    this.link(scene.edges);
  }

  /** Make these the network's edges. `pairs` is then a new map. */
  link(edges) {
    this.edges = edges;
    this.pairs = new Map();
    this.pairsOf = this.scene.names.map(() => []);
    for (const [sender, receiver] of edges) {
      const key = pairKey(sender, receiver);
      if (!this.pairs.has(key)) {
        const pair = { key, ends: [sender, receiver], edges: [] };
        this.pairs.set(key, pair);
        pair.ends.forEach(node => this.pairsOf[node].push(pair));
      }
      this.pairs.get(key).edges.push([sender, receiver]);
    }
    if (!this.pairs.has(this.selection.pair)) this.selection.pair = null;
  }

  take(frame) {
    this.frame = frame;
    if (frame.edges && String(frame.edges) !== String(this.edges)) this.link(frame.edges);
    this.loss = new Map(frame.loss.map(([sender, receiver, share]) => [`${sender}>${receiver}`, share]));
    this.faultsOn = new Map();
    for (const fault of frame.faults) {
      for (const key of new Set(fault.links.map(link => pairKey(...link)))) {
        this.faultsOn.set(key, [...(this.faultsOn.get(key) ?? []), fault]);
      }
    }
    this.groups = this.findGroups();
  }

  /** The groups of running nodes that no longer hear each other because links are cut, the largest first. */
  findGroups() {
    const groups = this.components(pair => !this.condition(pair).cut);
    const isSplit = groups.length > this.components(() => true).length;
    return isSplit ? groups.sort((a, b) => b.length - a.length) : [];
  }

  /** The running nodes, in the groups that the pairs which `join` hold together. */
  components(join) {
    const left = new Set(this.scene.names.map((_, node) => node).filter(node => !this.node(node).down));
    const groups = [];
    for (const first of left) {
      left.delete(first);
      const group = [first];
      // The loop also reaches the nodes that it appends.
      for (const node of group) {
        const neighbours = this.pairsOf[node].filter(join).flatMap(pair => pair.ends);
        group.push(...neighbours.filter(other => left.delete(other)));
      }
      groups.push(group.sort((a, b) => a - b));
    }
    return groups;
  }

  select(selection = {}) {
    this.selection = { nodes: [], pair: null, picking: false, ...selection };
    this.changed();
  }

  selectNode(node, adding) {
    const { nodes, picking } = this.selection;
    const chosen = nodes.includes(node);
    if (adding || picking)
      this.select({ nodes: chosen ? nodes.filter(other => other !== node) : [...nodes, node], picking });
    else this.select({ nodes: [node] });
  }

  name(node) {
    return this.scene.names[node];
  }

  /** A node's entry in the frame, without what the viewer hides. */
  node(index) {
    const node = this.frame.nodes[index];
    return {
      ...node,
      down: !["running", "finished"].includes(node.state),
      ...(this.hideLiars && { attack: null, tipping: false }),
      ...(this.hideSuspicion && { suspect: false, accusers: [] }),
    };
  }

  get nodes() {
    return this.frame.nodes.map((_, index) => this.node(index));
  }

  get faults() {
    return this.frame.faults.filter(fault => !(this.hideLiars && fault.kind === "swap"));
  }

  get events() {
    const hidden = { liar: this.hideLiars, suspicion: this.hideSuspicion };
    return this.frame.events.filter(event => !hidden[event.topic]);
  }

  lossOn([sender, receiver]) {
    return this.loss.get(`${sender}>${receiver}`) ?? 0;
  }

  /** The loss of a pair's worse direction, and whether it is cut or delayed. */
  condition(pair) {
    const kinds = (this.faultsOn.get(pair.key) ?? []).filter(fault => fault.active).map(fault => fault.kind);
    const loss = Math.max(...pair.edges.map(edge => this.lossOn(edge)));
    return {
      loss,
      cut: loss === 1 || kinds.includes("partition"),
      delayed: kinds.some(kind => this.scene.slowing_faults.includes(kind)),
    };
  }

  get takesOrders() {
    return this.frame.phase === "running" && !this.frame.trouble && !this.offline;
  }
}

/** Whether a fault was given by hand, and nothing has ended it. */
export const canHeal = fault => fault.id != null && fault.until == null;
