"""Views that start when a request trace says, with its titles mapped onto the catalogue."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, NamedTuple

from pydantic import Field

from hubcache._documents import LocalPath
from hubcache._errors import InputError
from hubcache.evaluation.traces.keys import TraceKeys, in_keys
from hubcache.evaluation.traces.reader import Trace
from hubcache.topologies import Cluster

MAX_VIEWS = 100_000


class Arrival(NamedTuple):
    at_s: float
    site: str
    video: str


class Arrivals(TraceKeys):
    """A trace such as `hubcache replay` reads, in which each row starts one view."""

    trace: LocalPath
    speedup: Annotated[float, Field(gt=0, le=1e9)] = 1
    """The trace's times are divided by this. Videos still play at their own pace."""
    duration_s: Annotated[float, Field(gt=0)] | None = None
    """Only the views that start within this long, after the speed-up. Default: all."""

    def read(
        self, cluster: Cluster, sites: Sequence[str], videos: Sequence[str], seed: int
    ) -> tuple[list[Arrival], list[str]]:
        """The arrivals at `sites` or else anywhere, and notes for the user. Raises InputError."""
        how = self.how
        trace = Trace.for_cluster(self.trace, cluster, how, seed)
        if sites:
            trace = Trace(self.trace, tuple(sites), how, seed, None, trace.ignore_query)
        until_s = (self.duration_s or float("inf")) * self.speedup
        try:
            reading = trace.read()
            wanted = itertools.takewhile(lambda row: row[0] < until_s, reading)
            rows = list(itertools.islice(wanted, MAX_VIEWS + 1))
        except InputError as error:
            raise InputError(in_keys(str(error))) from None
        if len(rows) > MAX_VIEWS:
            raise InputError(
                f"{self.trace}: it has over {MAX_VIEWS:,} views; take its start with `duration_s`"
            )
        titles = [title for title, _ in Counter(row[2] for row in rows).most_common()]
        # Sizes come from the catalogue, so a trace without them lacks nothing.
        notes = [
            in_keys(note) for note in reading.summary()["notes"] if "without a size" not in note
        ]
        if len(titles) > len(videos):
            notes.append(
                f"Its {len(titles):,} titles share {len(videos):,} videos, which raises hit ratios."
            )
        known = set(titles) <= set(videos)
        video_of = dict(zip(titles, titles if known else itertools.cycle(videos), strict=False))
        arrivals = [
            Arrival(at_s / self.speedup, trace.sites[site], video_of[title])
            for at_s, site, title, _ in rows
        ]
        return arrivals, [f"{self.trace.name}: {note}" for note in notes]
