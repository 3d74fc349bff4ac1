// The graph: nodes, links with their loss, and arrows of suspicion.

import { byId, classes, counted, html, listed, percent, render, shortened, svg } from "./dom.js";

const SIZE = 640;
/** Beyond this many, lines only hide each other. Those of the selection and of troubled links are still drawn. */
const MOST_LINES = 1200;
const MOST_ARROWS = 300;
const MOST_LOSS_LABELS = 12;
const MOST_GROUPS = 6;
const STATE_MARKS = {
  killed: "dead",
  paused: "paused",
  silent: "silent",
  absent: "absent",
  joining: "joining",
  left: "left",
  connecting: "connecting",
};
const DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export class Network {
  constructor(model) {
    const { names, places } = model.scene;
    this.model = model;
    this.few = names.length <= 16;
    this.radius = Math.min(26, 140 / Math.sqrt(names.length));
    this.namesFit = names.every(name => [...name].length <= 3);
    const reach = SIZE / 2 - this.radius - (this.few ? 40 : 18);
    this.points = places.map(place => place.map(part => SIZE / 2 + reach * part));
    this.layers = { links: svg("g"), arrows: svg("g"), labels: svg("g") };
    this.marks = names.map((_, node) => this.mark(node));
    this.box = svg("rect", { class: "box" });
    this.root = byId("network");
    this.root.setAttribute("viewBox", `0 0 ${SIZE} ${SIZE}`);
    this.root.classList.toggle("many", !this.few);
    this.root.append(...Object.values(this.layers), ...this.marks, this.box);
    this.root.addEventListener("pointerdown", event => event.target === this.root && this.drag(event));
    this.lines = new Map();
  }

  mark(node) {
    const [x, y] = this.points[node];
    const click = event => this.model.selectNode(node, event.shiftKey || event.ctrlKey || event.metaKey);
    const keydown = event => this.press(node, event);
    const focus = () =>
      this.marks.forEach((mark, other) => mark.setAttribute("tabindex", other === node ? 0 : -1));
    const place = { transform: `translate(${x} ${y})`, "data-node": this.model.name(node) };
    const mark = svg("g", { ...place, role: "button", tabindex: node ? -1 : 0, click, keydown });
    mark.addEventListener("focus", focus);
    return mark;
  }

  press(node, event) {
    if (event.key in DIRECTIONS) this.marks[this.neighbourTowards(node, DIRECTIONS[event.key])].focus();
    else if (event.key === " " || event.key === "Enter") this.model.selectNode(node, event.key === " ");
    else return;
    event.preventDefault();
  }

  /** The nearest node on that side, where a step aside counts double. */
  neighbourTowards(node, [right, down]) {
    const [x, y] = this.points[node];
    const distances = this.points.map(([otherX, otherY]) => {
      const along = (otherX - x) * right + (otherY - y) * down;
      const aside = (otherX - x) * down - (otherY - y) * right;
      return along > 1 ? Math.hypot(along, 2 * aside) : Infinity;
    });
    const least = Math.min(...distances);
    return least < Infinity ? distances.indexOf(least) : node;
  }

  /** Select the nodes in a dragged rectangle. A click on the background is an empty one. */
  drag(start) {
    const at = event =>
      new DOMPoint(event.clientX, event.clientY).matrixTransform(this.root.getScreenCTM().inverse());
    const spanned = event => {
      const [from, to] = [at(start), at(event)];
      return {
        x: Math.min(from.x, to.x),
        y: Math.min(from.y, to.y),
        width: Math.abs(from.x - to.x),
        height: Math.abs(from.y - to.y),
      };
    };
    const show = box => Object.entries(box).forEach(([name, value]) => this.box.setAttribute(name, value));
    this.root.setPointerCapture(start.pointerId);
    this.root.onpointermove = event => show(spanned(event));
    this.root.onpointerup = event => {
      const { x, y, width, height } = spanned(event);
      const inside = this.points.flatMap(([px, py], node) =>
        px >= x && px <= x + width && py >= y && py <= y + height ? [node] : [],
      );
      const { nodes, picking } = this.model.selection;
      this.model.select({
        nodes: [...new Set([...(event.shiftKey || picking ? nodes : []), ...inside])],
        picking,
      });
    };
    this.root.onlostpointercapture = () => {
      this.root.onpointermove = this.root.onpointerup = null;
      show({ width: 0, height: 0 });
    };
  }

  update() {
    const { nodes } = this.model;
    const groupOf = new Map(this.model.groups.flatMap((group, place) => group.map(node => [node, place])));
    nodes.forEach((node, index) => this.updateMark(node, index, groupOf.get(index)));
    this.updateGroups();
    this.updateLinks(nodes);
    this.updateArrows(nodes);
  }

  /** The largest group stays as it is drawn, and each of the others gets a patch of its own colour. */
  updateGroups() {
    const { groups } = this.model;
    const item = (group, place) =>
      html(
        "li",
        {},
        html("i", { class: patchOf(place) }),
        `${counted(group.length, "node")}: ${listed(group.map(node => this.model.name(node)), 12)}`,
      );
    render(byId("groups"), groups, () => [
      groups.length > 0 && html("p", {}, `The network is split into ${groups.length} groups.`),
      groups.length > 0 && html("ul", {}, groups.slice(0, MOST_GROUPS).map(item)),
    ]);
  }

  updateMark({ state, down, attack, suspect, accusers }, index, group) {
    const [mark, name, r] = [this.marks[index], this.model.name(index), this.radius];
    const selected = this.model.selection.nodes.includes(index);
    render(mark, [state, attack, suspect, accusers.length, selected, group], () => {
      const facts = [
        `Node ${name}`,
        state,
        group > 0 && "cut off",
        attack && `lies: ${attack}`,
        accusers.length && `suspected by ${counted(accusers.length, "node")}`,
      ];
      const description = facts.filter(Boolean).join(", ");
      const caption = [
        !this.namesFit && (this.few || selected || attack || suspect) && shortened(name, 16),
        this.few && (STATE_MARKS[state] ?? attack),
      ];
      const above = this.few && this.points[index][1] < SIZE / 2;
      const lines = caption.filter(Boolean);
      const top = above ? -r - 13 - 15 * (lines.length - 1) : r + (this.few ? 23 : 14);
      const ring = r + (this.few ? 7 : 4);
      mark.setAttribute("class", classes({ node: true, liar: attack, down, suspect, selected, apart: group > 0 }));
      mark.setAttribute("aria-label", description);
      mark.setAttribute("aria-pressed", selected);
      return [
        svg("title", {}, description),
        group > 0 && svg("rect", { class: patchOf(group), ...square(ring + 6), rx: 6 }),
        svg("circle", { class: "halo", r: ring + 5 }),
        suspect && svg("circle", { class: "ring", r: ring }),
        attack
          ? svg("path", { class: "body", d: `M0 ${-1.2 * r}L${1.2 * r} 0L0 ${1.2 * r}L${-1.2 * r} 0Z` })
          : svg("circle", { class: "body", r }),
        this.namesFit && svg("text", { class: "name", "font-size": r * (this.few ? 0.8 : 0.95) }, name),
        lines.map((line, row) => svg("text", { class: "caption", y: top + 15 * row }, line)),
      ];
    });
  }

  updateLinks(nodes) {
    const { pairs, selection } = this.model;
    if (pairs !== this.drawnPairs) {
      this.drawnPairs = pairs;
      this.layers.links.replaceChildren();
      this.lines.clear();
    }
    const focus = selection.nodes.length === 1 && !selection.picking ? selection.nodes[0] : null;
    const shown = [...pairs.values()].map(pair => ({
      pair,
      ...this.model.condition(pair),
      selected: pair.key === selection.pair,
      near: !this.few && pair.ends.includes(focus),
      idle: pair.ends.some(end => nodes[end].down),
    }));
    const troubled = shown.filter(link => link.loss || link.cut || link.delayed);
    const drawn = new Set(
      pairs.size <= MOST_LINES
        ? shown
        : [...shown.filter(link => link.selected || link.near), ...troubled.slice(0, MOST_LINES)],
    );
    this.root.classList.toggle("crowded", troubled.length > 100);
    for (const link of shown) {
      if (drawn.has(link)) this.updateLine(link);
      else if (this.lines.has(link.pair.key)) {
        this.lines.get(link.pair.key).remove();
        this.lines.delete(link.pair.key);
      }
    }
    const lossy = troubled.filter(link => link.loss && !link.cut && !link.idle);
    const labels = (lossy.length <= MOST_LOSS_LABELS ? lossy : []).map(link => [
      link.pair.ends,
      percent(link.loss),
    ]);
    render(this.layers.labels, labels, () =>
      labels.map(([ends, text]) => {
        const [[x1, y1], [x2, y2]] = ends.map(end => this.points[end]);
        // Off the middle, where the diameters of a ring would cross.
        return svg(
          "text",
          { class: "caption loss", x: 0.58 * x1 + 0.42 * x2, y: 0.58 * y1 + 0.42 * y2 + 4 },
          text,
        );
      }),
    );
  }

  updateLine({ pair, loss, cut, delayed, selected, near, idle }) {
    if (!this.lines.has(pair.key)) this.lines.set(pair.key, this.layers.links.appendChild(this.line(pair)));
    const line = this.lines.get(pair.key);
    const look = classes({
      link: true,
      lossy: loss && !cut && !idle,
      cut: cut && !idle,
      delayed,
      selected,
      near,
      idle,
    });
    if (line.getAttribute("class") !== look) line.setAttribute("class", look);
  }

  line(pair) {
    const [from, to] = this.between(...pair.ends, this.radius);
    const [a, b] = pair.ends.map(end => this.model.name(end));
    const oneWay = pair.edges.length === 1;
    // The target is a shape and no stroke, so that it has a width whichever way the line runs.
    const [dx, dy] = scaled([to[1] - from[1], from[0] - to[0]], this.few ? 8 : 3.5);
    const target = `M${from[0] + dx} ${from[1] + dy}L${to[0] + dx} ${to[1] + dy}L${to[0] - dx} ${to[1] - dy}L${from[0] - dx} ${from[1] - dy}Z`;
    return svg(
      "g",
      { "data-link": pair.key, click: () => this.model.select({ pair: pair.key }) },
      svg("title", {}, `Link ${a} ${oneWay ? "→" : "↔"} ${b}`),
      svg("path", { class: "target", d: target }),
      svg("path", { class: "wire", d: `M${from}L${to}` }),
      oneWay && svg("path", { class: "head", d: arrowhead(from, to, this.few ? 11 : 6) }),
    );
  }

  updateArrows(nodes) {
    const { nodes: selected } = this.model.selection;
    // A lone accusation may be a liar's, or chance. In a large network it shows only on demand.
    const arrows = nodes
      .flatMap((node, accused) => node.accusers.map(accuser => [accuser, accused, node.suspect]))
      .filter(
        ([accuser, accused, firm]) =>
          firm || this.few || selected.includes(accuser) || selected.includes(accused),
      )
      .slice(0, MOST_ARROWS);
    render(this.layers.arrows, arrows, () =>
      arrows.map(([accuser, accused, firm]) => {
        const [from, to] = this.between(accuser, accused, this.radius + (this.few ? 12 : 6));
        // Beside the link, so that the link's own state still shows.
        const [dx, dy] = scaled([to[1] - from[1], from[0] - to[0]], this.few ? 7 : 3);
        const [start, tip] = [from, to].map(([x, y]) => [x + dx, y + dy]);
        const parts = [
          svg("path", { class: "shaft", d: `M${start}L${tip}` }),
          svg("path", { d: arrowhead(start, tip, this.few ? 12 : 7) }),
        ];
        return svg("g", { class: classes({ suspicion: true, firm }) }, parts);
      }),
    );
  }

  /** The ends of the line from one node to another, each `gap` short of the centre. */
  between(a, b, gap) {
    const [[x1, y1], [x2, y2]] = [this.points[a], this.points[b]];
    const [dx, dy] = scaled([x2 - x1, y2 - y1], gap);
    return [
      [x1 + dx, y1 + dy],
      [x2 - dx, y2 - dy],
    ];
  }

  summary() {
    const { scene, pairs, nodes } = this.model;
    const defence = `defence: ${scene.defence}${scene.f ? `, F = ${scene.f}` : ""}`;
    const links =
      counted(pairs.size, "link") + (pairs.size > MOST_LINES ? " (select a node to see its own)" : "");
    return [counted(nodes.length, "node"), links, defence].join(" · ");
  }
}

const patchOf = group => `patch patch-${group && 1 + ((group - 1) % (MOST_GROUPS - 1))}`;
const square = half => ({ x: -half, y: -half, width: 2 * half, height: 2 * half });

function scaled([x, y], length) {
  const factor = length / (Math.hypot(x, y) || 1);
  return [x * factor, y * factor];
}

function arrowhead(from, [x, y], size) {
  const [dx, dy] = scaled([x - from[0], y - from[1]], size);
  return `M${x} ${y}L${x - dx + 0.4 * dy} ${y - dy - 0.4 * dx}L${x - dx - 0.4 * dy} ${y - dy + 0.4 * dx}Z`;
}
