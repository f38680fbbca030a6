// The last hours and the coming ones: temperature with the plan, the heater or a home's flows, and prices.

const STEP_S = 300;
const HOUR_S = 3600;
const DAY_S = 86_400;
const LEFT_PX = 34;
const NARROW_PX = 600; // below which it shows half a day each way, and not a whole one
const BELOW_PX = 32; // the last panel, for the hours
const ROOM = { room: [34, 204], applied: [232, 242], requested: [245, 251], price: [280, 366] };
const HOME = { room: [34, 134], flows: [162, 312], price: [340, 416] };
const WITH_TANK = { room: [34, 134], tank: [162, 242], flows: [270, 420], price: [448, 524] };
const FLOWS = ["pv_w", "battery_w", "grid_w", "power_w"];
const LEGEND = {
  measured: "measured",
  band: "comfort band",
  plan: "where the plan starts the heater",
  applied: "heater ran",
  requested: "controller asked",
  power_w: "heat pump",
  grid_w: "grid",
  pv_w: "PV",
  battery_w: "battery, charging",
  peak: "month's peak",
  planned: "planned",
  price: "price",
  estimate: "estimated price",
};

function add(svg, tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  svg.append(made);
}

// Draws a panel's heading and grid, and returns the height at which a value lies.
function axis(svg, widthPx, [top, bottom], heading, values, headingPx = top - 7) {
  add(svg, "text", { class: "heading", x: 0, y: headingPx }, heading);
  const known = values.filter((value) => value != null);
  if (!known.length) return () => bottom;
  const margin = Math.max(0.3, (Math.max(...known) - Math.min(...known)) / 15);
  const [low, high] = [Math.min(...known) - margin, Math.max(...known) + margin];
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  const least = ((high - low) * 24) / (bottom - top);
  const decade = 10 ** Math.floor(Math.log10(least));
  const spacing = decade * [1, 2, 5, 10].find((factor) => factor * decade >= least);
  for (let tick = Math.ceil(low / spacing); tick * spacing <= high; tick++) {
    const value = Number((tick * spacing).toFixed(2));
    add(svg, "line", { class: "grid", x1: LEFT_PX, x2: widthPx, y1: y(value), y2: y(value) });
    add(svg, "text", { x: LEFT_PX - 5, y: y(value) + 4, "text-anchor": "end" }, value);
  }
  return y;
}

function drawHours(svg, x, [firstS, lastS], timeZone, { applied, requested, ...panels }) {
  const format = new Intl.DateTimeFormat("en-GB", { timeZone, weekday: "short", hour: "2-digit", minute: "2-digit" });
  const everyH = x(firstS + 6 * HOUR_S) - x(firstS) > 50 ? 6 : 12;
  for (let timeS = Math.ceil(firstS / 900) * 900; x(timeS) < x(lastS) - 16; timeS += 900) {
    const parts = Object.fromEntries(format.formatToParts(timeS * 1000).map((p) => [p.type, p.value]));
    if (parts.minute !== "00" || parts.hour % everyH) continue;
    for (const [y1, y2] of Object.values(panels)) add(svg, "line", { class: "grid", x1: x(timeS), x2: x(timeS), y1, y2 });
    const place = { x: x(timeS), "text-anchor": "middle" };
    add(svg, "text", { ...place, y: panels.price[1] + 15 }, `${parts.hour}:00`);
    if (parts.hour === "00") add(svg, "text", { ...place, y: panels.price[1] + 28 }, parts.weekday);
  }
}

// Joins neighbouring steps, and leaves a gap where a step or its value is missing.
function line(rows, key, piece) {
  const known = rows.filter((row) => row[key] != null);
  return known.map((row, i) => `${known[i - 1]?.time_s === row.time_s - STEP_S ? "L" : "M"}${piece(row)}`).join("");
}

