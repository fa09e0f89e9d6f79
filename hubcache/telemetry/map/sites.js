// Draws a site: a ring for what its cache holds, and a dot for each user.

import { classes, h } from "./dom.js";
import * as format from "./format.js";
import { sum } from "./history.js";
import { towards } from "./layout.js";

const TURN = 2 * Math.PI;
const CLOUD = "M-17 13a11 11 0 0 1-1.5-21.9a15 15 0 0 1 28.5-3.6a12.8 12.8 0 0 1 7 25.5z";

/** `bearings` are the angles at which the site's links leave it. */
export function drawSite(site, scene, { point, radius, bearings, attributes }) {
  const held = scene.chosen?.held.get(site.name);
  const roles = [
    site.name === scene.hub && "hub",
    held && (held.units ? "replica" : "filling"),
    site.faults.length && "faulty",
    site === scene.opened && "opened",
  ];
  const fontPx = Math.max(0.5 * radius, 8);
  const captionPx = Math.min(fontPx + 1, 12);
  const fitsInside = [...site.name].length * 0.6 * fontPx <= 1.35 * radius;
  const captions = [
    !fitsInside && ["caption", format.shorten(site.name, Math.round(radius / 2 + 4))],
    site.faults.length && radius > 14 && ["caption fault", site.faults.join(", ")],
  ].filter(Boolean);
  return h(
    "g",
    {
      key: site.name,
      class: classes("site", ...roles),
      transform: `translate(${point.x} ${point.y})`,
      role: "button",
      "aria-pressed": String(site === scene.opened),
      "data-site": site.name,
      ...attributes,
    },
    h("title", {}, describeSite(site, scene, held)),
    h("circle", { class: "halo", r: 1.1 * radius }),
    ring(site, scene, radius),
    h("circle", { class: "core", r: 0.7 * radius }),
    fitsInside && h("text", { class: "name", "font-size": fontPx }, site.name),
    site.name === scene.hub &&
      h(
        "text",
        { class: "caption role", y: -radius - captionPx, "font-size": captionPx - 1 },
        "hub",
      ),
    users(site, scene, radius, captions.length ? [...bearings, TURN / 4] : bearings),
    captions.map(([kind, text], line) =>
      h(
        "text",
        { class: kind, y: radius + 3 + captionPx * (0.7 + 1.2 * line), "font-size": captionPx },
        text,
      ),
    ),
  );
}

export function drawOrigin(name, point, radius) {
  return h(
    "g",
    { key: name, class: "origin", transform: `translate(${point.x} ${point.y})` },
    h("title", {}, `The origins, through the backhaul of ${name}`),
    h("path", { d: CLOUD, transform: `scale(${radius / 21})` }),
    radius > 18 && h("text", { y: radius / 14, "font-size": 0.44 * radius }, "origin"),
  );
}

function ring(site, scene, radius) {
  const ready = site.holdings.filter((holding) => holding.units);
  const readyBytes = sum(ready.map((holding) => holding.bytes));
  // An unlimited cache has no empty part to show.
  const whole = Math.max(site.capacity_bytes ?? 0, site.used_bytes, readyBytes, 1);
  const named = ready.filter(({ video }) => video.colour !== "other" || video === scene.chosen);
  named.sort((a, b) => a.video.url.localeCompare(b.video.url, "en", { numeric: true }));
  const slices = named.map(({ video, bytes }) => [video.url, video.paint, bytes]);
  const rest = Math.max(site.used_bytes, readyBytes) - sum(named.map(({ bytes }) => bytes));
  slices.push(["", scene.chosen ? "other pale" : "other", rest]);
  const circle = { r: 0.86 * radius, "stroke-width": 0.28 * radius, pathLength: 100 };
  let start = 0;
  const arcs = slices.map(([key, kind, bytes]) => {
    const length = (100 * bytes) / whole;
    start += length;
    return h("circle", {
      key,
      ...circle,
      class: `slice ${kind}`,
      "stroke-dasharray": `${Math.max(length - 1, 0.7 * length)} 100`,
      "stroke-dashoffset": length - start,
    });
  });
  return h("g", { transform: "rotate(-90)" }, h("circle", { ...circle, class: "free" }), arcs);
}

/** Users stand in the widest opening between the site's links. A crowd becomes a number. */
function users(site, scene, radius, bearings) {
  const present = site.users.filter(
    (user) => !scene.roamers.some(({ address }) => address === user.address),
  );
  const dot = Math.max(0.165 * radius, 2.2);
  const orbit = radius + 4 + 1.3 * dot;
  const step = (2.6 * dot) / orbit;
  const { middle, width } = widestOpening(bearings);
  const room = Math.max(Math.floor((Math.min(width, TURN / 2) - 0.5) / step), 4);
  if (present.length > room) {
    const watching = present.some(({ video }) => video && video === scene.chosen);
    const size = 2 * dot + 1;
    const { x, y } = towards({ x: 0, y: 0 }, middle, 1.1 * radius + size);
    return h(
      "g",
      { class: classes("crowd", watching && "chosen"), transform: `translate(${x} ${y})` },
      h("circle", { r: size }),
      h("text", { "font-size": size + 1 }, present.length),
    );
  }
  const dots = present.map((user, index) => {
    const angle = middle + step * (index - (present.length - 1) / 2);
    const { x, y } = towards({ x: 0, y: 0 }, angle, orbit);
    const kind = user.watching ? (user.video?.paint ?? "other") : "idle";
    return h(
      "circle",
      { key: user.address, class: `user ${kind}`, cx: x, cy: y, r: dot },
      h("title", {}, `${user.address}: ${user.video?.name ?? user.watching ?? "idle"}`),
    );
  });
  return h("g", {}, dots);
}

function widestOpening(bearings) {
  const sorted = bearings.map((angle) => (angle + TURN) % TURN).sort((a, b) => a - b);
  const openings = sorted.map((from, index) => {
    const width = (sorted[index + 1] ?? sorted[0] + TURN) - from;
    return { middle: from + width / 2, width };
  });
  return openings.reduce((widest, next) => (next.width > widest.width ? next : widest));
}

export function describeCache({ capacity_bytes: capacity, used_bytes: used, has_edge: hasEdge }) {
  if (!hasEdge) return "no edge";
  if (capacity === 0) return "no cache";
  return `${format.bytes(used)} ${capacity === null ? "cached, with no limit" : `of ${format.bytes(capacity)} cached`}`;
}

function describeSite(site, scene, held) {
  const facts = [
    ...site.faults,
    format.count(site.users.length, "user"),
    describeCache(site),
    held && `${held.units ? "holds" : "is fetching"} ${scene.chosen.name}`,
  ];
  return `${site.name}: ${facts.filter(Boolean).join(", ")}`;
}
