// Polls the controller, keeps what the user chose, and redraws.

import { Refusal, get, getTruth, hasToken, setToken, stored } from "./api.js";
import { drawCharts } from "./charts.js";
import { render } from "./dom.js";
import { count } from "./format.js";
import { Graph, drawLegend } from "./graph.js";
import { History } from "./history.js";
import { drawFacts, drawList, drawRoutes, drawSiteDetails, drawVideos } from "./panels.js";
import { buildScene } from "./scene.js";

const POLL_MS = 1000;
const MOST_VIDEOS = 200;
// A large catalogue is slow to list, and the controller has better things to do.
const REST_PER_LISTING = 5;
const THEME_KEY = "hubcache-theme";

const element = (id) => document.getElementById(id);
const state = { status: null, placement: { videos: [] }, routes: null, video: null, site: null };
const past = new History();
const graph = new Graph(element("graph"), (site) => toggle("site", site));
let outage = null;
let nextListingAt = 0;
let listedOrder = [];

async function poll() {
  const started = performance.now();
  try {
    const [status, truth] = await Promise.all([get("status"), getTruth()]);
    Object.assign(state, { status, truth });
    past.add(performance.now() / 1000, state.status);
    outage = null;
    if (!document.hidden && started >= nextListingAt) await readContent();
  } catch (error) {
    past.interrupt(performance.now() / 1000);
    outage = {
      since: outage?.since ?? new Date(),
      cause: error instanceof Refusal && error.message,
    };
    if (error.status === 401) askForToken();
  }
  setTimeout(poll, Math.max(POLL_MS - (performance.now() - started), POLL_MS / 4));
  draw();
}

async function readContent() {
  const started = performance.now();
  [state.placement] = await Promise.all([get("placement", { limit: MOST_VIDEOS }), readRoutes()]);
  nextListingAt = started + REST_PER_LISTING * (performance.now() - started);
}

async function readRoutes() {
  const { video } = state;
  // The controller may have forgotten the video. Any other failure shows in the next poll.
  const routes = video && (await get("routes", { video }).catch(() => null));
  if (video === state.video) state.routes = routes;
}

function draw() {
  drawState();
  render(element("charts"), drawCharts(past.points));
  if (!state.status) return;
  const scene = buildScene(state);
  document.title = `${scene.hub} · hubcache`;
  render(element("facts"), drawFacts(state.status));
  render(element("legend"), drawLegend(scene));
  render(element("problems"), drawList("Problems", state.status.problems));
  render(element("notes"), drawList("Notes", state.status.notes));
  render(
    element("site"),
    drawSiteDetails(scene, () => toggle("site", null)),
  );
  render(
    element("videos"),
    drawVideos(scene, steadied(scene.videos), (url) => toggle("video", url)),
  );
  render(
    element("routes"),
    drawRoutes(scene, () => toggle("video", null)),
  );
  graph.show(scene);
}

function drawState() {
  const problems = state.status?.problems.length;
  let [kind, text] = ["waiting", state.status ? "Starting" : "Connecting"];
  if (outage) {
    const silence = `No answer from the controller since ${outage.since.toLocaleTimeString()}`;
    [kind, text] = ["lost", outage.cause || silence];
  } else if (problems) [kind, text] = ["troubled", count(problems, "problem")];
  else if (state.status?.ready) [kind, text] = ["well", "Live"];
  document.body.dataset.state = kind;
  render(element("state"), text);
}

/** Rows keep their places while the user is aiming at one. */
function steadied(videos) {
  if (!element("videos").matches(":hover, :has(:focus-visible)")) {
    listedOrder = videos.map((video) => video.url);
  }
  const place = (video) => listedOrder.indexOf(video.url) + 1 || listedOrder.length + 1;
  return videos.toSorted((a, b) => place(a) - place(b));
}

/** The choice lives in the address, so that a view can be reloaded or shared. */
function toggle(name, value) {
  const choice = new URLSearchParams(location.hash.slice(1));
  if (value === null || value === state[name]) choice.delete(name);
  else choice.set(name, value);
  history.replaceState(null, "", `#${choice}`);
  readChoice();
}

async function readChoice() {
  const choice = new URLSearchParams(location.hash.slice(1));
  Object.assign(state, { video: choice.get("video"), site: choice.get("site") });
  draw();
  await readRoutes();
  draw();
}

function askForToken() {
  if (element("login").open) return;
  render(element("refusal"), hasToken() && "The controller refused that token.");
  element("login").showModal();
}

function switchTheme() {
  const { dataset } = document.documentElement;
  const shown =
    dataset.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  dataset.theme = stored("localStorage", THEME_KEY, shown === "dark" ? "light" : "dark");
}

const theme = stored("localStorage", THEME_KEY);
if (theme) document.documentElement.dataset.theme = theme;
element("theme").onclick = switchTheme;
element("zoom-in").onclick = () => graph.zoomBy(1.5);
element("zoom-out").onclick = () => graph.zoomBy(1 / 1.5);
element("zoom-fit").onclick = () => graph.zoomBy(0);
element("login").onsubmit = () => {
  setToken(element("token").value);
  element("token").value = "";
};
addEventListener("hashchange", readChoice);
addEventListener("keydown", ({ key }) => {
  if (key === "Escape") toggle(state.site ? "site" : "video", null);
});
readChoice();
poll();