// Each box is a time, and the temperatures at which the heater starts in it.
function planBoxes({ time_s, indoor_c, on }, untilS) {
  const spacingS = time_s[1] - time_s[0] || STEP_S;
  const halfK = (indoor_c[1] - indoor_c[0]) / 2 || 0;
  const edgeC = (i) => (i === 0 ? indoor_c[0] : indoor_c[i - 1] + (i < indoor_c.length ? halfK : 0));
  return time_s.flatMap((fromS, i) => {
    const runs = fromS < untilS ? [...on[i].matchAll(/1+/g)] : [];
    return runs.map((run) => [fromS, Math.min(fromS + spacingS, untilS), edgeC(run.index), edgeC(run.index + run[0].length)]);
  });
}

// A home's plan as rows a step apart. A power holds for its interval, and a temperature moves evenly.
function plannedRows(course, [fromS, toS]) {
  return course.time_s.flatMap((startS, i) => {
    const steps = ((course.time_s[i + 1] ?? startS) - startS) / STEP_S;
    const between = (key, n) => (course[key]?.[i] == null ? null : course[key][i] + ((course[key][i + 1] - course[key][i]) * n) / steps);
    const powers = Object.fromEntries(FLOWS.map((key) => [key, course[key]?.[i]]));
    return Array.from({ length: steps }, (_, n) => ({ time_s: startS + n * STEP_S, measured_c: between("indoor_c", n), ...powers }));
  }).filter((row) => row.time_s >= fromS && row.time_s < toS);
}

// Means over the quarter-hour, as the peak is billed by.
function byQuarter(rows, keys) {
  const quarters = new Map();
  for (const row of rows) quarters.set(Math.floor(row.time_s / 900), [...(quarters.get(Math.floor(row.time_s / 900)) ?? []), row]);
  const mean = (own, key) => (own.some((row) => row[key] == null) ? null : own.reduce((sum, row) => sum + row[key], 0) / own.length);
  return [...quarters.values()].flatMap((own) => own.map((row) => ({ ...row, ...Object.fromEntries(keys.map((key) => [key, mean(own, key)])) })));
}

function drawHome(svg, { x, path, widthPx, panels }, home, past, planned) {
  if (panels.tank) {
    const y = axis(svg, widthPx, panels.tank, "Tank, °C", [home.tank.low_c, home.tank.high_c, ...past.map((r) => r.tank_c)]);
    path("tank_c", line(past, "tank_c", (r) => `${x(r.time_s)} ${y(r.tank_c)}`));
  }
  const keys = FLOWS.filter((key) => key in home.flows);
  const [metered, peakW] = [byQuarter(past, keys), home.peak.cost_eur ? home.peak.billed_w : null];
  const powersW = [0, peakW, ...[...metered, ...planned].flatMap((r) => keys.map((key) => r[key]))];
  const y = axis(svg, widthPx, panels.flows, "Power, kW", powersW.map((watts) => (watts == null ? null : watts / 1000)));
  for (const key of keys) {
    const held = (r) => `${x(r.time_s)} ${y(r[key] / 1000)}H${x(r.time_s + STEP_S)}`;
    path(key, line(metered, key, held));
    path(`${key} planned`, line(planned, key, held));
  }
  path("peak", peakW && `M${LEFT_PX} ${y(peakW / 1000)}H${widthPx}`);
}

