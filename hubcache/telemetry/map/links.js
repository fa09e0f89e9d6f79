// Draws links. Each direction is a lane, as wide as its share of the capacity.

import { classes, h } from "./dom.js";
import * as format from "./format.js";
import { distance } from "./layout.js";
import { wayKey, withState } from "./scene.js";

const ETHERNET_MTU = 1500;
const IDLE_MBPS = 0.05;
const MOST_LABELLED_LANES = 80;
const SHORTEST_LABELLED_PX = 50;

export function drawLinks(scene, { sites, origins, radius }) {
  const backhauls = scene.sites
    .filter(({ name }) => origins.has(name))
    .map((site) => backhaul(site, scene));
  const lanes = [...scene.links, ...backhauls];
  const ways = new Map(lanes.map((link) => [wayKey(link.from, link.to), link]));
  const busiestMbps = Math.max(1, ...lanes.map((link) => link.load_mbps ?? 0));
  const labelled = lanes.length <= MOST_LABELLED_LANES;
  // What matters most is drawn last, on top.
  const rank = (link) => (link.load_mbps > IDLE_MBPS) + 2 * (link.state !== "up") + 4 * link.used;
  return lanes
    .sort((a, b) => rank(a) - rank(b))
    .map((link) => {
      const start = link.from === null ? origins.get(link.to) : sites.get(link.from);
      const back = ways.get(wayKey(link.to, link.from));
      const share = Math.min((link.load_mbps ?? 0) / (link.rate_mbps || busiestMbps), 1);
      return lane(link, back, start, sites.get(link.to), { radius, share, labelled });
    });
}

function backhaul(site, scene) {
  const link = {
    from: null,
    to: site.name,
    up: true,
    load_mbps: site.backhaul_load_mbps,
    rate_mbps: site.backhaul_rate_mbps,
    configured_rate_mbps: site.backhaul_rate_mbps,
    utilisation: site.backhaul_utilisation,
    price_ms: site.backhaul_price_ms,
    used: scene.routes.some((route) => route.replica === null && route.path[0] === site.name),
  };
  return withState(link, site.true_backhaul_mbps);
}

/** It is drawn along the x axis, and then turned into place. */
function lane(link, back, start, end, { radius, share, labelled }) {
  const length = distance(start, end);
  const angle = Math.atan2(end.y - start.y, end.x - start.x);
  const scale = Math.max(radius / 28, 0.45);
  const width = scale * Math.max(1.8 + 8 * share, link.used ? 4.5 : 0);
  const y = back ? width / 2 + 1.4 * scale : 0;
  const [x1, x2] = [radius, length - radius];
  const [middle, head] = [length / 2, width / 2 + 2 + 2.6 * scale];
  // Off the middle, so that the arrows of the two directions pass each other.
  const tip = middle + 0.14 * (x2 - x1);
  const flowing = link.state !== "down" && (link.used || share > 0.01);
  const worthLabel = link.state === "faded" || (labelled && x2 - x1 > SHORTEST_LABELLED_PX);
  return h(
    "g",
    {
      key: wayKey(link.from, link.to),
      class: classes("link", link.state, link.used && "used", flowing && "flowing"),
      transform: `translate(${start.x} ${start.y}) rotate(${(angle * 180) / Math.PI})`,
      "data-from": link.from,
      "data-to": link.to,
    },
    h("title", {}, describeLink(link)),
    h("line", { class: "target", x1, x2, y1: y, y2: y }),
    h("line", { class: "lane", x1, x2, y1: y, y2: y, "stroke-width": width.toFixed(1) }),
    flowing && h("path", { class: "head", d: arrow(tip, y, head) }),
    link.state === "down" && h("path", { class: "cross", d: cross(middle, 4 + 3 * scale) }),
    worthLabel && speaksForBoth(link, back) && label(link, middle, y + head + 7, angle),
  );
}

function arrow(x, y, size) {
  return `M${x + size} ${y}l${-1.9 * size} ${-size}l${0.4 * size} ${size}l${-0.4 * size} ${size}z`;
}

function cross(x, size) {
  return `M${x - size} ${-size}L${x + size} ${size}M${x - size} ${size}L${x + size} ${-size}`;
}

/** One label a link is enough: that of the direction which has more to say. */
function speaksForBoth(link, back) {
  const weight = (way) => (way.state === "faded" ? 1e9 : 0) + way.load_mbps;
  if (link.state === "down" || !(weight(link) > IDLE_MBPS)) return false;
  return (
    !back || weight(link) > weight(back) || (weight(link) === weight(back) && link.from < link.to)
  );
}

/** It runs along the lane, where it keeps clear of other links, and is never upside down. */
function label(link, x, y, angle) {
  const transform = `translate(${x} ${y}) rotate(${Math.cos(angle) < 0 ? 180 : 0})`;
  return h("text", { class: "load", transform }, format.linkLoad(link));
}

function describeLink(link) {
  const name = `${link.from ?? "The backhaul"} to ${link.to}`;
  if (link.state === "down") return `${name}: down`;
  const facts = [
    `${format.linkLoad(link)} Mbit/s`,
    link.state === "faded" && `faded from ${format.number(link.configured_rate_mbps)}`,
    link.believed_mbps &&
      link.believed_mbps !== link.rate_mbps &&
      `the controller ${link.estimated_rate_mbps ? "estimates" : "assumes"} ${format.number(link.believed_mbps)}`,
    link.radio && `on the radio ${link.radio}`,
    link.mtu < ETHERNET_MTU && `MTU ${link.mtu}`,
    Number.isFinite(link.utilisation) && `${format.percent(link.utilisation)} full`,
    link.from !== null && `delay ${format.milliseconds(link.delay_ms)}`,
    link.from !== null && `weight ${format.milliseconds(link.weight_ms)}`,
    link.price_ms && `price ${format.price(link.price_ms)}`,
  ];
  return `${name}: ${facts.filter(Boolean).join(", ")}`;
}
