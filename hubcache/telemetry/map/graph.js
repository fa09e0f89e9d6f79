// The drawing of the cluster, with its zoom, pan and keys.

import { classes, h, render } from "./dom.js";
import { arrange, distance, project } from "./layout.js";
import { drawLinks } from "./links.js";
import { drawOrigin, drawSite } from "./sites.js";
import { drawTethers, drawViewers } from "./viewers.js";

const MOST_ZOOM = 16;
const DRAG_PX = 4;
const DENSE_LANES = 8;
const UP = -Math.PI / 2;
const ARROWS = { ArrowRight: 0, ArrowDown: -UP, ArrowLeft: Math.PI, ArrowUp: UP };
const ZOOM_KEYS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5, 0: 0 };

const bearing = (from, to) => Math.atan2(to.y - from.y, to.x - from.x);

export class Graph {
  #svg;
  #open;
  #scene = null;
  #shape = "";
  #plan = null;
  #placed = null;
  #zoom = 1;
  #pan = { x: 0, y: 0 };
  #dragged = false;
  /** The one site that Tab stops at. */
  #current = null;

  /** `open` is called with the name of a site that is clicked. */
  constructor(svg, open) {
    this.#svg = svg;
    this.#open = open;
    new ResizeObserver(() => this.#place()).observe(svg.parentElement);
    svg.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    svg.addEventListener("pointerdown", (event) => this.#drag(event));
    svg.addEventListener("keydown", (event) => this.#key(event));
  }

  show(scene) {
    this.#scene = scene;
    const shape = JSON.stringify([
      scene.hub,
      scene.sites.map((site) => [site.name, site.position, site.backhaul]),
      scene.links.map((link) => [link.from, link.to]),
      scene.area,
    ]);
    if (shape === this.#shape) return this.#draw();
    this.#shape = shape;
    this.#plan = arrange(scene.sites, scene.links, scene.hub, scene.area);
    if (!this.#plan.sites.has(this.#current)) this.#current = scene.hub;
    this.#place();
  }

  /** `about` stays where it is, in pixels from the centre. A factor of 0 fits the whole cluster. */
  zoomBy(factor, about = { x: 0, y: 0 }) {
    const zoom = Math.max(1, Math.min(this.#zoom * factor, MOST_ZOOM));
    const moved = (axis) => about[axis] + ((this.#pan[axis] - about[axis]) * zoom) / this.#zoom;
    this.#pan = zoom === 1 ? { x: 0, y: 0 } : { x: moved("x"), y: moved("y") };
    this.#zoom = zoom;
    this.#place();
  }

  #place() {
    if (!this.#plan) return;
    const { width, height } = this.#svg.getBoundingClientRect();
    this.#placed = project(this.#plan, Math.max(width, 200), Math.max(height, 200), this.#zoom);
    this.#draw();
  }

  #draw() {
    const [scene, { sites, origins, radius }] = [this.#scene, this.#placed];
    const { width, height } = this.#svg.getBoundingClientRect();
    const bearings = this.#bearings();
    const site = (entry) =>
      drawSite(entry, scene, {
        point: sites.get(entry.name),
        radius,
        bearings: bearings.get(entry.name),
        attributes: {
          tabindex: entry.name === this.#current ? 0 : -1,
          onclick: () => this.#dragged || this.#open((this.#current = entry.name)),
        },
      });
    render(
      this.#svg,
      h(
        "g",
        {
          class: classes(
            scene.chosen && "choosing",
            scene.links.length > DENSE_LANES * sites.size && "dense",
          ),
          transform: `translate(${width / 2 + this.#pan.x} ${height / 2 + this.#pan.y})`,
        },
        h("g", {}, drawLinks(scene, this.#placed)),
        h(
          "g",
          {},
          [...origins].map(([name, point]) => drawOrigin(name, point, radius)),
        ),
        h("g", {}, drawTethers(scene, this.#placed)),
        h("g", {}, scene.sites.map(site)),
        h("g", {}, drawViewers(scene, this.#placed)),
      ),
    );
  }

  /** The directions round each site that a link or the hub's caption takes up. */
  #bearings() {
    const { sites, origins } = this.#placed;
    const taken = new Map(
      [...sites.keys()].map((name) => [name, name === this.#scene.hub ? [UP] : []]),
    );
    for (const [name, origin] of origins) taken.get(name).push(bearing(sites.get(name), origin));
    for (const { from, to } of this.#scene.links) {
      taken.get(from).push(bearing(sites.get(from), sites.get(to)));
      taken.get(to).push(bearing(sites.get(to), sites.get(from)));
    }
    return taken;
  }

  #wheel(event) {
    // On a narrow screen the page scrolls, and the wheel is needed for that.
    if (document.documentElement.scrollHeight > innerHeight && !event.ctrlKey) return;
    event.preventDefault();
    const { left, top, width, height } = this.#svg.getBoundingClientRect();
    const about = { x: event.clientX - left - width / 2, y: event.clientY - top - height / 2 };
    this.zoomBy(Math.exp(-event.deltaY / 500), about);
  }

  #drag(down) {
    this.#dragged = false;
    if (down.button !== 0 || this.#zoom === 1) return;
    const [from, drag] = [this.#pan, new AbortController()];
    const move = ({ clientX, clientY }) => {
      const [x, y] = [clientX - down.clientX, clientY - down.clientY];
      this.#dragged ||= Math.hypot(x, y) > DRAG_PX;
      this.#pan = { x: from.x + x, y: from.y + y };
      this.#draw();
    };
    addEventListener("pointermove", move, { signal: drag.signal });
    for (const end of ["pointerup", "pointercancel"]) {
      addEventListener(end, () => drag.abort(), { signal: drag.signal });
    }
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || !this.#placed) return;
    if (event.key in ARROWS) this.#step(ARROWS[event.key]);
    else if (event.key in ZOOM_KEYS) this.zoomBy(ZOOM_KEYS[event.key]);
    else if (event.key === "Enter" || event.key === " ") this.#open(this.#current);
    else return;
    event.preventDefault();
  }

  /** Moves the focus to the nearest site in a direction. */
  #step(direction) {
    const { sites } = this.#placed;
    const here = sites.get(this.#current);
    let least = Infinity;
    for (const [name, point] of sites) {
      const ahead = Math.cos(bearing(here, point) - direction);
      const cost = distance(here, point) / ahead;
      if (point !== here && ahead > 0.3 && cost < least) [this.#current, least] = [name, cost];
    }
    const { x, y } = sites.get(this.#current);
    if (this.#zoom > 1) this.#pan = { x: -x, y: -y };
    this.#draw();
    this.#svg.querySelector("[tabindex='0']").focus();
  }
}

/** A key to the drawing, made of the same shapes and styles. */
export function drawLegend(scene) {
  const item = (text, ...shapes) =>
    h("li", {}, h("svg", { viewBox: "-11 -9 22 18", "aria-hidden": "true" }, shapes), text);
  const lane = (kind, width) =>
    h(
      "g",
      { class: `link ${kind}` },
      h("line", { class: "lane", x1: -11, x2: 11, "stroke-width": width }),
    );
  const ring = { r: 6, "stroke-width": 3.5, pathLength: 100 };
  const colour = scene.chosen ? "chosen" : "c0";
  const slice = h("circle", { ...ring, class: `slice ${colour}`, "stroke-dasharray": "60 100" });
  const name = scene.chosen && h("b", {}, scene.chosen.name);
  return [
    scene.chosen && [
      item(
        ["Replica of ", name],
        h("g", { class: "replica" }, h("circle", { class: "core", r: 7 })),
      ),
      item("Its paths", lane("used", 4)),
    ],
    item("Cache", h("circle", { ...ring, class: "free" }), slice),
    item(scene.chosen ? "Its viewers" : "User", h("circle", { class: `user ${colour}`, r: 4.5 })),
    item("Load / rate, Mbit/s", lane("flowing", 4)),
    item("Busy or faded", lane("busy", 4)),
    item("Down", lane("down", 2)),
  ];
}
