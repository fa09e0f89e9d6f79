"""The built-in player on a link that exists only as arithmetic."""

import itertools
import math

from hubcache.emulation.hosts.client import InterruptedFetchError
from hubcache.emulation.hosts.job import File, Job, Piece, Span, Title, Track, View, save
from hubcache.emulation.hosts.player import play
from hubcache.emulation.hosts.records import Fetch, Missed, Played


class Link:
    """Stands in for the player's client. `periods` are (seconds, kbit/s), and repeat."""

    def __init__(self, periods, sizes_bits, latency_s, lost):
        self.periods, self.sizes_bits, self.latency_s = periods, sizes_bits, latency_s
        self.lost = lost
        self.time_s = 0

    def now_s(self):
        return self.time_s

    def sleep_until(self, at_s):
        self.time_s = max(self.time_s, at_s)

    def close(self):
        pass

    def fetch(self, title, file, kind, until_s=math.inf):
        began_s, bits = self.time_s, self.sizes_bits.get(file.path, 0)
        head_s = now_s = began_s + (self.latency_s if bits else 0)
        left, ends_s = bits, 0
        for duration_s, kbps in itertools.cycle(self.periods):
            ends_s += duration_s
            if ends_s > now_s:
                if (carried := (ends_s - now_s) * kbps * 1000) > left:
                    now_s += left / kbps / 1000
                    break
                left, now_s = left - carried, ends_s
        self.time_s = min(now_s, until_s)
        if now_s > until_s:
            raise InterruptedFetchError
        outcome = "failed" if file.path in self.lost else "ok"
        fetch = Fetch("u1", file.path, kind, began_s, outcome, (now_s - began_s) * 1000, bits // 8)
        return fetch, now_s - head_s


def even_movie(ladder_kbps=(100,), segments=10, segment_s=1):
    sizes = [[kbps * 1000 * segment_s for kbps in ladder_kbps]] * segments
    return {
        "segment_duration_ms": 1000 * segment_s,
        "bitrates_kbps": ladder_kbps,
        "segment_sizes_bits": sizes,
    }


def watch(directory, movie, periods, abr="fixed", buffer_s=4, spans=None, latency_s=0, lost=()):
    """The fetches of segments, what was played and what was missed. Paths are /RUNG/SEGMENT."""
    segment_s, rows = movie["segment_duration_ms"] / 1000, movie["segment_sizes_bits"]
    sizes = {f"/{r}/{n}": bits for n, row in enumerate(rows) for r, bits in enumerate(row)}
    ladder = tuple(
        Track(
            kbps,
            tuple(
                Piece(File(f"/{rung}/{n}"), n * segment_s, (n + 1) * segment_s)
                for n in range(len(rows))
            ),
        )
        for rung, kbps in enumerate(movie["bitrates_kbps"])
    )
    save(Title("v0", File("/manifest"), ladder, 0, None, directory, {}), directory / "v0")
    view = View(0, "v0", tuple(Span(*span) for span in spans or [()]))
    heard = []
    job = Job("u1", "", 0, abr, buffer_s, (view,), directory)
    play(job, Link(periods, sizes, latency_s, lost), heard.append)
    fetches, played, missed = ([r for r in heard if type(r) is t] for t in (Fetch, Played, Missed))
    return [fetch for fetch in fetches if fetch.kind == "segment"], played, missed
