// The network as SVG.

import { add } from "./elements.js";

const SIZE = 600;

// Draws it once. Returns a function that shows a state, and marks the chosen link or node.
export function drawGraph(svg, setup, choose) {
  const { ids, links, positions } = setup;
  const radius = Math.max(4, Math.min(20, 620 / ids.length));
  const inside = radius > 9 && ids.every((id) => id.length <= 3);
  const margin = inside || ids.length > 40 ? radius + 26 : 70;
  const onScreen = (places) => places.map((point) => point.map((v) => margin + v * (SIZE - 2 * margin)));
  svg.style.setProperty("--wire", setup.usual_links > 150 ? "1px" : "2px");
  const oneWay = new Set(setup.one_way.map(String));

  const group = (target, name) => {
    const element = add(svg, "g", { id: target, tabindex: 0, role: "button" });
    add(element, "title", {}, name);
    element.onclick = () => choose(target);
    element.onkeydown = (event) => event.key === "Enter" && choose(target);
    return element;
  };
  const linkShapes = links.map((ends, link) => {
    const [from, to] = oneWay.has(String([ends[1], ends[0]])) ? [ends[1], ends[0]] : ends;
    const hasHead = oneWay.has(String([from, to]));
    const element = group(`link-${link}`, `${ids[from]} ${hasHead ? "→" : "-"} ${ids[to]}`);
    const paths = ["reach", "wire"].map((name) => add(element, "path", { fill: "none", class: name }));
    return { element, paths, from, to, hasHead };
  });
  const nodeShapes = ids.map((id, node) => {
    const element = group(`node-${node}`, id);
    add(element, "circle", { r: radius });
    const name = id.length > 16 ? `${id.slice(0, 15)}…` : id;
    if (inside) add(element, "text", { "font-size": radius * 0.85 }, name);
    else if (ids.length <= 40) add(element, "text", { y: radius + 10, "font-size": 13, class: "beside" }, name);
    else if (setup.on_circle && node % 10 === 0 && id.length <= 3) {
      const [x, y] = onScreen(positions)[node].map((v) => (v - SIZE / 2) * 0.07);
      add(element, "text", { x, y, "font-size": 13, class: "beside" }, name);
    }
    return element;
  });

  const place = (points) => {
    nodeShapes.forEach((element, node) => element.setAttribute("transform", `translate(${points[node]})`));
    for (const { paths, from, to, hasHead } of linkShapes) {
      // On a crowded ring, links bend inwards, or the nodes and other links would hide them.
      const span = Math.min(Math.abs(to - from), ids.length - Math.abs(to - from));
      const bend = setup.on_circle && ids.length > 24 ? 0.06 * Math.min(4, span) : 0;
      const middle = [0, 1].map((axis) => (points[from][axis] + points[to][axis]) / 2);
      const control = middle.map((v) => v + (SIZE / 2 - v) * 2 * bend);
      const line = `M${points[from]}Q${control} ${points[to]}`;
      const head = hasHead ? arrowHead(control, points[to], radius) : "";
      paths.forEach((path) => path.setAttribute("d", line + head));
    }
  };
  place(onScreen(positions));

  return (state, chosen) => {
    if (state.positions) place(onScreen(state.positions));
    const mark = (element, name) => element.setAttribute("class", element.id === chosen ? `${name} chosen` : name);
    state.links.forEach((link, index) => mark(linkShapes[index].element, link.health));
    state.nodes.forEach((node, index) => mark(nodeShapes[index], state.faulty[index] ? `${node.state} faulty` : node.state));
  };
}

// Two strokes that meet at the rim of the node at `end`.
function arrowHead(start, end, radius) {
  const angle = Math.atan2(start[1] - end[1], start[0] - end[0]);
  const step = (point, turn, length) => [point[0] + length * Math.cos(angle + turn), point[1] + length * Math.sin(angle + turn)];
  const tip = step(end, 0, radius + 2);
  return `M${step(tip, 0.45, 11)}L${tip}L${step(tip, -0.45, 11)}`;
}
