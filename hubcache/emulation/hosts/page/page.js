// Plays a viewer's views with the adapter's library, and posts what happens to browser.py.
//
// Every event has `type` and `at_s`. A "request" is one attempt at a file. "tick", "seek" and "end"
// give the picture's `position_s`, whether it has been `moving` since the start or the last seek,
// and how long it has stood still since the event before, `waited_s`.

import { start } from "./adapter.js";

const PATIENCE_S = 60;
const LAST_FRAMES_S = 0.25;
const BYTE_ORDER_MARK = "\ufeff";

let epochMs = 0;
let query = "";
let current = null;
let outbox = Promise.resolve();

const now = () => (Date.now() - epochMs) / 1000;

async function call(name, body = null) {
  return (await fetch(name, { method: "POST", body: JSON.stringify(body) })).json();
}

// An event may be a promise. They arrive in the order in which they were posted.
function post(event) {
  outbox = outbox.then(async () => call("event", await event));
}

async function sha256(bytes) {
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  return Array.from(digest, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

// The bodies that a response may have had: decoding text drops its byte-order mark.
function bodies(response) {
  if (typeof response !== "string") return [response];
  return [response, BYTE_ORDER_MARK + response].map((text) => new TextEncoder().encode(text));
}

const withQuery = (path, pairs) => (pairs.length ? `${path}?${pairs.join("&")}` : path);

// A library makes its requests through this. Those that it aborts leave no record.
window.XMLHttpRequest = class extends XMLHttpRequest {
  #request = { type: "request", range: null };

  open(method, url, ...rest) {
    const { origin, pathname, search } = new URL(url, location);
    // A library may take a URL from a reply, which has the viewer's query already.
    const added = query.split("&").filter(Boolean);
    const pairs = search.slice(1).split("&").filter((pair) => pair && !added.includes(pair));
    const named = pairs.filter((pair) => !pair.startsWith("CMCD="));
    Object.assign(this.#request, { path: withQuery(pathname, named), began_s: now() });
    super.open(method, withQuery(origin + pathname, [...pairs, ...added]), ...rest);
  }

  setRequestHeader(name, value) {
    if (name.toLowerCase() === "range") this.#request.range = value.match(/\d+/g).map(Number);
    super.setRequestHeader(name, value);
  }

  constructor() {
    super();
    const watching = current;
    const report = (type) => current && watching === current && this.#report(type);
    for (const type of ["error", "timeout"]) this.addEventListener(type, () => report(type));
    // By the "load" event, a library may have handed the body to a worker.
    this.addEventListener("readystatechange", () => {
      if (this.readyState === this.DONE && this.status) report("load");
    });
  }

  #report(type) {
    const event = { ...this.#request, at_s: now(), error: null };
    if (type !== "load" || this.status !== (event.range ? 206 : 200)) {
      post({ ...event, error: type === "load" ? `status ${this.status}` : `network ${type}` });
      return;
    }
    const candidates = bodies(this.response);
    event.size_bytes = candidates[0].byteLength;
    event.source = this.getResponseHeader("Hubcache-Source");
    event.hit = this.getResponseHeader("Hubcache-Hit");
    event.stall_s = current.claimStall();
    post(Promise.all(candidates.map(sha256)).then((digests) => ({ ...event, digests })));
  }
};

class Watching {
  #video = document.createElement("video");
  #moving = false;
  #stillSince = now();
  #claimedUntil = 0;
  #waited = 0;
  #timer = null;

  async run(view) {
    const video = document.body.appendChild(this.#video);
    const spans = [...view.spans];
    let stop;
    let seen = { position: 0, at: now() };
    const failed = await new Promise((finish) => {
      const check = () => {
        clearTimeout(this.#timer);
        if (current !== this) return;
        const still = this.#stillSince !== null;
        const left = (spans[0][1] ?? Infinity) - video.currentTime;
        if (video.currentTime !== seen.position) seen = { position: video.currentTime, at: now() };
        if (now() - seen.at > PATIENCE_S) return finish(true);
        // Where its tracks end unevenly, a library may pause just short of the end.
        const ended = video.paused && video.duration - video.currentTime < LAST_FRAMES_S;
        if (!(this.#moving && (ended || video.ended || (!still && left <= 0)))) {
          this.#tell("tick");
        } else if (spans.length === 1) {
          return finish(false);
        } else {
          this.#tell("seek");
          spans.shift();
          this.#moving = false;
          this.#stillSince = now();
          video.currentTime = spans[0][0];
          if (video.paused) video.play();
        }
        this.#timer = setTimeout(check, 1000 * (left > 0 && !still ? Math.min(left, 0.5) : 0.5));
      };
      const resume = () => {
        if (video.seeking || video.readyState < video.HAVE_FUTURE_DATA) return;
        this.#waited += now() - (this.#stillSince ?? now());
        this.#stillSince = null;
        this.#moving = true;
        check();
      };
      video.onplaying = video.onseeked = resume;
      video.onwaiting = () => {
        this.#tell("tick");
        this.#stillSince ??= now();
      };
      video.onended = check;
      video.onerror = () => finish(true);
      stop = start(video, view, () => finish(true));
      check();
    });
    this.#waited += now() - (this.#stillSince ?? now());
    this.#tell("end", { failed });
    current = null;
    stop();
    video.remove();
  }

  // How much of a stall under way no earlier request has been blamed for.
  claimStall() {
    if (!this.#moving || this.#stillSince === null) return 0;
    const since = Math.max(this.#stillSince, this.#claimedUntil);
    this.#claimedUntil = now();
    return this.#claimedUntil - since;
  }

  #tell(type, more = {}) {
    if (current !== this) return;
    const [position_s, moving, waited_s] = [this.#video.currentTime, this.#moving, this.#waited];
    post({ type, at_s: now(), position_s, moving, waited_s, ...more });
    this.#waited = 0;
  }
}

try {
  // Only now, since a library may keep the XMLHttpRequest that it finds.
  await new Promise((onload, onerror) => {
    const script = document.createElement("script");
    document.head.append(Object.assign(script, { src: "library.js", onload, onerror }));
  });
  for (let view; (view = await call("next")); await outbox) {
    epochMs = view.epoch_ms;
    query = view.query;
    await new Promise((wake) => setTimeout(wake, 1000 * (view.at_s - now())));
    current = new Watching();
    await current.run(view);
  }
} catch (error) {
  await call("failure", String(error.stack ?? error));
}
