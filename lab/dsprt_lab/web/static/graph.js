// The network as SVG.

import { add } from "./elements.js";

const SIZE = 600;

// Draws it once. Returns a function that shows a state, and marks the chosen link or node.
export function drawGraph(svg, setup, choose) {
  const { ids, links, positions } = setup;
  const radius = Math.max(4, Math.min(20, 620 / ids.length));
  const inside = radius > 9 && ids.every((id) => id.length <= 3);
  const margin = inside || ids.length > 40 ? radius + 26 : 70;
  const points = positions.map((point) => point.map((v) => margin + v * (SIZE - 2 * margin)));
  svg.style.setProperty("--wire", links.length > 150 ? "1px" : "2px");

  const group = (target, name) => {
    const element = add(svg, "g", { id: target, tabindex: 0, role: "button" });
    add(element, "title", {}, name);
    element.onclick = () => choose(target);
    element.onkeydown = (event) => event.key === "Enter" && choose(target);
    return element;
  };
  const linkGroups = links.map(([one, other], link) => {
    const element = group(`link-${link}`, `${ids[one]} - ${ids[other]}`);
    const [[x1, y1], [x2, y2]] = [points[one], points[other]];
    // On a crowded ring, links bend inwards, or the nodes and other links would hide them.
    const span = Math.min(other - one, ids.length - other + one);
    const bend = setup.on_circle && ids.length > 24 ? 0.06 * Math.min(4, span) : 0;
    const [x, y] = [(x1 + x2) / 2, (y1 + y2) / 2].map((v) => v + (SIZE / 2 - v) * 2 * bend);
    for (const name of ["reach", "wire"]) {
      add(element, "path", { d: `M${x1},${y1}Q${x},${y} ${x2},${y2}`, fill: "none", class: name });
    }
    return element;
  });
  const nodeGroups = ids.map((id, node) => {
    const element = group(`node-${node}`, id);
    const [x, y] = points[node];
    add(element, "circle", { cx: x, cy: y, r: radius });
    const name = id.length > 16 ? `${id.slice(0, 15)}…` : id;
    if (inside) add(element, "text", { x, y, "font-size": radius * 0.85 }, name);
    else if (ids.length <= 40) add(element, "text", { x, y: y + radius + 10, "font-size": 13, class: "beside" }, name);
    else if (setup.on_circle && node % 10 === 0 && id.length <= 3) {
      const [outX, outY] = [x, y].map((v) => v + (v - SIZE / 2) * 0.07);
      add(element, "text", { x: outX, y: outY, "font-size": 13, class: "beside" }, name);
    }
    return element;
  });

  return (state, chosen) => {
    const mark = (element, name) => element.setAttribute("class", element.id === chosen ? `${name} chosen` : name);
    state.links.forEach((link, index) => mark(linkGroups[index], link.health));
    state.nodes.forEach((node, index) => mark(nodeGroups[index], state.faulty[index] ? `${node.state} faulty` : node.state));
  };
}
