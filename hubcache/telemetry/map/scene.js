// Joins the API's answers into what the views draw.

import { videoNames } from "./format.js";

const COLOURS = 12;
const BUSY_SHARE = 0.8;
const FADED_SHARE = 0.85;

const colours = new Map();

export const wayKey = (from, to) => JSON.stringify([from, to]);

export function buildScene({ status, truth, placement, routes, video, site }) {
  const urls = placement.videos.map((entry) => entry.video);
  const names = videoNames(urls);
  assignColours(urls);
  const videos = placement.videos.map((entry) => ({
    url: entry.video,
    name: names.get(entry.video),
    colour: colourOf(entry.video),
    units: entry.units,
    demand: entry.demand,
    // A Map, because a site may be called "constructor".
    held: new Map(Object.entries(entry.sites)),
    viewers: status.users.filter((user) => user.watching.at(-1) === entry.video).length,
  }));
  const chosen = videos.find((entry) => entry.url === video) ?? null;
  for (const entry of videos) {
    // While one is chosen, the others fade.
    entry.paint = entry === chosen ? "chosen" : `${entry.colour}${chosen ? " pale" : ""}`;
  }
  const chosenRoutes = chosen && routes?.video === chosen.url ? routes.routes : [];
  const used = new Set(
    chosenRoutes.flatMap(({ path }) => path.slice(1).map((to, hop) => wayKey(path[hop], to))),
  );
  const rates = new Map(truth?.links?.map((way) => [wayKey(way.from, way.to), way.rate_mbps]));
  const placed = status.sites.filter((entry) => entry.position).length > 1;
  const roamers = ((placed && truth?.viewers) || []).map((viewer) => ({
    ...viewer,
    ...describeUser(status.users.find((user) => user.address === viewer.address) ?? viewer, videos),
  }));
  const sites = status.sites.map((entry) => ({
    ...describeSite(entry, status, videos),
    true_backhaul_mbps: rates.get(wayKey(null, entry.name)),
  }));
  return {
    hub: status.hub,
    videos,
    unlisted: (placement.total ?? videos.length) - videos.length,
    chosen,
    routes: chosenRoutes,
    sites,
    opened: sites.find((entry) => entry.name === site) ?? null,
    roamers,
    area: (roamers.length && truth.area) || [],
    links: status.links.map((link) => ({
      ...withState(link, rates.get(wayKey(link.from, link.to))),
      used: used.has(wayKey(link.from, link.to)),
    })),
  };
}

/** `trueMbps` is the rate that a testbed has set, if any. */
export function withState(link, trueMbps) {
  const actual = { ...link, rate_mbps: trueMbps ?? link.rate_mbps, believed_mbps: link.rate_mbps };
  return { ...actual, state: linkState(actual) };
}

function linkState(link) {
  const { up, load_mbps: load, rate_mbps: rate, configured_rate_mbps: usual } = link;
  if (!up || rate === 0) return "down";
  if (rate && rate < FADED_SHARE * usual) return "faded";
  // A shared radio can be full although each of its links carries little.
  return (rate && load > BUSY_SHARE * rate) || link.utilisation > BUSY_SHARE ? "busy" : "up";
}

function describeSite(site, status, videos) {
  const users = status.users.filter((user) => user.site === site.name);
  return {
    ...site,
    faults: [
      !site.reachable && "cut off",
      !site.switch_connected && "switch down",
      site.has_edge && !site.edge_alive && "edge down",
      site.edge_alive &&
        status.problems.some((text) => text.startsWith(`the edge of ${site.name} `)) &&
        "edge in trouble",
    ].filter(Boolean),
    holdings: videos
      .filter((video) => video.held.has(site.name))
      .map((video) => ({ video, ...video.held.get(site.name) })),
    users: users.map((user) => describeUser(user, videos)),
  };
}

function describeUser({ address, watching = [] }, videos) {
  const url = watching.at(-1);
  return { address, watching: url, video: videos.find((entry) => entry.url === url) };
}

/** The most wanted videos get the colours, and keep them while they stay near the top. */
function assignColours(ranked) {
  const keepers = ranked.slice(0, COLOURS + 4);
  for (const url of colours.keys()) if (!keepers.includes(url)) colours.delete(url);
  for (const url of ranked.slice(0, COLOURS)) {
    const taken = new Set(colours.values());
    const free = [...Array(COLOURS).keys()].find((colour) => !taken.has(colour));
    if (!colours.has(url) && free !== undefined) colours.set(url, free);
  }
}

function colourOf(url) {
  return colours.has(url) ? `c${colours.get(url)}` : "other";
}