// Returns the legend: the class and the name of all that was drawn, and of nothing else.
export function drawChart(svg, { time, timezone, history, outlook, policy_map, plan, cooling, home, course }) {
  const panels = home ? (home.tank ? WITH_TANK : HOME) : ROOM;
  svg.replaceChildren();
  svg.setAttribute("height", panels.price[1] + BELOW_PX);
  if (!time) return [];
  const [nowS, widthPx] = [Date.parse(time) / 1000, svg.clientWidth - 1];
  const reachS = widthPx < NARROW_PX ? DAY_S / 2 : DAY_S;
  const view = [nowS - reachS, nowS + reachS];
  const past = history.filter((row) => row.time_s >= view[0] && row.time_s < nowS);
  const coming = (outlook?.time_s ?? [])
    .map((_, i) => Object.fromEntries(Object.entries(outlook).map(([key, values]) => [key, values[i]])))
    .filter((row) => row.time_s >= nowS && row.time_s < view[1]);
  const rows = [...past, ...coming];
  const planned = home && plan.until_s ? plannedRows(course, [nowS, view[1]]) : [];

  const x = (timeS) => LEFT_PX + ((Math.max(timeS, view[0]) - view[0]) / (2 * reachS)) * (widthPx - LEFT_PX);
  const box = (fromS, toS, y1, y2) => `M${x(fromS)} ${y1}H${x(toS)}V${y2}H${x(fromS)}Z`;
  const path = (name, d) => d && add(svg, "path", { class: name, d });
  const y = axis(svg, widthPx, panels.room, "Room, °C", [...rows, ...planned].flatMap((r) => [r.measured_c, r.low_c, r.high_c]), 12);
  const priceY = axis(svg, widthPx, panels.price, "Price, EUR/MWh", rows.map((r) => r.price_eur_mwh));
  drawHours(svg, x, view, timezone, panels);

  path("band", rows.map((r) => box(r.time_s, r.time_s + STEP_S, y(r.low_c), y(r.high_c))).join(""));
  svg.prepend(svg.lastChild);
  if (plan.until_s && !home) {
    // The whole of it, since what is left of a plan shrinks to nothing before the next.
    const [fromS, [top, bottom]] = [policy_map.time_s[0], panels.room];
    const within = (c) => Math.min(Math.max(y(c), top), bottom);
    const edges = rows.filter((r) => r.time_s >= fromS && r.time_s < plan.until_s);
    const forced = edges.map((r) => [r.time_s, r.time_s + STEP_S, ...Array(2).fill(cooling ? r.high_c : r.low_c)]);
    const boxes = [...planBoxes(policy_map, plan.until_s), ...forced];
    path("plan-hours", box(fromS, plan.until_s, top, bottom));
    path("plan", boxes.map(([aS, bS, lowC, highC]) => box(aS, bS, within(lowC) + 1, within(highC) - 1)).join(""));
    const name = { class: "plan-name", x: (x(fromS) + x(plan.until_s)) / 2, y: top - 5, "text-anchor": "middle" };
    add(svg, "text", name, "plan");
  }
  path("measured", line(past, "measured_c", (r) => `${x(r.time_s)} ${y(r.measured_c)}h0`));
  path("measured planned", line(planned, "measured_c", (r) => `${x(r.time_s)} ${y(r.measured_c)}`));
  if (home) drawHome(svg, { x, path, widthPx, panels }, home, past, planned);
  else add(svg, "text", { class: "heading", x: 0, y: panels.applied[0] - 7 }, "Heater");
  for (const key of home ? [] : ["applied", "requested"]) {
    path(key, past.filter((r) => r[key]).map((r) => box(r.time_s, r.time_s + STEP_S, ...panels[key])).join(""));
  }
  const held = (r) => `${x(r.time_s)} ${priceY(r.price_eur_mwh)}H${x(r.time_s + STEP_S)}`;
  path("price", line(rows.filter((r) => !r.price_is_estimate), "price_eur_mwh", held));
  path("estimate", line(rows.filter((r) => r.price_is_estimate), "price_eur_mwh", held));
  add(svg, "line", { class: "now", x1: x(nowS), x2: x(nowS), y1: panels.room[0], y2: panels.price[1] });
  add(svg, "text", { x: x(nowS), y: 12, "text-anchor": "middle" }, "now");
  add(svg, "line", { class: "now", x1: x(nowS), x2: x(nowS), y1: 15, y2: 19 });
  return Object.entries(LEGEND).filter(([name]) => svg.querySelector(`.${name}`));
}
