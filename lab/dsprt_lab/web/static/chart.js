// Every node's statistic between its thresholds. Plotly would read a node's name as
// markup, so names are never passed to it.

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const COLOURS = { testing: "testing", undecided: "testing", h0: "h0", h1: "h1", away: "warn", silent: "bad" };

function trace(nodes, line) {
  // One trace holds many nodes, parted by gaps: Plotly is slow with a trace for each.
  const points = nodes.flatMap((node) => [...node.path, [null, null]]);
  return { x: points.map((p) => p[0]), y: points.map((p) => p[1]), mode: "lines", line };
}

function threshold(level, text) {
  const line = { color: colour("bad"), width: 1.5, dash: "dash" };
  const label = { text, textposition: "start", yanchor: level > 0 ? "bottom" : "top", font: { color: colour("bad") } };
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: level, y1: level, line, label };
}

export function drawChart(element, setup, given, chosen) {
  // Where the nodes' thresholds differ, each curve is drawn as a share of its own node's.
  const differ = [setup.a, setup.b].some((levels) => Math.max(...levels) > 1.02 * Math.min(...levels));
  const shares = (node, k) => ({ ...node, path: node.path.map(([x, y]) => [x, y / (y < 0 ? setup.a[k] ?? setup.b[k] : setup.b[k])]) });
  const state = differ ? { nodes: given.nodes.map(shares) } : given;
  const [a, b] = differ ? [setup.a[0] ? 1 : 0, 1] : [Math.max(...setup.a), Math.max(...setup.b)];

  const width = state.nodes.length > 40 ? 0.8 : 1.5;
  const traces = Object.entries(COLOURS).map(([name, key]) =>
    trace(state.nodes.filter((node) => node.state === name), { color: colour(key), width }),
  );
  if (chosen !== null) traces.push(trace([state.nodes[chosen]], { color: colour("ink"), width: 3 }));
  const reach = (sign) => Math.max(0, ...state.nodes.map((node) => Math.max(...node.path.map((p) => sign * p[1]))));
  const slots = state.nodes.flatMap((node) => (node.path.length ? [node.path[0][0], node.path.at(-1)[0]] : []));
  const first = slots.length ? Math.min(...slots) : 0;
  Plotly.react(
    element,
    traces,
    {
      margin: { l: differ ? 60 : 48, r: 10, t: 6, b: 40 },
      showlegend: false,
      font: { family: "system-ui, sans-serif", color: colour("ink") },
      xaxis: { title: { text: "slot" }, zeroline: false, range: [first, 1.03 * Math.max(first + 20, ...slots) - 0.03 * first] },
      yaxis: { title: { text: differ ? "share of its own threshold" : "" }, zerolinecolor: colour("line"), range: [-Math.max(1.3 * a, 0.05 * b, 1.1 * reach(-1)), Math.max(1.3 * b, 1.1 * reach(1))] },
      shapes: [threshold(b, setup.monitor ? "alarm" : "decide h1"), ...(a ? [threshold(-a, "decide h0")] : [])],
    },
    { staticPlot: true, responsive: true },
  );
}
