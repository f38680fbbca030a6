// Asks the lab how it is, over and over. All that it answers goes on the page as text.

import { drawChart } from "./chart.js";

const REFRESH_MS = 2000;
const ECHO_MS = 10_000; // for which the line under the buttons stays
const PATIENCE_MS = 10_000;

const byId = (id) => document.getElementById(id);
let last = null; // the last answer, and when it came
let switched = null; // the last press of a button: when it was, and the refusal if there was one
let wake = () => {};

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

const onOrOff = (on) => (on == null ? "Unknown" : on ? "On" : "Off");
const sentence = (text) => text && `${text[0].toUpperCase()}${text.slice(1)}${text.endsWith(".") ? "" : "."}`;
const row = (className, ...cells) => element("tr", className, ...cells.map((cell) => element("td", "", cell)));

const aged = (seconds) => (seconds == null ? "of unknown age" : `${span(seconds)} old`);

const kilo = (watts) => number(watts == null ? null : watts / 1000, 1, "kW");

function homeTiles({ tank, battery, peak }) {
  const share = battery?.battery_kwh == null ? null : (100 * battery.battery_kwh) / battery.capacity_kwh;
  const charge = peak.billed_w > peak.highest_w ? `billed as ${kilo(peak.billed_w)}, for` : "costs";
  return [
    tank && ["Tank", number(tank.tank_c, 1, "°C"), `kept at ${number(tank.low_c, 0)} to ${number(tank.high_c, 0, "°C")}`, tank.tank_c == null],
    battery && ["Battery", number(share, 0, "%"), `${number(battery.battery_kwh, 1)} of ${number(battery.capacity_kwh, 1, "kWh")}`, share == null],
    ["Month's peak", kilo(peak.highest_w), peak.cost_eur ? `${charge} €${number(peak.cost_eur, 2)}` : "in a quarter-hour"],
  ].filter(Boolean);
}

// Each flow's name, and what it does with a positive and with a negative power.
const FLOWS = {
  grid_w: ["Grid", "supplies", "takes"],
  pv_w: ["PV", "supplies", "takes"],
  battery_w: ["Battery", "takes", "supplies"],
  power_w: ["Heat pump", "takes", "supplies"],
  load_w: ["Household", "takes", "supplies"],
};

function showFlows(home) {
  byId("power").hidden = !home;
  const flows = Object.entries(home?.flows ?? {});
  const mostW = Math.max(3000, ...flows.map(([, watts]) => Math.abs(watts)));
  const rows = flows.map(([key, watts]) => {
    const [name, ...verbs] = FLOWS[key];
    const verb = verbs[Number(watts < 0)];
    const bar = element("i", verb);
    bar.style.width = `${(100 * Math.abs(watts)) / mostW}%`;
    return row("", name, watts == null ? "not metered" : Math.abs(watts) < 50 ? "idle" : `${verb} ${kilo(Math.abs(watts))}`, bar);
  });
  byId("flows").replaceChildren(...rows);
}

function showNow(lab) {
  const outlook = lab.outlook;
  const isEstimate = outlook?.price_is_estimate[outlook.time_s.indexOf(Date.parse(lab.time) / 1000)];
  const states = lab.heaters.map((heater) => heater.on);
  const runs = states.includes(true) || (states.length && !states.includes(null) ? false : null);
  const band = lab.time ? `band ${number(lab.low_c, 1)} to ${number(lab.high_c, 1, "°C")}` : "";
  const isBlind = lab.time && lab.measured_c == null;
  const heater = ["Heater", onOrOff(runs), lab.drawn_w == null ? "" : `draws ${number(lab.drawn_w, 0, "W")}`, lab.stop?.confirmed === false];
  const tiles = [
    ["Room", number(lab.measured_c, 1, "°C"), isBlind ? "no sound reading" : band, isBlind],
    ...(lab.home ? homeTiles(lab.home) : [heater]),
    ["Price", number(lab.price_eur_mwh, 1), isEstimate ? "EUR/MWh, an estimate" : "EUR/MWh"],
    ["Outdoors", number(lab.outdoor_c, 1, "°C"), ""],
  ];
  byId("now").replaceChildren(
    ...tiles.map(([name, value, detail, isBad]) =>
      element("div", "", element("dt", "", name), element("dd", isBad ? "bad" : "", value, element("small", "", detail))),
    ),
  );
}

function showChart(lab) {
  byId("course").hidden = !lab.time;
  const entries = drawChart(byId("chart"), lab);
  byId("legend").replaceChildren(...entries.map(([name, text]) => element("li", "", element("i", name), text)));
}

