// The explorer's page. A view is a block of numbers by statistic and by its axes; see views.py.
// Labels reach the page only as text nodes, or through `plain`, since Plotly reads tags in its text.
"use strict";

const byId = (id) => document.getElementById(id);
const { views, prob, colors } = JSON.parse(byId("content").textContent);
const PERCENT = `${+(100 * prob).toPrecision(4)}%`;

// What the reader chose, by label, so that a choice carries over to other views that have it.
const chosen = { view: 0, labels: new Map(), members: new Map() };
let opening = 0;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const range = (count) => Array.from({ length: count }, (_, i) => i);
const plain = (text) => text.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
const faint = (color) => `rgba(${[1, 3, 5].map((i) => parseInt(color.slice(i, i + 2), 16))},0.16)`;

// Numbers

async function inflated(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// The inverse of `packed` in views.py.
async function unpacked(view) {
  const bytes = await inflated(view.data);
  const count = bytes.length / 4;
  const bits = new Int32Array(count);
  for (let i = 0, sum = 0; i < count; i++) {
    const folded = bytes[i] | (bytes[count + i] << 8) | (bytes[2 * count + i] << 16) | (bytes[3 * count + i] << 24);
    sum = (sum + ((folded >>> 1) ^ -(folded & 1))) | 0;
    bits[i] = (Math.abs(sum) << view.dropped) | (sum & 0x80000000);
  }
  return new Float32Array(bits.buffer);
}

// The statistics at a place, which has a position for each axis.
function valuesAt(view, place) {
  const offset = view.axes.reduce((sum, axis, i) => sum * axis.labels.length + place[i], 0);
  return view.statistics.map((_, i) => view.values[(i * view.values.length) / view.statistics.length + offset]);
}

const moved = (place, axis, position) => place.map((own, i) => (i === axis ? position : own));
const drawable = (value) => (Number.isFinite(value) ? value : null);

function shown(view, value) {
  if (Number.isNaN(value)) return "";
  const text = value.toPrecision(view.dropped ? 3 : 4);
  return value === 0 ? "0" : Math.abs(value) >= 1000 && Math.abs(value) < 1e9 ? String(+text) : text;
}

function withInterval(view, values) {
  const [centre, ...ends] = values.slice(0, 3).map((value) => shown(view, value));
  return ends.length ? `${centre} [${ends.join(", ")}]` : centre;
}

// The selection

function position(name, labels, fallback) {
  const found = labels.indexOf(chosen.labels.get(name));
  return found < 0 ? fallback : found;
}

function firstShown(axis) {
  if (!axis.at) return 0;
  return axis.name === "horizon" && axis.at.includes(4) ? axis.at.indexOf(4) : axis.at.length - 1;
}

// Everything that the charts need: the place, the axis that is ranked with its members, and the axis of the paths.
function selection(view) {
  const { axes } = view;
  const choices = [];
  const choose = (name, labels, fallback = 0, slider = false) => {
    const at = position(name, labels, fallback);
    choices.push({ name, labels, at, slider });
    return at;
  };
  let across = axes.findIndex((axis) => axis.name === view.across);
  const columns = across;
  const rows = view.kind === "matrix" ? across - 1 : -1;
  if (rows >= 0 && choose("rank", ["its row: what it receives", "its column: what it gives"])) across = rows;

  const ranked = axes[across];
  let members = ranked.labels.map((name, at) => ({ name, at }));
  let series = null;
  const place = axes.map((axis, i) => {
    if (i !== across) {
      const name = i === rows || i === columns ? "member" : axis.name;
      return choose(name, axis.labels, firstShown(axis), Boolean(axis.at));
    }
    if (axis.series) {
      const names = [...new Set(axis.series)];
      const counts = names.map((name) => axis.series.filter((own) => own === name).length);
      series = names[choose("series", names, counts.indexOf(Math.max(...counts)))];
      members = members
        .filter(({ at }) => axis.series[at] === series)
        .map(({ at }) => ({ name: axis.country[at] || series, at, region: view.regions.includes(axis.country[at]) }));
    }
    return 0;
  });
  const paths = range(axes.length).filter((i) => axes[i].at && axes[i].at.length > 1);
  const names = paths.map((i) => axes[i].name);
  const along = paths.length && rows < 0 ? paths[choose("draw along", names)] : -1;

  if (rows >= 0) members = members.filter(({ at }) => at !== place[across === rows ? columns : rows]);
  for (const member of members) member.values = valuesAt(view, moved(place, across, member.at));
  const height = ({ values }) => (Number.isNaN(values[0]) ? -Infinity : values[0]);
  const order = [...members].sort((a, b) => height(b) - height(a) || 0);

  const key = ranked.series ? "country" : ranked.name;
  let drawn = members.filter(({ name }) => chosen.members.get(key)?.includes(name));
  if (!drawn.length && chosen.members.get(key)?.length !== 0) {
    const largest = order.filter(({ region }) => !region).sort((a, b) => Math.abs(height(b)) - Math.abs(height(a)));
    drawn = ranked.series ? [...largest.slice(0, 2), ...members.filter(({ region }) => region).slice(0, 1)] : [members[0]];
    if (along >= 0) chosen.members.set(key, drawn.map(({ name }) => name));
  }
  const ticked = chosen.members.get(key) ?? [];
  drawn.sort((a, b) => ticked.indexOf(a.name) - ticked.indexOf(b.name));
  const stacked = view.kind === "stacked" && along >= 0;
  if (stacked) drawn = (drawn.length ? drawn : members).slice(0, 1);
  return { view, choices, place, across, rows, columns, along, series, members, order, drawn, key, stacked };
}

// The labels that hold for a whole chart, which is all but those of the axes that it shows.
function fixedLabels(now, ...free) {
  const parts = now.view.axes.map((axis, i) => (free.includes(i) ? "" : `${axis.name} ${axis.labels[now.place[i]]}`));
  return [now.series && `series ${now.series}`, now.view.fixed, ...parts].filter(Boolean).join(", ");
}

function toggle(now, name) {
  const ticked = chosen.members.get(now.key) ?? [];
  const others = ticked.filter((own) => own !== name);
  chosen.members.set(now.key, now.stacked ? [name, ...others] : ticked.includes(name) ? others : [...others, name]);
  show();
}

// Controls

function control({ name, labels, at, slider }) {
  const caption = (i) => (slider ? `${name}: ${labels[i]}` : name);
  const text = element("span", {}, caption(at));
  const input = slider
    ? element("input", { type: "range", min: 0, max: labels.length - 1, value: at })
    : element("select", {}, ...labels.map((label, i) => new Option(label, i, false, i === at)));
  input.name = name;
  if (slider) input.ariaValueText = labels[at];
  input.addEventListener(slider ? "input" : "change", () => {
    chosen.labels.set(name, labels[+input.value]);
    if (!slider) return show();
    text.textContent = caption(+input.value); // a slider that is being dragged must stay in the page
    input.ariaValueText = labels[+input.value];
    draw(selection(views[chosen.view]));
  });
  return element("label", {}, text, input);
}

function showControls(now) {
  const { name, value, type } = document.activeElement;
  const first = ["shock", "series", "member"];
  const rank = (choice) => (first.includes(choice.name) ? first.indexOf(choice.name) : first.length);
  const choices = now.choices.filter(({ labels }) => labels.length > 1).sort((a, b) => rank(a) - rank(b));
  byId("controls").replaceChildren(...choices.map(control));

  const boxes = now.members.map((member) => {
    const box = element("input", { type: now.stacked ? "radio" : "checkbox", name: "drawn", value: member.name });
    Object.assign(box, { checked: now.drawn.includes(member), onchange: () => toggle(now, member.name) });
    return element("label", { className: member.region ? "region" : "" }, box, member.name);
  });
  const button = (text, members) => {
    const onclick = () => (chosen.members.set(now.key, members.map((member) => member.name)), show());
    return element("button", { onclick }, text);
  };
  byId("members").replaceChildren(...boxes, ...(now.stacked ? [] : [button("All", now.members), button("None", [])]));
  byId("members").hidden = now.along < 0 || now.members.length < 2;
  const same = (input) => input.name === name && (type === "select-one" || input.value === value);
  [...document.querySelectorAll("input, select")].find(same)?.focus();
}

// Charts

function plot(id, traces, layout, onclick) {
  const axis = (own) => ({ automargin: true, gridcolor: "#e8ecf0", zerolinecolor: "#55616d", exponentformat: "e", ticklabelstandoff: 4, ...own });
  const whole = {
    height: 480,
    margin: { l: 10, r: 10, t: 28, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2530" },
    legend: { orientation: "h", y: -0.16, yanchor: "top", traceorder: "normal" },
    ...layout,
    xaxis: axis(layout.xaxis),
    yaxis: axis(layout.yaxis),
  };
  const chart = byId(id);
  chart.style.height = `${whole.height}px`;
  whole.width = chart.clientWidth;
  const modeBarButtons = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
  Plotly.react(chart, traces, whole, { displaylogo: false, modeBarButtons, toImageButtonOptions: { scale: 3 } });
  chart.removeAllListeners("plotly_click");
  chart.on("plotly_click", ({ points }) => onclick(points[0]));
}

const ticks = (places, labels) => ({ tickvals: places, ticktext: labels.map(plain) });

// The layout of a chart over horizons or dates, with a dotted line where the ranking is taken.
function pathLayout(now) {
  const { name, labels, at } = now.view.axes[now.along];
  const steps = [1, 2, 4, 8, 12, 20, 24, 40, 60, 120];
  const step = steps.find((own) => at.length <= 8 * own) ?? Math.ceil(at.length / 8);
  const some = (items) => items.filter((_, i) => i % step === 0);
  const x = at[now.place[now.along]];
  return {
    xaxis: { title: { text: name }, zeroline: false, ...ticks(some(at), some(labels)) },
    yaxis: { title: { text: plain(now.view.unit) } },
    shapes: [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { width: 1, dash: "dot" } }],
    showlegend: true,
  };
}

function moveTo(now, point) {
  const { name, labels } = now.view.axes[now.along];
  chosen.labels.set(name, labels[point.pointIndex]);
  show();
}

function pathOf(now, place, name) {
  const { view, along } = now;
  const axis = view.axes[along];
  const values = axis.at.map((_, i) => valuesAt(view, moved(place, along, i)).slice(now.stacked ? 3 : 0));
  return {
    x: axis.at,
    y: values.map((own) => drawable(own[0])),
    name: plain(name),
    hoverinfo: "text",
    hovertext: values.map((own, i) => plain(`${name}, ${axis.name} ${axis.labels[i]}: ${withInterval(view, own)}`)),
    meta: { ends: [1, 2].map((end) => values.map((own) => drawable(own[end]))) },
  };
}

function drawPaths(now) {
  const traces = now.drawn.flatMap((member, i) => {
    const line = pathOf(now, moved(now.place, now.across, member.at), member.name);
    const color = colors[i % colors.length];
    const edge = { x: line.x, mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false, legendgroup: `${i}` };
    const [lower, upper] = line.meta.ends;
    const band = [{ ...edge, y: lower }, { ...edge, y: upper, fill: "tonexty", fillcolor: faint(color) }];
    const style = { color, width: 2.2, dash: member.region ? "dash" : "solid" };
    const banded = now.view.statistics.length > 1 && now.drawn.length <= colors.length;
    return [...(banded ? band : []), { ...line, mode: "lines", line: style, legendgroup: `${i}` }];
  });
  byId("chart-title").textContent = [now.view.title, fixedLabels(now, now.across, now.along)].filter(Boolean).join(": ");
  plot("chart", traces, { ...pathLayout(now), hovermode: "closest", hoverdistance: 60 }, (point) => moveTo(now, point));
  return now.drawn.flatMap(({ at }) => placesAlong(now.view, moved(now.place, now.across, at), now.along));
}

function drawStacked(now) {
  const parts = now.view.axes.findIndex((axis) => axis.name === "shock");
  const { labels } = now.view.axes[parts];
  const place = moved(now.place, now.across, now.drawn[0].at);
  const shocks = labels.includes("initial conditions") ? labels.indexOf("initial conditions") : labels.length;
  const traces = labels.map((label, i) => ({
    ...pathOf(now, moved(place, parts, i), label),
    type: "bar",
    visible: i < shocks || "legendonly",
    marker: {
      color: i === shocks - 1 && ["unidentified", "other", "remainder"].includes(label) ? "#c4cbd2" : colors[i % colors.length],
      pattern: { shape: ["", "/", ".", "x"][Math.floor(i / colors.length) % 4] },
    },
  }));
  const y = traces[0].y.map((_, t) => traces.slice(0, shocks).reduce((sum, trace) => sum + trace.y[t], 0));
  const total = { x: traces[0].x, y, name: "all shocks", mode: "lines", line: { color: "#1c2530", width: 1.2 } };
  const fixed = fixedLabels(now, now.across, now.along, parts);
  byId("chart-title").textContent = `${now.view.title}: ${[now.drawn[0].name, fixed].filter(Boolean).join(", ")}`;
  const layout = { ...pathLayout(now), barmode: "relative", bargap: 0.05, hovermode: "closest", height: 520 };
  layout.uirevision = `${chosen.view} ${place[now.across]}`; // so that the legend keeps its clicks while a slider moves
  plot("chart", [...traces, { ...total, hoverinfo: "skip" }], layout, (point) => moveTo(now, point));
  return placesAlong(now.view, place, parts).flatMap((own) => placesAlong(now.view, own, now.along));
}

// The diagonal stays blank, since own shares would take up the whole scale of colours.
function drawMatrix(now) {
  const { view, rows, columns } = now;
  const [down, right] = [view.axes[rows], view.axes[columns]];
  const places = placesAlong(view, now.place, rows).map((own) => placesAlong(view, own, columns));
  const cells = (of) => places.map((row, i) => row.map((place, j) => of(valuesAt(view, place), i, j)));
  const trace = {
    type: "heatmap",
    z: cells((values, i, j) => (i === j ? null : drawable(values[0]))),
    hovertext: cells((values, i, j) => plain(`${down.labels[i]} from ${right.labels[j]}: ${withInterval(view, values)}`)),
    hoverinfo: "text",
    colorscale: [[0, "#f4f8fb"], [0.4, "#56B4E9"], [1, "#08306b"]],
    zmin: 0,
    colorbar: { thickness: 12, outlinewidth: 0, title: { text: plain(view.unit), side: "right" } },
  };
  const side = ({ name, labels }) => {
    const some = range(labels.length).filter((i) => i % Math.ceil(labels.length / 45) === 0);
    return { title: { text: name }, showgrid: false, zeroline: false, ...ticks(some, some.map((i) => labels[i])) };
  };
  const byRow = now.across === columns;
  const [at, last] = [now.place[byRow ? rows : columns], right.labels.length - 0.5];
  const [narrow, wide] = [[at - 0.5, at + 0.5], [-0.5, last]];
  const [[x0, x1], [y0, y1]] = byRow ? [wide, narrow] : [narrow, wide];
  const layout = {
    height: down.labels.length > 20 ? 620 : 480,
    xaxis: side(right),
    yaxis: { ...side(down), autorange: "reversed" },
    shapes: [{ type: "rect", x0, x1, y0, y1, line: { color: colors[1], width: 1.5 } }],
  };
  byId("chart-title").textContent = [view.title, fixedLabels(now, rows, columns)].filter(Boolean).join(": ");
  plot("chart", [trace], layout, (point) => {
    chosen.labels.set("member", down.labels[byRow ? point.y : point.x]);
    show();
  });
  return places.flat();
}

function drawRanking(now) {
  const { view, order } = now;
  const color = (member) => {
    if (now.along < 0) return colors[0];
    return now.drawn.includes(member) ? colors[now.drawn.indexOf(member) % colors.length] : "#6d7883";
  };
  const y = range(order.length);
  const traces = [...new Set(order.map(color))].map((own) => {
    const some = y.filter((i) => color(order[i]) === own);
    const x = some.flatMap((i) => [drawable(order[i].values[1]), drawable(order[i].values[2]), null]);
    return { x, y: some.flatMap((i) => [i, i, null]), mode: "lines", line: { color: own }, hoverinfo: "skip" };
  });
  traces.push({
    x: order.map(({ values }) => drawable(values[0])),
    y,
    mode: "markers",
    marker: { size: 8, color: order.map(color), symbol: order.map(({ region }) => (region ? "diamond" : "circle")) },
    hoverinfo: "text",
    hovertext: order.map(({ name, values }) => plain(`${name}: ${withInterval(view, values)}`)),
  });
  const layout = {
    height: Math.max(160, Math.min(480, 60 + 36 * order.length), 60 + 16 * order.length),
    showlegend: false,
    hovermode: "closest",
    xaxis: { side: "top", rangemode: "tozero" },
    yaxis: { range: [order.length - 0.4, -0.6], zeroline: false, ...ticks(y, order.map(({ name }) => name)) },
  };
  const fixed = fixedLabels(now, now.across);
  byId("ranking-title").textContent = `${order.length > 1 ? `Each ${now.key}, ranked` : view.title}${fixed && `: ${fixed}`}`;
  plot("ranking", traces, layout, (point) => now.along >= 0 && toggle(now, order[point.y].name));

  const heads = [now.key, ...view.statistics].map((name) => element("th", {}, name));
  const row = ({ name, values }) =>
    element("tr", {}, element("th", {}, name), ...values.map((value) => element("td", {}, shown(view, value))));
  byId("table").replaceChildren(element("thead", {}, element("tr", {}, ...heads)), element("tbody", {}, ...order.map(row)));
  return order.map(({ at }) => moved(now.place, now.across, at));
}

// Tables

const placesAlong = (view, place, axis) => view.axes[axis].labels.map((_, i) => moved(place, axis, i));

// As in the package's own files, text that a spreadsheet would run as a formula gets a leading apostrophe.
function field(text) {
  const safe = /^\s*[=+\-@]/.test(text) && Number.isNaN(+text) ? `'${text}` : text;
  return /[",\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

function download(view, places, name) {
  const labels = (axis, at) => (axis.series ? [axis.country[at], axis.series[at]] : [axis.labels[at]]);
  const number = (value) => (Number.isNaN(value) ? "" : +value.toPrecision(view.dropped ? 4 : 7));
  const heads = [...view.axes.flatMap((axis) => (axis.series ? ["country", "series"] : [axis.name])), ...view.statistics];
  const rows = places.map((place) => [
    ...view.axes.flatMap((axis, i) => labels(axis, place[i])).map(field),
    ...valuesAt(view, place).map(number),
  ]);
  const text = [heads.map(field), ...rows].map((row) => `${row.join(",")}\r\n`).join("");
  const mark = /[^\x00-\x7f]/.test(text) ? "\ufeff" : ""; // without it Excel reads the system's code page
  const href = URL.createObjectURL(new Blob([mark, text], { type: "text/csv" }));
  element("a", { href, download: `${view.title} ${name}.csv`.toLowerCase().replace(/\s+/g, "-") }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

// The page

function draw(now) {
  const { view } = now;
  const chart = now.rows >= 0 ? drawMatrix : now.along < 0 ? null : now.stacked ? drawStacked : drawPaths;
  byId("left").hidden = byId("download-chart").hidden = !chart;
  const charted = chart?.(now);
  const ranked = drawRanking(now);
  byId("download-chart").onclick = () => download(view, charted, "chart");
  byId("download-ranking").onclick = () => download(view, ranked, "ranking");
  const general = [
    view.statistics.length > 1 && `Values are posterior ${view.statistics[0]}s, and intervals hold ${PERCENT}.`,
    view.unit && `Unit: ${view.unit}.`,
    chart === drawPaths && now.drawn.length > colors.length && `Bands are drawn for up to ${colors.length} lines.`,
    view.dropped && "Numbers are stored to three significant digits.",
  ];
  const notes = [general.filter(Boolean).join(" "), ...view.notes];
  byId("notes").replaceChildren(...notes.map((note) => element("p", {}, note)));
}

function show() {
  const now = selection(views[chosen.view]);
  showControls(now);
  draw(now);
}

async function openView(number) {
  const turn = ++opening;
  views[number].values ??= await unpacked(views[number]);
  if (turn !== opening) return;
  chosen.view = number;
  [...byId("tabs").children].forEach((tab, i) => tab.setAttribute("aria-selected", i === number));
  show();
}

async function start() {
  document.head.append(element("script", {}, new TextDecoder().decode(await inflated(byId("library").textContent))));
  const tabs = views.map((view, i) => element("button", { role: "tab", onclick: () => openView(i) }, view.title));
  byId("tabs").append(...tabs);
  document.querySelector("main").hidden = false;
  await openView(0);
  byId("status").hidden = true;
  window.addEventListener("resize", () => draw(selection(views[chosen.view])));
}

start().catch((error) => {
  byId("status").textContent = `This page did not open. It needs a browser from 2023 or later. (${error})`;
});
