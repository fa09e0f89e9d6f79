"""A player process in each user host, and what they have fetched so far."""

import json
import time

from hubcache._errors import HubcacheError
from hubcache.emulation.hosts.records import Fetch, Played
from hubcache.emulation.scenario.media import MANIFEST
from hubcache.emulation.scenario.schedule import Viewer, viewers
from hubcache.emulation.testbed.sandbox import Process, python_module
from hubcache.emulation.testbed.testbed import Testbed

# Time for the interpreters to start, so that the first requests go out on schedule.
_LEAD_S = 0.3
_LEAD_PER_PLAYER_S = 0.04


class Audience:
    """Starts the scenario's players. Endless ones repeat their views."""

    def __init__(self, bed: Testbed, endless: bool = False) -> None:
        self._bed = bed
        everyone = viewers(bed.scenario)
        self.epoch = time.monotonic() + _LEAD_S + _LEAD_PER_PLAYER_S * len(everyone)
        self.fetches: list[Fetch] = []
        self.played: list[Played] = []
        self.planned_segments = bed.scenario.catalogue.segments * sum(
            len(v.views) for v in everyone
        )
        self.missed_segments = 0
        self._playing = {viewer.name: self._start(viewer, endless) for viewer in everyone}
        self._offsets = dict.fromkeys(self._playing, 0)

    def finished(self) -> bool:
        """Bring `fetches` up to date, and say whether every player is done."""
        statuses = self._bed.sandbox.poll(self._playing.values())
        for (user, process), status in zip(list(self._playing.items()), statuses, strict=True):
            with process.stdout.open("rb") as records:
                records.seek(self._offsets[user])
                whole = records.read().rpartition(b"\n")
            self._offsets[user] += len(whole[0]) + len(whole[1])
            for record in map(json.loads, whole[0].splitlines()):
                if "view" in record:
                    self.played.append(Played(**record))
                    continue
                self.fetches.append(fetch := Fetch(**record))
                lost = {"segment": 1, "manifest": self._bed.scenario.catalogue.segments}
                if fetch.outcome == "failed":
                    self.missed_segments += lost.get(fetch.kind, 0)
            if status:
                errors = process.stderr.read_text()
                raise HubcacheError(f"the player {user} ended with status {status}\n{errors}")
            if status == 0:
                del self._playing[user]
        return not self._playing

    def _start(self, viewer: Viewer, endless: bool) -> Process:
        bed = self._bed
        videos = (bed.videos[name] for name in {view.video for view in viewer.views})
        job = {
            "user": viewer.name,
            "origin": bed.origin_url,
            "digests": {f"/{v.name}/{file}": d for v in videos for file, d in v.digests.items()},
            "buffer_s": viewer.buffer_s,
            "epoch": self.epoch,
            "views": [(view.at_s, f"/{view.video}/{MANIFEST}") for view in viewer.views],
            "period_s": len(viewer.views) * bed.scenario.catalogue.duration_s if endless else 0,
        }
        path = bed.directory / f"{viewer.name}.json"
        path.write_text(json.dumps(job))
        argv = python_module("hubcache.emulation.hosts.player", path)
        return bed.sandbox.spawn(viewer.name, argv)
