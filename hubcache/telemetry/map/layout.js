// Where each site goes. `arrange` works in the cluster's own units, and `project` in pixels.

const TURN = 2 * Math.PI;
const STRESS_ROUNDS = 200;
const MOST_STRETCH = 1.8;
const LONGEST_HOP_PX = 260;

export const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

/**
 * Sites with a position stay there. The others go where distances best match hop counts.
 * Gives a point for each site, and one for the origin behind each backhaul.
 * `area` holds the corners, in metres, of where viewers roam.
 */
export function arrange(sites, links, hub, area) {
  const index = new Map(sites.map((site, at) => [site.name, at]));
  const ends = links.map((link) => [index.get(link.from), index.get(link.to)]);
  const neighbours = sites.map(() => new Set());
  for (const [a, b] of ends) {
    neighbours[a].add(b);
    neighbours[b].add(a);
  }
  const given = sites.map(({ position }) => position && { x: position.x_m, y: -position.y_m });
  const hop = median(ends.map(([a, b]) => given[a] && given[b] && distance(given[a], given[b])));
  const geographic = given.filter(Boolean).length > 1;
  let points = given;
  if (!geographic || !given.every(Boolean)) {
    const pinned = geographic ? given : sites.map(() => null);
    points = byStress(neighbours, index.get(hub), pinned, hop ?? spacing(pinned) ?? 1);
  }
  if (!geographic) points = turnedFlat(points, index.get(hub));

  const gap = spacing(points) ?? 1;
  const segments = ends.map(([a, b]) => [points[a], points[b]]);
  const origins = new Map();
  sites.forEach((site, at) => {
    if (!site.backhaul && site.name !== hub) return;
    origins.set(site.name, clearSpot(points[at], gap, [...points, ...origins.values()], segments));
  });
  const named = new Map(sites.map((site, at) => [site.name, points[at]]));
  return { sites: named, origins, geographic, corners: area.map(fromMetres) };
}

const fromMetres = ([east, north]) => ({ x: east, y: -north });

/** Fits a plan into a box, zoomed about its centre and panned, with the radius that sites get. */
export function project(plan, width, height, zoom) {
  const all = [...plan.sites.values(), ...plan.origins.values()];
  const shown = [...all, ...plan.corners];
  const [xs, ys] = [shown.map(({ x }) => x), shown.map(({ y }) => y)];
  const [left, right] = [Math.min(...xs), Math.max(...xs)];
  const [top, bottom] = [Math.min(...ys), Math.max(...ys)];
  const gap = spacing(all) ?? 1;
  const margin = Math.min(all.length > 60 ? 30 : 54, height / 6);
  const fitX = (width - 2.6 * margin) / (right - left || gap);
  const fitY = (height - 2 * margin) / (bottom - top || gap);
  const even = Math.min(fitX, fitY, LONGEST_HOP_PX / gap);
  const stretch = plan.geographic ? 1 : MOST_STRETCH;
  const [scaleX, scaleY] = [fitX, fitY].map((fit) => zoom * Math.min(fit, even * stretch));
  const scaled = ({ x, y }, factor = 1) => ({
    x: (x - (left + right) / 2) * scaleX * factor,
    y: (y - (top + bottom) / 2) * scaleY * factor,
  });
  const toPixels = (points) => new Map([...points].map(([name, point]) => [name, scaled(point)]));
  const [sites, origins] = [toPixels(plan.sites), toPixels(plan.origins)];
  const points = [...sites.values(), ...origins.values()];
  const roomy = (zoom * Math.sqrt((width * height) / points.length)) / 6;
  const radius = Math.max(
    9,
    Math.min(0.235 * (spacing([...sites.values()]) ?? Infinity), roomy, 32),
  );
  separate(points, 3.2 * radius);
  // That may have pushed some out of the box.
  const shrink = Math.min(
    1,
    ...points.map(({ x }) => (zoom * (width / 2 - margin)) / Math.abs(x)),
    ...points.map(({ y }) => (zoom * (height / 2 - margin)) / Math.abs(y)),
  );
  for (const point of points) Object.assign(point, { x: point.x * shrink, y: point.y * shrink });
  const locate = (position) => scaled(fromMetres(position), shrink);
  return { sites, origins, radius: radius * shrink, locate };
}

function median(values) {
  const known = values.filter((value) => value > 0 && value < Infinity).sort((a, b) => a - b);
  return known[Math.floor(known.length / 2)];
}

/** The usual distance from a point to its nearest. */
function spacing(points) {
  const placed = points.filter(Boolean);
  return median(placed.map((a) => Math.min(...placed.map((b) => distance(a, b) || Infinity))));
}

/** Breadth first: each site's hops from `start`, and the sites first reached through it. */
function search(neighbours, start) {
  const hops = new Map([[start, 0]]);
  const children = neighbours.map(() => []);
  for (const [site, depth] of hops) {
    for (const next of neighbours[site]) {
      if (hops.has(next)) continue;
      hops.set(next, depth + 1);
      children[site].push(next);
    }
  }
  return { hops, children };
}

