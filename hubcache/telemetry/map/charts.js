// The charts over time.

import { h } from "./dom.js";
import * as format from "./format.js";
import { KEPT_S, SOURCES, sum } from "./history.js";

const SHORTEST_S = 60;
const [WIDTH, HEIGHT] = [600, 100];

export function drawCharts(points) {
  const now = points.at(-1) ?? { time: 0 };
  const halfMinutes = Math.ceil((now.time - (points[0] ?? now).time) / 30);
  const spanS = Math.max(SHORTEST_S, Math.min(30 * halfMinutes, KEPT_S));
  const chart = (details) => drawChart(points, now.time - spanS, spanS, details);
  // Each band is drawn down to the axis, so the highest goes first.
  const bands = SOURCES.map((source, index) => ({
    name: source,
    kind: `band ${source}-source`,
    of: (point) => point.shares && 100 * sum(point.shares.slice(0, index + 1)),
  }));
  return [
    chart({
      id: "hit-ratio",
      title: "Hit ratio",
      value: format.percent(now.hitRatio),
      fault: [
        now.failedShare > 0 && `${format.percent(now.failedShare)} failed`,
        now.cutOff > 0 && `${format.count(now.cutOff, "site")} cut off`,
      ]
        .filter(Boolean)
        .join(", "),
      series: bands,
      top: 100,
    }),
    chart({
      id: "fetch-time",
      title: "Mean fetch time",
      value: format.milliseconds(now.fetchMs),
      series: [{ kind: "trace latency", of: (point) => point.fetchMs }],
    }),
    chart({
      id: "traffic",
      title: "Backhaul",
      value: `${format.number(now.backhaulMbps)} Mbit/s`,
      series: [
        { name: "backhaul", kind: "trace origin-source", of: (point) => point.backhaulMbps },
        { name: "all links", kind: "trace radio", of: (point) => point.radioMbps },
      ],
    }),
  ];
}

function drawChart(points, startS, spanS, { id, title, value, fault, series, top }) {
  top ??= roundUp(
    Math.max(1, ...series.flatMap(({ of }) => points.map((point) => of(point) ?? 0))),
  );
  const shapes = series.toReversed().map(({ kind, of }) => {
    const lines = runs(points, of).map((run) =>
      run.map((point) => [(WIDTH * (point.time - startS)) / spanS, HEIGHT * (1 - of(point) / top)]),
    );
    const areas = lines.map((line) => `M${line[0][0]},${HEIGHT}L${line.join(" ")}V${HEIGHT}z`);
    return h(
      "g",
      { class: kind },
      h("path", { class: "area", d: areas.join("") }),
      h("path", { class: "line", d: lines.map((line) => `M${line.join(" ")}`).join("") }),
    );
  });
  const keys = series.map(({ name, kind }) => name && h("li", { class: kind }, name));
  return h(
    "figure",
    { id, class: "card" },
    h(
      "figcaption",
      {},
      h("h2", {}, title),
      h("strong", {}, value),
      fault ? h("span", { class: "fault" }, fault) : null,
      h("ul", {}, keys),
    ),
    h(
      "div",
      { class: "y axis" },
      [top, top / 2, 0].map((tick) => h("span", {}, format.number(tick))),
    ),
    h(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
      h("path", {
        class: "grid",
        d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}H${WIDTH}`).join(""),
      }),
      shapes,
    ),
    h("div", { class: "x axis" }, h("span", {}, `${spanS / 60} min ago`), h("span", {}, "now")),
  );
}

/** The stretches of points that have a value. */
function runs(points, of) {
  const found = [[]];
  for (const point of points) {
    if (Number.isFinite(of(point))) found.at(-1).push(point);
    else found.push([]);
  }
  return found.filter((run) => run.length);
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= value);
}
