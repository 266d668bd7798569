// A card for each of a monitor's sensors. Those that an incident names come first.

import { byId, setText } from "./elements.js";
import { drawReadings } from "./readings.js";

const POLL_MS = { hour: 2000, day: 15000, week: 60000 };
const CONFIRM_MS = 5000;

// Relearning blinds a sensor for days, so it takes a second click.
export function onConfirmed(button, act) {
  const label = button.textContent;
  let timer;
  const reset = () => {
    clearTimeout(timer);
    button.textContent = label;
    timer = null;
  };
  button.onclick = () => {
    if (timer) {
      reset();
      act();
    } else {
      button.textContent = "Forget what is normal?";
      timer = setTimeout(reset, CONFIRM_MS);
    }
  };
}

function rangeText([low, high], unit) {
  const digits = Math.min(20, Math.max(0, 2 - Math.floor(Math.log10(high - low || 1))));
  return `Normal: ${[low, high].map((end) => Number(end.toFixed(digits))).join(" to ")} ${unit ?? ""}`;
}

// Makes the cards once. Returns a function that shows a state in them.
export function drawSensors(setup, order) {
  const cards = setup.ids.map((_, node) => {
    const card = byId("sensor-card").content.firstElementChild.cloneNode(true);
    const button = card.querySelector("button");
    button.hidden = !setup.sensors[node].learns;
    onConfirmed(button, () => order({ kind: "relearn", node }));
    return card;
  });
  byId("sensors").replaceChildren(...cards);
  let history, timer, sequence = "";

  const draw = () => history && cards.forEach((card, node) => drawReadings(card.querySelector("svg"), history, node, setup));
  async function poll() {
    const span = byId("spans").elements.span.value;
    clearTimeout(timer);
    try {
      const news = await (await fetch(`history?span=${span}`)).json();
      if (span !== byId("spans").elements.span.value) return;
      history = news;
      draw();
    } catch {
      // The banner says that the sink does not answer.
    }
    clearTimeout(timer);
    timer = setTimeout(poll, POLL_MS[span]);
  }
  byId("spans").onchange = poll;
  addEventListener("resize", draw);
  poll();

  return (monitor, canOrder) => {
    const ranks = cards.map((card, node) => {
      const [title, reading, age, health] = monitor.sensors[node + 1];
      const { normal, learning, works } = monitor.cards[node];
      const place = monitor.culprits.indexOf(setup.ids[node]);
      const troubles = health.split(", ").filter((mark) => mark !== "ok" && mark !== "learning");
      card.className = `sensor${place >= 0 ? " culprit" : ""}${works ? "" : " bad"}`;
      const texts = {
        ".name": title,
        ".reading": reading,
        ".marks": [...(place >= 0 ? ["in the incident"] : []), ...troubles].join(", "),
        ".facts": [learning || (normal && rangeText(normal, setup.sensors[node].unit).trim()), /\d/.test(age) && `read ${age} ago`].filter(Boolean).join(" · "),
      };
      for (const [selector, text] of Object.entries(texts)) setText(card.querySelector(selector), text);
      card.querySelector("svg").setAttribute("aria-label", `Readings of ${title}`);
      card.querySelector("button").disabled = !canOrder;
      return place >= 0 ? place : cards.length + works;
    });
    const sorted = [...cards.keys()].sort((one, other) => ranks[one] - ranks[other]);
    if (String(sorted) !== sequence) byId("sensors").replaceChildren(...sorted.map((node) => cards[node]));
    sequence = String(sorted);
  };
}