/** Rings round the hub, where each branch has a wedge of its own, so that a tree starts untangled. */
function radial(neighbours, hub, centre, hop) {
  const { hops, children } = search(neighbours, hub);
  const leaves = (site) => children[site].reduce((total, child) => total + leaves(child), 0) || 1;
  const perLeaf = TURN / Math.max(leaves(hub), 3);
  const points = neighbours.map(() => centre);
  const place = (site, from) => {
    // The slight spiral keeps a chain off a straight line, where it could not fold.
    const angle = from + (perLeaf * leaves(site)) / 2 + 0.05 * hops.get(site);
    points[site] = towards(centre, angle, hop * hops.get(site));
    for (const child of children[site]) {
      place(child, from);
      from += perLeaf * leaves(child);
    }
  };
  place(hub, 0);
  return points;
}

/** Stress majorisation, one site at a time. It has no randomness, so a cluster keeps its shape. */
function byStress(neighbours, hub, pinned, hop) {
  const start = radial(neighbours, hub, pinned[hub] ?? pinned.find(Boolean) ?? { x: 0, y: 0 }, hop);
  const points = start.map((point, site) => pinned[site] ?? point);
  const hops = neighbours.map((_, site) => search(neighbours, site).hops);
  for (let round = 0; round < STRESS_ROUNDS; round++) {
    points.forEach((point, site) => {
      if (pinned[site] || hops[site].size < 2) return;
      let [x, y, total] = [0, 0, 0];
      for (const [other, count] of hops[site]) {
        if (other === site) continue;
        const [far, weight] = [points[other], 1 / count ** 2];
        const reach = (count * hop) / (distance(point, far) || hop);
        x += weight * (far.x + (point.x - far.x) * reach);
        y += weight * (far.y + (point.y - far.y) * reach);
        total += weight;
      }
      points[site] = { x: x / total, y: y / total };
    });
  }
  return points;
}

/** Turns the long axis to the horizontal, like the screen's, with the hub in the upper half. */
function turnedFlat(points, hub) {
  const mean = (of) => points.reduce((total, point) => total + of(point), 0) / points.length;
  const [midX, midY] = [mean(({ x }) => x), mean(({ y }) => y)];
  const covariance = mean(({ x, y }) => (x - midX) * (y - midY));
  const elongation = mean(({ x, y }) => (x - midX) ** 2 - (y - midY) ** 2);
  const angle = Math.atan2(2 * covariance, elongation) / 2;
  const turned = points.map(({ x, y }) => ({
    x: (x - midX) * Math.cos(angle) + (y - midY) * Math.sin(angle),
    y: (y - midY) * Math.cos(angle) - (x - midX) * Math.sin(angle),
  }));
  return turned[hub].y > 0 ? turned.map(({ x, y }) => ({ x, y: -y })) : turned;
}

export function towards({ x, y }, angle, length) {
  return { x: x + length * Math.cos(angle), y: y + length * Math.sin(angle) };
}

/** The spot near a site that is farthest from other sites and links. A tie goes to the side. */
function clearSpot(site, gap, points, segments) {
  const others = points.filter((point) => point !== site);
  const spots = [...Array(24).keys()].map((step) => {
    const spot = towards(site, (step * TURN) / 24, 1.25 * gap);
    const room = Math.min(
      0.7 * gap,
      ...others.map((point) => 0.8 * distance(spot, point)),
      ...segments.map(([a, b]) => distanceToSegment(spot, a, b)),
    );
    return { spot, score: room - 0.05 * Math.abs(spot.y - site.y) };
  });
  return spots.reduce((best, next) => (next.score > best.score + 1e-9 * gap ? next : best)).spot;
}

function distanceToSegment(point, a, b) {
  const [dx, dy] = [b.x - a.x, b.y - a.y];
  const along = ((point.x - a.x) * dx + (point.y - a.y) * dy) / (dx ** 2 + dy ** 2 || 1);
  const share = Math.max(0, Math.min(along, 1));
  return distance(point, { x: a.x + share * dx, y: a.y + share * dy });
}

/** Pushes apart points that would overlap, such as two cells on one mast. */
function separate(points, least) {
  for (let round = 0, moved = true; moved && round < 60; round++) {
    moved = false;
    points.forEach((a, at) => {
      for (const b of points.slice(at + 1)) {
        const apart = distance(a, b);
        if (apart >= least - 0.5) continue;
        const angle = apart ? Math.atan2(b.y - a.y, b.x - a.x) : at + round;
        Object.assign(a, towards(a, angle, (apart - least) / 2));
        Object.assign(b, towards(b, angle, (least - apart) / 2));
        moved = true;
      }
    });
  }
}
