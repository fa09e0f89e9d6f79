"""A real player in headless Chromium: `JOB PLAYER LIBRARY PROGRAM`.

This serves a page on the user's own loopback. The page asks for one view after another, plays
each from the origin's URL with the library, and posts what it sees. To add a player, give it a row
in `LIBRARIES` and an adapter of that name in `page`.
"""

import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from hubcache.emulation.hosts import records
from hubcache.emulation.hosts.job import Abr, Job, load
from hubcache.emulation.hosts.observer import Observer


class Library(NamedTuple):
    package: str
    """What `npm install` takes."""
    script: str
    """Its file in `node_modules`."""
    formats: tuple[str, ...]
    rules: tuple[Abr, ...] = ("fixed", "throughput")


LIBRARIES = {
    "dashjs": Library(
        "dashjs@5.3.0",
        "dashjs/dist/modern/umd/dash.mediaplayer.min.js",
        ("DASH",),
        ("fixed", "throughput", "bola"),
    ),
    "hlsjs": Library("hls.js@1.7.5", "hls.js/dist/hls.min.js", ("HLS",)),
    "shaka": Library(
        "shaka-player@5.2.12", "shaka-player/dist/shaka-player.compiled.js", ("DASH", "HLS")
    ),
}
PROGRAMS = ("chromium", "chromium-browser", "google-chrome")

_PAGE = Path(__file__).with_name("page")
_SILENCE_S = 90
_FLAGS = (
    "--headless",
    "--no-sandbox",  # Chromium's own sandbox refuses to run as root
    "--no-first-run",
    "--no-proxy-server",
    "--no-pings",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-default-apps",
    "--disable-extensions",
    "--disable-sync",
    "--disable-breakpad",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-timer-throttling",
    "--autoplay-policy=no-user-gesture-required",
    "--mute-audio",
    "--window-size=320,180",
    # Every view must cross the network, as the built-in player's do.
    f"--disk-cache-dir={os.devnull}",
    "--disk-cache-size=1",
)


class _Site(ThreadingHTTPServer):
    """The page's files, and the other end of its calls, which it makes one at a time."""

    def __init__(
        self, job: Job, player: str, library: Path, report: Callable[[records.Record], None]
    ) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.files = {
            "/": _PAGE / "index.html",
            "/page.js": _PAGE / "page.js",
            "/adapter.js": _PAGE / f"{player}.js",
            "/library.js": library,
        }
        self.done = threading.Event()
        self.failure: str | None = None
        self.heard_at = time.monotonic()
        """When the page last spoke, or is next due to."""
        self._job = job
        self._report = report
        self._programme = job.programme()
        self._observer: Observer | None = None

    def server_bind(self) -> None:
        # The base class would look its own name up, and a user's host has no resolver.
        self.socket.bind(self.server_address)
        self.server_port = self.socket.getsockname()[1]

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(error := sys.exception(), ConnectionError):
            self.failure = repr(error)
            self.done.set()

    def answer(self, call: str, body: Any) -> Any:
        self.heard_at = time.monotonic()
        if call == "/next":
            return self._next()
        if call == "/failure":
            self.failure = body
            self.done.set()
        elif self._observer:
            self._observer.hear(body)
        return None

    def _next(self) -> dict[str, Any] | None:
        job = self._job
        if (upcoming := next(self._programme, None)) is None:
            self.done.set()
            return None
        number, view, title = upcoming
        self._observer = Observer(job.user, number, view, title, self._report)
        self.heard_at = max(self.heard_at, job.epoch + view.at_s)
        return {
            "epoch_ms": (time.time() - time.monotonic() + job.epoch) * 1000,
            "at_s": view.at_s,
            "url": job.origin.rstrip("/") + title.manifest.path,
            "spans": [
                (start_s, None if end_s == math.inf else end_s) for start_s, end_s in view.spans
            ],
            "abr": job.abr,
            "buffer_s": job.buffer_s,
            "fixed_kbps": title.ladder[title.reference].bitrate_kbps,
            "fixed_rung": title.reference,
            "query": job.query,
            "cmcd": job.cmcd,
        }


class _Handler(BaseHTTPRequestHandler):
    server: _Site

    def do_GET(self) -> None:
        if path := self.server.files.get(self.path):
            self._reply(
                path.read_bytes(), "text/javascript" if path.suffix == ".js" else "text/html"
            )
        else:
            self.send_error(404)

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._reply(json.dumps(self.server.answer(self.path, body)).encode(), "application/json")

    def _reply(self, body: bytes, kind: str) -> None:
        self.send_response(200)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass


def play(
    job: Job, player: str, library: Path, program: str, report: Callable[[records.Record], None]
) -> str | None:
    """Play the job's views. Returns what went wrong with the browser itself, if anything did."""
    with (
        _Site(job, player, library, report) as site,
        tempfile.TemporaryDirectory(dir=job.titles.parent, ignore_cleanup_errors=True) as home,
    ):
        threading.Thread(target=site.serve_forever, daemon=True).start()
        reachable = f"MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE {urlsplit(job.origin).hostname}"
        own = [f"--user-data-dir={home}", f"--host-resolver-rules={reachable}"]
        if job.key_pin:  # Chromium takes an authority only through a database that NSS writes
            own.append(f"--ignore-certificate-errors-spki-list={job.key_pin}")
        places = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"), home)
        browser = subprocess.Popen(
            [program, *_FLAGS, *own, f"http://127.0.0.1:{site.server_port}/"],
            stdout=subprocess.DEVNULL,
            env=os.environ | places,
            process_group=0,
        )
        try:
            while not site.done.wait(0.2):
                if (status := browser.poll()) is not None:
                    return f"{program} ended with status {status}"
                if time.monotonic() - site.heard_at > _SILENCE_S:
                    return f"the page has said nothing for {_SILENCE_S} s"
            return site.failure
        finally:
            if browser.poll() is None:
                os.killpg(browser.pid, signal.SIGKILL)
                browser.wait()
            site.shutdown()


if __name__ == "__main__":
    job_path, player, library, program = sys.argv[1:]
    sys.exit(play(load(Path(job_path)), player, Path(library), program, records.write))
