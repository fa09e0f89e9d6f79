// Turns the totals in successive statuses into rates over time.

export const SOURCES = ["local", "peer", "hub", "origin"];
export const KEPT_S = 300;

const SMOOTHING_S = 8;
const LONGEST_STEP_S = 10;

export const sum = (values) => values.reduce((total, value) => total + value, 0);

export class History {
  /** Each has a `time` in seconds. One without other fields is a gap. */
  points = [];
  #steps = [];
  #last = null;

  add(time, status) {
    if (this.#last && time - this.#last.time > LONGEST_STEP_S) this.interrupt(this.#last.time);
    if (this.#last) {
      const steps = status.sites.map((site) => step(this.#last.sites.get(site.name), site));
      const backhaulMbps = sum(status.sites.map((site) => site.backhaul_load_mbps ?? 0));
      const radioMbps = sum(status.links.map((link) => link.load_mbps));
      this.#steps = this.#steps.filter((old) => old.time > time - SMOOTHING_S);
      this.#steps.push({ time, sites: steps.filter(Boolean), backhaulMbps, radioMbps });
      // No edge can count the requests of a site that is cut off, or report them.
      const cutOff = status.sites.filter((site) => !site.reachable).length;
      this.#push({ time, cutOff, ...this.#smoothed() });
    }
    this.#last = { time, sites: new Map(status.sites.map((site) => [site.name, site])) };
  }

  interrupt(time) {
    this.#last = null;
    this.#steps = [];
    this.#push({ time });
  }

  #push(point) {
    this.points = [...this.points.filter(({ time }) => time >= point.time - KEPT_S), point];
  }

  #smoothed() {
    const sites = this.#steps.flatMap((entry) => entry.sites);
    const counts = SOURCES.map((_, index) => sum(sites.map((site) => site.counts[index])));
    const requests = sum(counts);
    const mean = (field) => sum(this.#steps.map((entry) => entry[field])) / this.#steps.length;
    const traffic = { backhaulMbps: mean("backhaulMbps"), radioMbps: mean("radioMbps") };
    const failed = sum(sites.map((site) => site.failed));
    if (!requests && !failed) return traffic;
    const shares = counts.map((amount) => amount / (requests + failed));
    const fetchMs = requests ? (1000 * sum(sites.map((site) => site.seconds))) / requests : undefined;
    const failedShare = failed / (requests + failed);
    return { ...traffic, shares, hitRatio: sum(shares.slice(0, -1)), failedShare, fetchMs };
  }
}

/** What an edge did between two statuses, or null where its totals cannot tell. */
function step(before, after) {
  // A restarted controller shows zeros and then an edge's whole past at once.
  if (!before || !(sum(Object.values(before.requests)) || before.failed_requests)) return null;
  const counts = SOURCES.map((source) => after.requests[source] - before.requests[source]);
  const seconds = after.fetch_seconds - before.fetch_seconds;
  const failed = after.failed_requests - before.failed_requests || 0;
  const restarted = Math.min(seconds, failed, ...counts) < 0;
  return restarted ? null : { counts, seconds, failed };
}
