// The last day and the coming one: temperature with the plan, the heater, and prices.

const STEP_S = 300;
const HOUR_S = 3600;
const DAY_S = 86_400;
const LEFT_PX = 34;
const HEIGHT_PX = 384;
const PANELS = { room: [20, 190], applied: [218, 228], requested: [231, 237], price: [266, 352] };

function add(svg, tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  svg.append(made);
}

// Draws a panel's heading and grid, and returns the height at which a value lies.
function axis(svg, widthPx, [top, bottom], heading, values) {
  add(svg, "text", { class: "heading", x: LEFT_PX, y: top - 7 }, heading);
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

function drawHours(svg, x, [firstS, lastS], timeZone) {
  const format = new Intl.DateTimeFormat("en-GB", { timeZone, weekday: "short", hour: "2-digit", minute: "2-digit" });
  const everyH = x(6 * HOUR_S) - x(0) > 60 ? 6 : 12;
  for (let timeS = Math.ceil(firstS / 900) * 900; timeS < lastS - 2 * HOUR_S; timeS += 900) {
    const parts = Object.fromEntries(format.formatToParts(timeS * 1000).map((p) => [p.type, p.value]));
    if (parts.minute !== "00" || parts.hour % everyH) continue;
    for (const [y1, y2] of [PANELS.room, PANELS.price]) add(svg, "line", { class: "grid", x1: x(timeS), x2: x(timeS), y1, y2 });
    const place = { x: x(timeS), "text-anchor": "middle" };
    add(svg, "text", { ...place, y: PANELS.price[1] + 15 }, `${parts.hour}:00`);
    if (parts.hour === "00") add(svg, "text", { ...place, y: PANELS.price[1] + 28 }, parts.weekday);
  }
}

// Joins neighbouring steps, and leaves a gap where a step or its value is missing.
function line(rows, key, piece) {
  const known = rows.filter((row) => row[key] != null);
  return known.map((row, i) => `${known[i - 1]?.time_s === row.time_s - STEP_S ? "L" : "M"}${piece(row)}`).join("");
}

const spacingS = (timesS) => timesS[1] - timesS[0] || STEP_S;
export const planEndS = ({ time_s }) => time_s.at(-1) + spacingS(time_s);

function planBoxes({ time_s, indoor_c, on }, [firstS, lastS]) {
  const halfK = (indoor_c[1] - indoor_c[0]) / 2 || 0;
  const edgeC = (i) => (i === 0 ? indoor_c[0] : indoor_c[i - 1] + (i < indoor_c.length ? halfK : 0));
  return time_s.flatMap((timeS, i) => {
    const [fromS, toS] = [Math.max(timeS, firstS), Math.min(timeS + spacingS(time_s), lastS)];
    const runs = fromS < toS ? [...on[i].matchAll(/1+/g)] : [];
    return runs.map((run) => [fromS, toS, edgeC(run.index), edgeC(run.index + run[0].length)]);
  });
}

export function drawChart(svg, { time, timezone, history, outlook, policy_map }) {
  svg.replaceChildren();
  svg.setAttribute("height", time ? HEIGHT_PX : 0);
  if (!time) return;
  const nowS = Date.parse(time) / 1000;
  const view = [nowS - DAY_S, nowS + DAY_S];
  const past = history.filter((row) => row.time_s >= view[0] && row.time_s < nowS);
  const coming = (outlook?.time_s ?? [])
    .map((_, i) => Object.fromEntries(Object.entries(outlook).map(([key, values]) => [key, values[i]])))
    .filter((row) => row.time_s >= nowS && row.time_s < view[1]);
  const rows = [...past, ...coming];

  const widthPx = svg.clientWidth;
  const x = (timeS) => LEFT_PX + ((timeS - view[0]) / (2 * DAY_S)) * (widthPx - LEFT_PX);
  const box = (fromS, toS, y1, y2) => `M${x(fromS)} ${y1}H${x(toS)}V${y2}H${x(fromS)}Z`;
  const path = (name, d) => add(svg, "path", { class: name, d });
  const y = axis(svg, widthPx, PANELS.room, "Room, °C", rows.flatMap((r) => [r.measured_c, r.low_c, r.high_c]));
  const priceY = axis(svg, widthPx, PANELS.price, "Price, EUR/MWh", rows.map((r) => r.price_eur_mwh));
  drawHours(svg, x, view, timezone);

  path("band", rows.map((r) => box(r.time_s, r.time_s + STEP_S, y(r.low_c), y(r.high_c))).join(""));
  svg.prepend(svg.lastChild);
  const planned = policy_map && rows.length ? planBoxes(policy_map, [nowS, view[1]]) : [];
  path("plan", planned.map(([fromS, toS, lowC, highC]) => box(fromS, toS, y(lowC), y(highC))).join(""));
  path("measured", line(past, "measured_c", (r) => `${x(r.time_s)} ${y(r.measured_c)}h0`));
  add(svg, "text", { class: "heading", x: LEFT_PX, y: PANELS.applied[0] - 7 }, "Heater");
  for (const key of ["applied", "requested"]) {
    path(key, past.filter((r) => r[key]).map((r) => box(r.time_s, r.time_s + STEP_S, ...PANELS[key])).join(""));
  }
  const held = (r) => `${x(r.time_s)} ${priceY(r.price_eur_mwh)}H${x(r.time_s + STEP_S)}`;
  path("price", line(rows.filter((r) => !r.price_is_estimate), "price_eur_mwh", held));
  path("price estimate", line(rows.filter((r) => r.price_is_estimate), "price_eur_mwh", held));
  if (policy_map && planEndS(policy_map) > nowS) {
    const endPx = x(planEndS(policy_map));
    add(svg, "line", { class: "plan-end", x1: endPx, x2: endPx, y1: PANELS.room[0], y2: PANELS.room[1] });
    add(svg, "text", { x: endPx + 4, y: PANELS.room[1] + 2 }, "plan ends");
  }
  add(svg, "line", { class: "now", x1: x(nowS), x2: x(nowS), y1: PANELS.room[0], y2: PANELS.price[1] });
  add(svg, "text", { x: x(nowS), y: PANELS.room[0] - 7, "text-anchor": "middle" }, "now");
}
