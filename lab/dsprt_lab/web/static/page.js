// Polls the sink for its state, and sends it the user's orders.

import { drawChart } from "./chart.js";
import { byId, element, setText } from "./elements.js";
import { drawGraph } from "./graph.js";
import { drawSensors, onConfirmed } from "./sensors.js";

const POLL_MS = 200;
const RETRY_MS = 2000;
const GIVE_UP_MS = 15000;
const NO_TOKEN = "To act, open the address with the token that dsprt printed.";
const token = new URLSearchParams(location.search).get("token");
const target = byId("target");
let setup, state, showGraph, showSensors;

function chosen() {
  const [kind, index] = target.value.split("-");
  return { node: kind === "node" ? Number(index) : null, link: kind === "link" ? Number(index) : null };
}

function prepare() {
  const site = `A monitor of ${setup.ids.length} sensor${setup.ids.length > 1 ? "s" : ""}`;
  byId("headline").textContent = document.title = setup.monitor ? site : setup.headline;
  byId("method").textContent = setup.headline;
  target.replaceChildren(
    new Option("Every link", "all"),
    ...setup.ids.map((id, node) => new Option(`Node ${id}`, `node-${node}`)),
    ...setup.links.map(([one, other], link) => new Option(`Link ${setup.ids[one]} - ${setup.ids[other]}`, `link-${link}`)),
  );
  for (const part of document.querySelectorAll("[data-for]")) part.hidden = (part.dataset.for === "monitor") !== setup.monitor;
  byId("banner").hidden = true;
  byId("faults").open = !setup.monitor;
  target.onchange = show;
  showGraph = drawGraph(byId("graph"), setup, (value) => {
    target.value = value;
    show();
  });
  for (const button of document.querySelectorAll("button[data-kind]")) button.onclick = () => orderFault(button.dataset.kind);
  if (setup.monitor) prepareUpkeep();
  if (!token) byId("problem").textContent = NO_TOKEN;
}

function prepareUpkeep() {
  const keep = (wanted) => order(wanted, "upkeep-problem");
  showSensors = drawSensors(setup, keep);
  byId("mute").onclick = () => keep({ kind: "mute", value: Number(byId("mute-for").value) });
  byId("unmute").onclick = () => keep({ kind: "mute", value: 0 });
  byId("relearn").hidden = !setup.sensors.some((sensor) => sensor.learns);
  onConfirmed(byId("relearn"), () => keep({ kind: "relearn" }));
  if (!token) Object.assign(byId("upkeep-problem"), { textContent: NO_TOKEN, className: "muted" });
}

function show() {
  const { node, link } = chosen();
  byId("place").textContent = state.place;
  byId("tiles").replaceChildren(...state.tiles.map(([name, value]) => element("div", element("span", name), element("b", value))));
  if (state.monitor) showMonitor(state.monitor);
  else showTroubles();
  byId("orders").replaceChildren(...state.orders.map((text) => element("li", text)));
  byId("details").textContent = (state.nodes[node] ?? state.links[link])?.details ?? "Or click a link or a node.";
  for (const [id, wanted] of [["link-controls", node === null], ["node-controls", node !== null], ["sensor-controls", node !== null]]) {
    byId(id).hidden = !wanted;
    byId(id).disabled = !token || state.ended;
  }
  showGraph(state, target.value);
  drawChart(byId("chart"), setup, state, node);
}

function fillTable(id, [headings, ...rows], isBad) {
  const row = (cells, tag) => element("tr", ...cells.map((cell) => element(tag, cell)));
  const made = rows.map((cells) => Object.assign(row(cells, "td"), { className: isBad(cells) ? "bad" : "" }));
  const text = [headings, ...rows].flat().join("");
  if (byId(id).textContent !== text) byId(id).replaceChildren(row(headings, "th"), ...made);
}

function showBanner({ state: kind, line, problems = [], is_unwell: isUnwell, is_muted: isMuted }) {
  Object.assign(byId("banner"), { hidden: false, className: `${kind}${isUnwell ? " unwell" : ""}${isMuted ? " maintenance" : ""}` });
  setText(byId("state"), line);
  if (byId("problems").textContent !== problems.join("")) byId("problems").replaceChildren(...problems.map((text) => element("li", text)));
}

function showMonitor(monitor) {
  const { state: kind, incidents, alarmed } = monitor;
  showBanner(monitor);
  const canOrder = Boolean(token) && !state.ended;
  showSensors(monitor, canOrder);
  setText(byId("remarks"), monitor.remarks.join(" "));
  byId("upkeep").disabled = !canOrder;
  byId("unmute").hidden = !monitor.is_muted;
  fillTable("incidents", incidents, (cells) => kind === "incident" && cells === incidents[1] && alarmed.length > 0);
  byId("incidents").hidden = incidents.length === 1;
  byId("no-incidents").hidden = incidents.length > 1;
  state.nodes.forEach((node, index) => {
    if (node.state === "testing" && alarmed.includes(setup.ids[index])) node.state = "h1";
  });
}

// The list is left alone unless it has changed, or a screen reader would read it out at each poll.
function showTroubles() {
  const list = byId("troubles");
  if (list.textContent === state.troubles.map(([text]) => text).join("")) return;
  list.replaceChildren(...state.troubles.map(([text, lasts]) => Object.assign(element("li", text), { className: lasts ? "" : "muted" })));
}

function orderFault(kind) {
  const value = Number((byId(kind) ?? byId("value")).value);
  order({ kind, ...chosen(), value, percent: Number(byId("percent").value) }, "problem");
}

async function order(wanted, problemId) {
  const headers = { "Content-Type": "application/json", Authorization: `Bearer ${token}` };
  try {
    const answer = await fetch("orders", { method: "POST", headers, body: JSON.stringify(wanted) });
    byId(problemId).textContent = (await answer.json()).problem;
  } catch {
    byId(problemId).textContent = "The sink did not answer.";
  }
}

async function poll() {
  let news;
  try {
    news = await (await fetch("state", { signal: AbortSignal.timeout(GIVE_UP_MS) })).json();
    if (news && !setup) setup = await (await fetch("setup")).json();
    if (!news) showBanner(await (await fetch("banner")).json());
  } catch {
    byId("place").textContent = "The sink does not answer. Trying again.";
    if (setup?.monitor) showBanner({ state: "blind", line: "The sink does not answer, so the state is not known." });
    return setTimeout(poll, RETRY_MS);
  }
  if (news && setup) {
    if (setup.run !== news.run) return location.reload();
    if (!state) prepare();
    state = news;
    show();
  }
  // A monitor's sink comes back with the next run, so its page goes on asking.
  if (!news?.ended || setup?.monitor) setTimeout(poll, news?.ended ? RETRY_MS : POLL_MS);
}

poll();