function sensorRow({ name, value, unit, age_s, problem }) {
  const detail = value == null ? `no reading: ${problem}` : `${aged(age_s)}${problem && `; not believed: ${problem}`}`;
  return row(problem ? "bad" : "", name, number(value, ["°C", "kWh"].includes(unit) ? 1 : 0, unit), detail);
}

function heaterRow(heater) {
  const position = heater.switched == null ? "a mode of its own" : onOrOff(heater.switched).toLowerCase();
  const report = heater.setpoint_c == null ? position : `a setpoint of ${number(heater.setpoint_c, 1, "°C")}`;
  const parts = [
    heater.answers && `reports ${report}, ${aged(heater.age_s)}`,
    heater.power_w != null && `draws ${number(heater.power_w, 0, "W")}, ${aged(heater.power_age_s)}`,
    heater.problem || (heater.unconfirmed && `not stopped: it ${heater.unconfirmed}`),
  ];
  return row(heater.problem || heater.unconfirmed ? "bad" : "", heater.name, onOrOff(heater.on), parts.filter(Boolean).join("; "));
}

function settingRow(setting) {
  const ruler = setting.by_hand ? "changed by hand" : setting.held ? `heatlab holds ${setting.held}, and found ${setting.found}` : "left to the device";
  const writes = setting.writes != null && `${setting.writes} of ${setting.most_writes} writes in 24 h`;
  const name = setting.name.replace(/^the /, "");
  return row(setting.problem ? "bad" : "", name, setting.shown, [setting.problem || ruler, writes].filter(Boolean).join("; "));
}

function showDevices({ sensors, heaters, settings, troubles }, when) {
  say("devices-title", settings ? "Settings and sensors" : "Sensors and heaters");
  const meters = heaters.map((heater) => `${heater.name} power`);
  const rest = sensors.filter((sensor) => sensor.problem || !meters.includes(sensor.name));
  byId("devices").replaceChildren(...heaters.map(heaterRow), ...(settings ?? []).map(settingRow), ...rest.map(sensorRow));
  // Those of devices are in the rows, which are newer.
  const others = troubles.filter((trouble) => settings || !["sensor", "heater", "unconfirmed"].includes(trouble.kind));
  byId("troubles").replaceChildren(...others.map((t) => element("p", "bad", `Since ${when(t.since)}: ${t.message}`)));
}

function showSwitch() {
  const isFresh = switched && Date.now() - switched.atMs < ECHO_MS;
  const { level, headline } = (!document.body.classList.contains("silent") && last?.lab.condition) || {};
  byId("switched").className = switched?.error || level === "alarm" ? "bad" : "";
  say("switched", isFresh && (sentence(switched.error) ?? (headline && `Mode: ${byId("mode").textContent}. ${headline}`)));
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
  say("mode", lab.asked_mode === lab.mode ? lab.mode : `${lab.mode} → ${lab.asked_mode}`);
  say("clock", `${lab.controller} · ${lab.time ? when(lab.time) : "before the first step"} (${lab.timezone})`);
  say("synthetic", [lab.emulated && "An emulated lab.", lab.synthetic && "Synthetic data: generated, not measured."].filter(Boolean).join(" "));
  byId("condition").className = lab.condition.level;
  say("headline", lab.condition.headline);
  say("reason", lab.reason);
  say("plan", lab.plan.text);
  showNow(lab);
  showFlows(lab.home);
  showChart(lab);
  showDevices(lab, when);
  byId("savings").replaceChildren(...lab.savings.map((text) => element("p", "", text)));
  say("twin-title", !lab.home && "Twin");
  say("twin", !lab.home && twinText(lab.twin));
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
  showSwitch();
  document.title = `${fault || last?.lab.condition.level === "alarm" ? "⚠ " : ""}${last?.lab.title ?? "heatlab"}`;
}

async function switchTo(mode) {
  const token = byId("token").value.trim();
  // The page follows a stop's confirmation by itself, so the answer need not wait for it.
  const headers = { Prefer: "respond-async", ...(/^[!-~]+$/.test(token) && { Authorization: `Bearer ${token}` }) };
  const unanswered = { error: "the lab did not answer, so it may not have switched" };
  const { error } = await ask(mode, { method: "POST", headers }).catch(() => unanswered);
  switched = { atMs: Date.now(), error };
  wake();
}

for (const button of document.querySelectorAll("button")) button.onclick = () => switchTo(button.value);
document.querySelector("form").onsubmit = () => false; // Enter chooses no mode
document.addEventListener("visibilitychange", () => wake());
addEventListener("resize", () => last && showChart(last.lab));

// One request at a time, so that an old answer never replaces a newer one.
for (;;) {
  const woken = new Promise((resolve) => (wake = resolve));
  await refresh();
  const restMs = switched && Date.now() - switched.atMs < ECHO_MS ? REFRESH_MS / 4 : REFRESH_MS;
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, restMs))]);
}
