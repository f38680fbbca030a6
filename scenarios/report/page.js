// Unpacks and draws the figures, and keeps them fitted to the view, the window, the theme and paper.

const PRINT_WIDTH_PX = 850;
const LEAST_WIDTH_PX = 200; // plotly logs errors where the margins leave no room, as in a hidden frame
const LINE_PX = 16;
const DAY_MS = 86_400_000;
const SPANS_DAYS = { Day: 1, "3 days": 3, Week: 7, Month: 30 };
const MARGIN = { l: 56, r: 12, t: 36, b: 56 };
const FONT = getComputedStyle(document.body).fontFamily;
const ON_DARK = JSON.parse(document.body.dataset.onDark);
const ON_LIGHT = Object.fromEntries(Object.entries(ON_DARK).map(([light, dark]) => [dark, light]));
const root = document.documentElement;
const ruler = document.createElement("canvas").getContext("2d");

function themed(name) {
  return getComputedStyle(root).getPropertyValue(`--${name}`).trim();
}

function template() {
  const axis = { gridcolor: themed("grid"), zerolinecolor: themed("axis"), automargin: true };
  return {
    layout: {
      font: { family: FONT, size: 12, color: themed("ink") },
      paper_bgcolor: themed("paper"),
      plot_bgcolor: themed("paper"),
      colorway: ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"],
      xaxis: { ...axis, showline: true, linecolor: themed("axis"), tickangle: 0, title: { standoff: 6 } },
      yaxis: axis,
      legend: { orientation: "h", x: 0, xref: "container", yref: "container", y: 1, yanchor: "top", maxheight: 1000, tracegroupgap: 0, traceorder: "normal" },
      shapedefaults: { line: { color: themed("muted") } },
      hoverlabel: { namelength: -1 },
      modebar: { bgcolor: themed("paper"), color: themed("muted"), activecolor: themed("ink") },
      // On a touch screen, dragging must scroll the page.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    },
  };
}

// Swaps the colours anywhere in a figure, in place. Text that reads like a colour is left alone.
function recolour(part, swaps, isColour = false) {
  for (const [key, value] of Object.entries(part)) {
    const holdsColour = isColour || key.includes("color");
    if (typeof value === "string" && holdsColour) part[key] = swaps[value] ?? value;
    else if (value instanceof Object && !["x", "y", "z"].includes(key)) recolour(value, swaps, holdsColour);
  }
}

// Returns the lines of a text in plotly's markup, broken between words to fit a width.
function wrapped(text, widthPx, font) {
  ruler.font = `${font} ${FONT}`;
  const fits = (line) => ruler.measureText(line.replace(/<[^>]*>/g, "").replace(/&#?\w+;/g, "&")).width <= widthPx;
  const lines = [];
  for (const word of text.split(" ")) {
    if (lines.length && fits(`${lines.at(-1)} ${word}`)) lines.push(`${lines.pop()} ${word}`);
    else lines.push(word);
  }
  return lines;
}

const CONFIG = {
  displaylogo: false,
  showTips: false,
  doubleClick: "autosize",
  modeBarButtons: [["zoom2d", "pan2d", "toImage"]],
  toImageButtonOptions: { format: "svg", filename: "heatlab" },
};

class Plot {
  constructor(element, { data, layout }) {
    this.element = element;
    this.data = data;
    this.layout = { annotations: [], ...layout };
    this.designed = structuredClone({ ...this.layout, height: element.clientHeight });
    this.margin = { ...MARGIN, ...layout.margin };
    this.legendPx = 0; // that the legend takes beyond the top margin
    this.lines = new Map(data.filter((t) => t.meta?.thin).map((t) => [t, new Line(t)]));
    const lines = [...this.lines.values()];
    this.wholeMs = [Math.min(...lines.map((l) => l.startMs)), Math.max(...lines.map((l) => l.endMs))];
    this.firstRange = layout.xaxis?.range;
    if (layout.meta?.zoom_buttons) this.addButtons();
  }

  get viewMs() {
    const axis = this.layout.xaxis;
    return axis.range && !axis.autorange ? axis.range.map(toMs) : this.homeMs;
  }

  // A figure with buttons opens on a part of the run; any other opens on all that it has to show.
  get homeMs() {
    return this.layout.meta?.zoom_buttons || !this.firstRange ? this.wholeMs : this.firstRange.map(toMs);
  }

  get widthPx() {
    if (!root.classList.contains("printing")) return Math.max(this.element.clientWidth, LEAST_WIDTH_PX);
    return this.layout.meta?.tile ? Math.floor(PRINT_WIDTH_PX / 3) : PRINT_WIDTH_PX;
  }

  async start() {
    await this.refit();
    this.element.on("plotly_legendclick", (click) => this.onLegendClick(click));
    if (this.lines.size) this.element.on("plotly_relayout", () => this.draw());
    this.element.addEventListener("mousedown", (event) => this.zoomOutOnDoubleClick(event), true);
    new ResizeObserver(() => this.widthPx !== this.layout.width && this.refit()).observe(this.element);
  }

  // Draws for the present theme and width. A legend of many rows makes the figure taller.
  refit() {
    const swaps = getComputedStyle(root).colorScheme === "dark" ? ON_DARK : ON_LIGHT;
    this.layout.template = template();
    this.layout.width = this.widthPx;
    this.makeRoom();
    recolour([this.data, this.layout], swaps);
    const drawn = this.draw();
    const legendPx = this.element.querySelector(".legend .bg")?.height.baseVal.value ?? 0;
    const titlePx = this.layout.annotations.some((note) => note.name === "title") ? LINE_PX + 8 : 8;
    const wantedPx = Math.max(0, Math.ceil(legendPx) + titlePx - this.margin.t);
    if (wantedPx === this.legendPx) return drawn;
    this.legendPx = wantedPx;
    this.makeRoom();
    recolour(this.layout, swaps);
    return this.draw();
  }

  // Wraps the panels' titles, and moves the panels apart by the lines that this adds.
  makeRoom() {
    const { layout, designed, margin } = this;
    const panelsPx = designed.height - margin.t - margin.b;
    const added = []; // [height in the figure, from 0 to 1; pixels that go in above it]
    layout.annotations = structuredClone(designed.annotations);
    for (const title of layout.annotations.filter((note) => note.name === "title")) {
      const lines = wrapped(title.text, layout.width - margin.l - margin.r, "bold 12px");
      const axis = designed[title.yref.split(" ")[0].replace("y", "yaxis")];
      title.text = lines.join(" <br>");
      added.push([axis.domain[1], (lines.length - 1) * LINE_PX]);
    }
    const belowPx = (y) => added.reduce((sum, [at, px]) => sum + (at < y - 1e-9 ? px : 0), 0);
    for (const key of Object.keys(designed).filter((key) => key.startsWith("yaxis") && designed[key].domain)) {
      layout[key].domain = designed[key].domain.map((y) => (y * panelsPx + belowPx(y)) / (panelsPx + belowPx(1)));
    }
    const topPx = margin.t + this.legendPx + belowPx(2) - belowPx(1);
    const bottomPx = margin.b + this.labelSynthetic();
    layout.margin = { ...margin, t: topPx, b: bottomPx };
    layout.height = topPx + panelsPx + belowPx(1) + bottomPx;
    this.element.style.height = `${layout.height}px`;
  }

  draw(viewMs) {
    if (this.lines.size) {
      viewMs ??= this.viewMs;
      Object.assign(this.layout.xaxis, { range: viewMs.map(toTime), autorange: false });
      for (const [trace, line] of this.lines) {
        Object.assign(trace, line.view(...viewMs, Math.max(this.layout.width, 900)));
      }
    }
    return Plotly.react(this.element, this.data, this.layout, CONFIG);
  }

  // plotly times the two clicks in its own handlers, so a busy machine makes it miss them.
  zoomOutOnDoubleClick(event) {
    if (event.detail !== 2 || !event.target.matches(".nsewdrag")) return;
    event.stopPropagation();
    event.preventDefault();
    const axes = Object.keys(this.layout).filter((key) => /^[xy]axis/.test(key) && !this.layout[key].fixedrange);
    Plotly.relayout(this.element, Object.fromEntries(axes.map((axis) => [`${axis}.autorange`, true])));
  }

  // A click hides or shows a name. A double click shows it alone, or all again if it was alone.
  // plotly's own would also hide what has no name in the legend, such as prices, for good.
  onLegendClick({ curveNumber, fullData, event }) {
    const groups = fullData.map((trace, index) => trace.legendgroup || index);
    const named = new Set(groups.filter((_, index) => fullData[index].showlegend));
    const clicked = groups[curveNumber];
    let shown;
    if (event.detail === 2 && this.shownBefore) {
      const wasAlone = this.shownBefore.size === 1 && this.shownBefore.has(clicked);
      shown = wasAlone ? named : new Set([clicked]);
    } else {
      this.shownBefore = new Set(groups.filter((group, index) => named.has(group) && fullData[index].visible === true));
      shown = new Set(this.shownBefore);
      if (!shown.delete(clicked)) shown.add(clicked);
    }
    groups.forEach((group, index) => {
      if (named.has(group)) this.data[index].visible = shown.has(group) || "legendonly";
    });
    this.draw();
    return false;
  }

  // The label is part of the figure, so that a saved image has it too. Returns the room it needs.
  labelSynthetic() {
    if (!document.body.dataset.label) return 0;
    const lines = wrapped(document.body.dataset.label, this.layout.width - 2 * this.margin.r, "11px");
    const axis = this.layout.xaxis;
    const axisPx = axis?.visible === false ? 4 : Math.max(this.margin.b - 20, axis?.title ? 50 : 36);
    this.layout.annotations.push({
      text: lines.join(" <br>"),
      font: { size: 11, color: themed("caution-ink") },
      showarrow: false,
      ...{ xref: "paper", x: 1, xanchor: "right", align: "right" },
      ...{ yref: "paper", y: 0, yanchor: "top", yshift: -axisPx },
    });
    return axisPx + 4 + lines.length * LINE_PX - this.margin.b;
  }

  addButtons() {
    const wholeMs = this.wholeMs[1] - this.wholeMs[0];
    const spanMs = () => this.viewMs[1] - this.viewMs[0];
    const actions = Object.entries(SPANS_DAYS)
      .filter(([, days]) => days * DAY_MS < wholeMs)
      .map(([label, days]) => [label, () => this.show(this.viewMs[1], days * DAY_MS)]);
    actions.push(
      ["Whole run", () => this.draw(this.wholeMs)],
      ["‹ Earlier", () => this.show(this.viewMs[0], spanMs())],
      ["Later ›", () => this.show(this.viewMs[1] + spanMs(), spanMs())],
    );
    const bar = Object.assign(document.createElement("div"), { className: "zoom" });
    for (const [textContent, onclick] of actions) {
      bar.append(Object.assign(document.createElement("button"), { textContent, onclick }));
    }
    this.element.before(bar);
  }

  // Shows a span that ends at `endMs`, moved as far as needed to stay within the run.
  show(endMs, spanMs) {
    const [firstMs, lastMs] = this.wholeMs;
    const end = Math.min(lastMs, Math.max(endMs, firstMs + spanMs));
    this.draw([Math.max(firstMs, end - spanMs), end]);
  }
}

function unpack(packed) {
  const stream = new Blob([toBytes(packed)]).stream();
  return new Response(stream.pipeThrough(new DecompressionStream("deflate"))).json();
}

async function drawAll() {
  const plots = [];
  const refitAll = () => plots.forEach((plot) => plot.refit());
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", refitAll);
  for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
    addEventListener(event, () => {
      root.classList.toggle("printing", printing);
      refitAll();
    });
  }
  for (const element of document.querySelectorAll(".plot")) {
    plots.push(new Plot(element, await unpack(element.dataset.figure)));
    await plots.at(-1).start();
  }
  document.body.classList.add("drawn");
}

drawAll();
