"""A DASH player without a picture, which knows only the origin's URL.

It takes the path of a job in JSON, and prints a line of JSON for each file that it fetches. A
testbed runs dozens of players, so this module needs only the standard library.
"""

import hashlib
import http.client
import itertools
import json
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Literal
from urllib.parse import urljoin, urlsplit
from xml.etree import ElementTree

from hubcache.emulation.hosts.records import Fetch, Played

RETRY_PAUSES_S = (0.0, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0, 2.0, 2.0)
READ_TIMEOUT_S = 5.0


@dataclass(frozen=True)
class Playlist:
    init: str
    segments: list[str]
    segment_s: float
    bitrate_kbps: float


def read_manifest(path: str, text: bytes) -> Playlist:
    """The files of a manifest with one numbered template and a timeline, like the catalogue's."""
    root = ElementTree.fromstring(text)
    template = next(root.iterfind(".//{*}SegmentTemplate")).attrib
    runs = [run.attrib for run in root.iterfind(".//{*}S")]
    segment_s = int(runs[0]["d"]) / int(template["timescale"])
    first = int(template["startNumber"])
    numbers = range(first, first + sum(1 + int(run.get("r", 0)) for run in runs))
    names = (template["media"].replace("$Number$", str(number)) for number in numbers)
    segments = [urljoin(path, name) for name in names]
    kbps = int(next(root.iterfind(".//{*}Representation")).attrib["bandwidth"]) / 1000
    return Playlist(urljoin(path, template["initialization"]), segments, segment_s, kbps)


class Player:
    """`digests` gives each path's SHA-256. Times count from `epoch`, on the monotonic clock."""

    def __init__(
        self,
        user: str,
        origin: str,
        digests: Mapping[str, str],
        buffer_s: float,
        epoch: float,
        report: Callable[[Fetch | Played], None],
    ) -> None:
        self._user = user
        self._digests = digests
        self._buffer_s = buffer_s
        self._epoch = epoch
        self._report = report
        self._views = itertools.count()
        self._server = http.client.HTTPConnection(urlsplit(origin).netloc, timeout=READ_TIMEOUT_S)

    def watch(self, manifest: str, at_s: float) -> None:
        """Play one video from `at_s`, and return once its last segment is in the buffer."""
        self._sleep_until(at_s)
        view, video, began_s = next(self._views), manifest.split("/")[1], self._now_s()
        fetch, text = self._fetch(manifest, "manifest")
        self._report(fetch)
        if fetch.outcome != "ok":
            return
        playlist = read_manifest(manifest, text)
        self._report(self._fetch(playlist.init, "init")[0])
        room_s = max(self._buffer_s - playlist.segment_s, 0)
        runs_dry_s: float | None = None
        for path in playlist.segments:
            if runs_dry_s is not None:
                self._sleep_until(runs_dry_s - room_s)
            fetch, _ = self._fetch(path, "segment")
            now_s = self._now_s()
            plays_s = max(now_s, runs_dry_s or 0)
            played = Played(
                self._user, view, video, plays_s, playlist.segment_s, playlist.bitrate_kbps
            )
            if runs_dry_s is None:
                runs_dry_s = now_s
                played = replace(played, waited_s=now_s - began_s, wait="start")
            else:
                played = replace(played, waited_s=plays_s - runs_dry_s)
            if fetch.outcome != "failed":
                self._report(played)
            self._report(replace(fetch, stall_s=max(now_s - runs_dry_s, 0.0)))
            runs_dry_s = max(runs_dry_s, now_s) + playlist.segment_s
        self._server.close()

    def _fetch(
        self, path: str, kind: Literal["manifest", "init", "segment"]
    ) -> tuple[Fetch, bytes]:
        fetch = Fetch(self._user, path, kind, self._now_s(), "failed")
        body = b""
        for pause_s in (*RETRY_PAUSES_S, None):
            try:
                body, source = self._get(path)
            except (OSError, http.client.HTTPException) as error:
                self._server.close()
                fetch = replace(fetch, error=f"{type(error).__name__}: {error}")
                if pause_s is not None:
                    time.sleep(pause_s)
                    fetch = replace(fetch, retries=fetch.retries + 1)
            else:
                fetch = replace(fetch, outcome="ok", size_bytes=len(body), source=source)
                break
        fetch = replace(fetch, fetch_ms=(self._now_s() - fetch.at_s) * 1000)
        if fetch.outcome == "ok" and hashlib.sha256(body).hexdigest() != self._digests.get(path):
            fetch = replace(fetch, outcome="corrupt")
        return fetch, body

    def _get(self, path: str) -> tuple[bytes, str | None]:
        self._server.request("GET", path)
        response = self._server.getresponse()
        body = response.read()
        if response.status != 200:
            raise http.client.HTTPException(f"status {response.status}")
        return body, response.getheader("Hubcache-Source", "").partition(";")[0] or None

    def _now_s(self) -> float:
        return time.monotonic() - self._epoch

    def _sleep_until(self, at_s: float) -> None:
        time.sleep(max(at_s - self._now_s(), 0))


def main(job_path: str) -> None:
    job = json.loads(Path(job_path).read_bytes())
    player = Player(
        job["user"],
        job["origin"],
        job["digests"],
        job["buffer_s"],
        job["epoch"],
        lambda record: print(json.dumps(asdict(record)), flush=True),
    )
    # With a period, the views repeat without end.
    period_s = job["period_s"]
    for lap in itertools.count() if period_s else [0]:
        for at_s, manifest in job["views"]:
            player.watch(manifest, at_s + lap * period_s)


if __name__ == "__main__":
    main(sys.argv[1])
