// Draws the viewers whose positions a testbed knows, each with a line to its cell.

import { h } from "./dom.js";
import * as format from "./format.js";

export function drawTethers(scene, { sites, locate }) {
  return scene.roamers.map(({ name, position, site }) => {
    const [{ x, y }, cell] = [locate(position), sites.get(site)];
    return h("line", { key: name, class: "tether", x1: x, y1: y, x2: cell.x, y2: cell.y });
  });
}

export function drawViewers(scene, { radius, locate }) {
  const dot = Math.max(0.165 * radius, 3);
  return scene.roamers.map((viewer) => {
    const { x, y } = locate(viewer.position);
    const watching = viewer.video?.name ?? viewer.watching ?? "idle";
    const kind = viewer.watching ? (viewer.video?.paint ?? "other") : "idle";
    const link = `${format.number(viewer.rate_mbps)} Mbit/s from ${viewer.site}`;
    return h(
      "circle",
      { key: viewer.name, class: `user roamer ${kind}`, cx: x, cy: y, r: dot },
      h("title", {}, `${viewer.name}: ${watching}, ${link}`),
    );
  });
}
