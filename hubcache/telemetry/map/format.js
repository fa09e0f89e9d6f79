// Numbers and names as people read them.

const UNKNOWN = "–";
const USUAL_MANIFEST = /\/(manifest|index|master|main|playlist|stream)\.(mpd|m3u8)$/i;

export function number(value) {
  if (!Number.isFinite(value)) return UNKNOWN;
  return String(Number(value.toFixed(Math.abs(value) < 10 ? 1 : 0)));
}

export function percent(share) {
  return Number.isFinite(share) ? `${Math.round(share * 100)}%` : UNKNOWN;
}

export function milliseconds(value) {
  return Number.isFinite(value) ? `${number(value)} ms` : UNKNOWN;
}

/** An overloaded link's price grows without bound, and would fill its column with digits. */
export function price(valueMs) {
  if (valueMs >= 1e6) return "> 999 s";
  return valueMs >= 1e4 ? `${number(valueMs / 1000)} s` : milliseconds(valueMs);
}

export function bytes(value) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.min(Math.floor(Math.log10(Math.max(value, 1)) / 3), units.length - 1);
  return `${number(value / 1000 ** power)} ${units[power]}`;
}

export function linkLoad({ load_mbps: load, rate_mbps: rate, estimated_rate_mbps: estimate }) {
  return rate ? `${number(load)} / ${rate === estimate ? "≈" : ""}${number(rate)}` : number(load);
}

export function count(amount, noun) {
  return `${amount} ${noun}${amount === 1 ? "" : "s"}`;
}

export function shorten(text, length) {
  const letters = [...text];
  return letters.length > length ? `${letters.slice(0, length - 1).join("")}…` : text;
}

/** A name for each video's URL: its path, without a file name that says nothing. */
export function videoNames(urls) {
  const short = urls.map((url) =>
    decoded(
      url
        .replace(/^\w+:\/\/[^/]*/, "")
        .replace(USUAL_MANIFEST, "")
        .replace(/^\//, ""),
    ),
  );
  const isClear = (name) => name && short.indexOf(name) === short.lastIndexOf(name);
  return new Map(urls.map((url, index) => [url, isClear(short[index]) ? short[index] : url]));
}

function decoded(path) {
  try {
    return decodeURI(path);
  } catch {
    return path;
  }
}
