// Asks the lab how it is, over and over. All that it answers goes on the page as text.

import { drawChart, planEndS } from "./chart.js";

const REFRESH_MS = 3000;
const PATIENCE_MS = 10_000;

const byId = (id) => document.getElementById(id);
let last = null; // the last answer, and when it came

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function say(id, text) {
  // Text that is left alone stays selected, and is not read aloud again.
  if (byId(id).textContent !== (text || "")) byId(id).textContent = text || "";
  byId(id).hidden = !text;
}

function number(value, decimals, unit = "") {
  if (value == null) return "–";
  return `${value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "").replace("-", "−")}\u00a0${unit}`.trim();
}

function span(seconds) {
  if (seconds < 120) return number(seconds, 0, "s");
  return seconds < 7200 ? number(seconds / 60, 0, "min") : number(seconds / 3600, 1, "h");
}

const onOrOff = (on) => (on == null ? "–" : on ? "On" : "Off");
const sentence = (text) => text && `${text[0].toUpperCase()}${text.slice(1)}${text.endsWith(".") ? "" : "."}`;
const row = (className, ...cells) => element("tr", className, ...cells.map((cell) => element("td", "", cell)));

function showNow(lab) {
  const outlook = lab.outlook;
  const isEstimate = outlook?.price_is_estimate[outlook.time_s.indexOf(Date.parse(lab.time) / 1000)];
  const wish = { shadow: `heatlab would have it ${onOrOff(lab.on).toLowerCase()}`, stop: "stopped" };
  const drew = lab.power_w == null ? "" : `${number(lab.power_w, 0, "W")} in the last step`;
  const tiles = [
    ["Room", number(lab.measured_c, 1, "°C"), `band ${number(lab.low_c, 1)} to ${number(lab.high_c, 1, "°C")}`],
    ["Heater", onOrOff(lab.mode === "control" ? lab.on : lab.applied), wish[lab.mode] ?? drew],
    ["Price", number(lab.price_eur_mwh, 1), isEstimate ? "EUR/MWh, an estimate" : "EUR/MWh"],
    ["Outdoors", number(lab.outdoor_c, 1, "°C"), ""],
  ];
  byId("now").replaceChildren(
    ...tiles.map(([name, value, detail]) =>
      element("div", "", element("dt", "", name), element("dd", "", value, element("small", "", detail))),
    ),
  );
  say("reason", lab.reason);
}

function showDevices({ sensors, heaters }) {
  const age = (sensor) => (sensor.age_s == null ? "no reading" : `${span(sensor.age_s)} old`);
  const detail = (...parts) => parts.filter(Boolean).join("; ");
  const power = (heater) => heater.power_w != null && number(heater.power_w, 0, "W");
  byId("devices").replaceChildren(
    ...sensors.map((s) => row(s.problem ? "bad" : "", s.name, number(s.value, 1, s.unit), detail(age(s), s.problem))),
    ...heaters.map((h) => row(h.problem ? "bad" : "", h.name, onOrOff(h.on), detail(power(h), h.problem))),
  );
}

function twinText(twin) {
  if (twin?.error_k == null) return "No error to show: the twin needs a day of readings, and a sound sensor.";
  const side = twin.error_k < 0 ? "colder" : "warmer";
  const text = `The room is ${number(Math.abs(twin.error_k), 2, "K")} ${side} than the twin predicted an hour ago.`;
  return twin.drifting ? `${text} The room has drifted from its twin.` : text;
}

function show(lab) {
  const options = { day: "numeric", month: "short", hour: "2-digit", minute: "2-digit" };
  const when = (time) => new Date(time).toLocaleString("en-GB", { ...options, timeZone: lab.timezone });
  document.querySelector("main").hidden = false;
  say("title", lab.title);
  say("mode", lab.mode);
  byId("mode").className = lab.mode;
  say("clock", `${lab.controller} · ${lab.time ? when(lab.time) : "before the first step"} (${lab.timezone})`);
  say("synthetic", [lab.emulated && "An emulated lab.", lab.synthetic && "Synthetic data: generated, not measured."].filter(Boolean).join(" "));
  byId("troubles").replaceChildren(
    ...lab.troubles.map((t) => element("p", "alarm", element("b", "", `Since ${when(t.since)}: `), t.message)),
  );
  showNow(lab);
  drawChart(byId("chart"), lab);
  const until = lab.policy_map && when(planEndS(lab.policy_map) * 1000);
  say("plan", until && `the plan, up to ${until}, would start the heater`);
  byId("plan").parentElement.hidden = !until;
  showDevices(lab);
  byId("savings").replaceChildren(...lab.savings.map((text) => element("p", "", text)));
  say("twin", twinText(lab.twin));
  byId("switches").disabled = Boolean(lab.lock);
  say("lock", sentence(lab.lock));
  const events = lab.events.map((event) => row("", when(event.time), event.kind, event.message)).reverse();
  byId("events").replaceChildren(...(events.length ? events : [row("", "None yet.")]));
}

async function ask(route, options = {}) {
  const response = await fetch(route, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });
  return response.json();
}

// Returns what is wrong with the picture, if anything is.
async function update() {
  const lab = await ask("status").catch(() => null);
  const old = last ? ` What you see is ${span((Date.now() - last.atMs) / 1000)} old.` : "";
  if (!lab) return `The lab does not answer.${old}`;
  if (lab.error) return `${sentence(lab.error)}${old}`;
  show(lab);
  last = { lab, atMs: Date.now() };
  return lab.health.status === "stalled" && `The lab answers, but has made no step for ${span(lab.health.step_age_s)}.`;
}

async function refresh() {
  const fault = await update().catch((error) => `This page failed to draw: ${error.message}`);
  say("silence", fault);
  document.body.classList.toggle("silent", Boolean(fault));
  document.title = `${fault ? "⚠ " : ""}${last?.lab.title ?? "heatlab"}`;
}

async function switchTo(mode) {
  const token = byId("token").value.trim();
  const headers = /^[!-~]+$/.test(token) ? { Authorization: `Bearer ${token}` } : {};
  const unanswered = { error: "the lab did not answer, so it may not have switched" };
  const { error } = await ask(mode, { method: "POST", headers }).catch(() => unanswered);
  byId("switched").className = error ? "bad" : "";
  say("switched", sentence(error ?? (mode === "control" ? "control begins with the next step" : `switched to ${mode}`)));
  await refresh();
}

for (const button of document.querySelectorAll("button")) button.onclick = () => switchTo(button.value);
addEventListener("resize", () => last && drawChart(byId("chart"), last.lab));

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
