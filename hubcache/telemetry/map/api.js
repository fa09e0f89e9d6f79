// Reads the controller's API. Addresses are relative, so a proxy may serve it under any path.

const TIMEOUT_MS = 8000;
const TOKEN_KEY = "hubcache-token";

export class Refusal extends Error {
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** A browser that blocks storage throws on any use of it. The page then just forgets. */
export function stored(storage, key, value) {
  try {
    if (value !== undefined) window[storage].setItem(key, value);
    return window[storage].getItem(key);
  } catch {
    return value ?? null;
  }
}

let token = stored("sessionStorage", TOKEN_KEY);

export function hasToken() {
  return token !== null;
}

export function setToken(text) {
  token = stored("sessionStorage", TOKEN_KEY, text.trim());
}

let truthKnown = true;

/** What a testbed knows and its controller may not. A real cluster has null, and is asked once. */
export async function getTruth() {
  if (!truthKnown) return null;
  const reply = await fetch("map/truth.json", { signal: AbortSignal.timeout(TIMEOUT_MS) });
  const truth = reply.ok ? await reply.json() : null;
  truthKnown = truth !== null;
  return truth;
}

export async function get(route, query = {}) {
  const reply = await fetch(`v1/${route}?${new URLSearchParams(query)}`, {
    headers: hasToken() ? { Authorization: `Bearer ${token}` } : {},
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  const body = await reply.json();
  if (!reply.ok) throw new Refusal(reply.status, body.error);
  return body;
}
