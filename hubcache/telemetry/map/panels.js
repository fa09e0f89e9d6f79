// The header's facts, and the lists beside the drawing.

import { classes, h } from "./dom.js";
import * as format from "./format.js";
import { SOURCES, sum } from "./history.js";
import { describeCache } from "./sites.js";

const MOST_USERS_LISTED = 50;

export function drawFacts(status) {
  const facts = {
    Strategy: status.strategy,
    Sites: status.sites.length,
    Users: status.users.length,
    Replicas: sum(status.sites.map((site) => site.replicas)),
    "Steering rules": sum(status.sites.map((site) => site.steering_rules)),
    "Lane moves": status.balancing ? status.lane_moves : null,
    "Last solve": status.plan.solve_ms && format.milliseconds(status.plan.solve_ms),
  };
  return Object.entries(facts).map(
    ([name, value]) => value !== null && h("div", {}, h("dt", {}, name), h("dd", {}, value)),
  );
}

export function drawList(heading, sentences = []) {
  if (!sentences.length) return null;
  return [
    h("h2", {}, heading),
    h(
      "ul",
      { class: "scroll", tabindex: 0 },
      sentences.map((sentence) => h("li", {}, sentence)),
    ),
  ];
}

export function drawVideos(scene, videos, choose) {
  const most = Math.max(...videos.map((video) => video.demand), 1e-9);
  const row = (video) => {
    const chosen = video === scene.chosen;
    const copies = [...video.held.values()].filter((held) => held.units).length;
    return h(
      "li",
      { key: video.url },
      h(
        "button",
        {
          type: "button",
          class: classes("video", video.paint),
          title: video.url,
          "aria-pressed": String(chosen),
          "aria-label": `${video.name}: ${format.count(video.viewers, "viewer")}, at ${format.count(copies, "site")}`,
          onclick: () => choose(video.url),
        },
        h("span", { class: "swatch" }),
        h("span", { class: "label" }, video.name),
        h(
          "svg",
          { class: "bar" },
          h("rect", { width: format.percent(video.demand / most), height: "100%", rx: 3 }),
        ),
        h("span", {}, video.viewers),
        h("span", {}, copies),
      ),
    );
  };
  const columns = ["Demand", "Viewers", "Sites"].map((name) => h("span", {}, name));
  return [
    h("div", { class: "heading" }, h("h2", {}, "Videos"), columns),
    h("ul", { class: "scroll" }, videos.map(row)),
    !videos.length && h("p", { class: "hint" }, "No player has asked for a video yet."),
    scene.unlisted > 0 &&
      h("p", { class: "hint" }, `${scene.unlisted} less wanted ones are not listed.`),
    videos.length > 0 &&
      !scene.chosen &&
      h("p", { class: "hint" }, "Choose one to see its replicas and paths."),
  ];
}

export function drawRoutes({ chosen, routes, opened }, close) {
  if (!chosen || opened) return null;
  return [
    title(["Paths of ", h("bdi", { title: chosen.url }, chosen.name)], close),
    h(
      "div",
      { class: "scroll", tabindex: 0 },
      table(["Site", "Path", "Weight"], routeRows(routes, chosen)),
    ),
  ];
}

function routeRows(routes, chosen) {
  return routes.map(({ site, replica, relayed, path, units, delay_ms: delayMs }) => {
    const hops = replica === null ? ["origin", ...path] : path;
    const way =
      hops.length > 1
        ? hops.map((name, hop) => [hop > 0 && " → ", h("bdi", {}, name)])
        : "own cache";
    const part = units < chosen.units && h("small", {}, ` ${units} of ${chosen.units} units`);
    return [
      site,
      [h("span", { class: hops.length === 1 && "own" }, way), part, relayed && h("small", {}, " relayed")],
      format.milliseconds(delayMs),
    ];
  });
}

export function drawSiteDetails({ opened: site, links, routes, chosen }, close) {
  if (!site) return null;
  const total = sum(Object.values(site.requests));
  const facts = [
    site.tier && `${site.tier} cell`,
    site.zone && `zone ${site.zone}`,
    describeCache(site),
    format.count(site.rules, "rule"),
  ];
  const meanFetch = format.milliseconds((1000 * site.fetch_seconds) / total);
  const shares = SOURCES.map(
    (source) => `${format.percent(site.requests[source] / total)} ${source}`,
  );
  const paths = routeRows(
    routes.filter((route) => route.site === site.name),
    chosen,
  ).map(([, ...cells]) => [chosen.name, ...cells]);
  const holdings = site.holdings.map(({ video, units, filling, bytes }) => [
    video.name,
    `${units} of ${video.units}${filling ? `, ${filling} filling` : ""}`,
    format.bytes(bytes),
  ]);
  const ways = links
    .filter((link) => link.from === site.name || link.to === site.name)
    .map((link) => [
      [
        link.to === site.name ? `from ${link.from}` : `to ${link.to}`,
        link.radio && h("small", { title: link.radio }, " shared"),
      ],
      link.up ? format.linkLoad(link) : h("span", { class: "fault" }, "down"),
      format.percent(link.utilisation),
      format.price(link.price_ms),
    ]);
  const users = site.users
    .slice(0, MOST_USERS_LISTED)
    .map((user) => [user.address, user.video?.name ?? user.watching ?? "idle"]);
  const unlisted = site.users.length - users.length;
  return [
    title(["Site ", h("bdi", {}, site.name)], close),
    h(
      "div",
      { class: "scroll", tabindex: 0 },
      site.faults.length > 0 && h("p", { class: "fault" }, site.faults.join(", ")),
      h("p", {}, facts.filter(Boolean).join(" · ")),
      total > 0 && h("p", {}, `${format.count(total, "request")} · mean fetch ${meanFetch}`),
      total > 0 && h("p", {}, shares.join(" · ")),
      site.failed_requests > 0 &&
        h("p", { class: "fault" }, `${format.count(site.failed_requests, "request")} failed`),
      table(["Chosen", "Path", "Weight"], paths),
      table(["Holds", "Units", "Size"], holdings),
      table(["Link", "Mbit/s", "Full", "Price"], ways),
      table(["User", "Watching"], users),
      unlisted > 0 && h("p", {}, `and ${unlisted} more`),
    ),
  ];
}

function title(text, close) {
  const button = h("button", { type: "button", "aria-label": "Close", onclick: close }, "×");
  return h("div", { class: "title" }, h("h2", {}, text), button);
}

function table(columns, rows) {
  if (!rows.length) return null;
  return h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        columns.map((name) => h("th", { scope: "col" }, name)),
      ),
    ),
    h(
      "tbody",
      {},
      rows.map((cells) =>
        h(
          "tr",
          {},
          cells.map((cell) => h("td", {}, cell)),
        ),
      ),
    ),
  );
}
