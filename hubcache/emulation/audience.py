"""A player process in each user host, and what they have reported so far."""

import base64
import hashlib
import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from hubcache._errors import HubcacheError
from hubcache.emulation.hosts import records
from hubcache.emulation.hosts.browser import LIBRARIES, PROGRAMS
from hubcache.emulation.hosts.job import Job, save
from hubcache.emulation.hosts.records import Fetch, Missed, Played
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.scenario.schedule import Viewer, segment_requests, viewers
from hubcache.emulation.scenario.titles import read_title
from hubcache.emulation.testbed.sandbox import Process, python_module
from hubcache.emulation.testbed.testbed import Testbed

# Time for the players to start, so that the first requests go out on schedule.
_LEAD_S = 0.3
_LEAD_PER_PLAYER_S = 0.04
_LEAD_PER_BROWSER_S = 3


def check_players(scenario: Scenario, say: Callable[[str], None]) -> None:
    """Before a testbed starts: raise for a player that is not installed, and pass on any notes."""
    viewers(scenario, say)
    for player in {group.player for group in scenario.players} & set(LIBRARIES):
        find_browser(player)


def find_browser(player: str) -> tuple[Path, str]:
    """The player's script, from where Node would find it or from a checkout, and Chromium."""
    library = LIBRARIES[player]
    homes = (Path.cwd(), *Path.cwd().parents, Path(__file__).parents[2])
    listed = filter(None, os.environ.get("NODE_PATH", "").split(os.pathsep))
    folders = (*map(Path, listed), *(home / "node_modules" for home in homes))
    script = next((path for f in folders if (path := f / library.script).is_file()), None)
    program = next(filter(None, map(shutil.which, PROGRAMS)), None)
    if script and program:
        return script.absolute(), program
    steps = [] if program else ["`apt-get install chromium`"]
    steps += [] if script else [f"`npm install {library.package}` in this directory"]
    raise HubcacheError(f"the player {player} is not installed; run {' and '.join(steps)}")


class Audience:
    """Starts the scenario's players. Endless ones repeat their views."""

    def __init__(self, bed: Testbed, endless: bool = False) -> None:
        self._bed = bed
        self.fetches: list[Fetch] = []
        self.played: list[Played] = []
        self.missed: list[Missed] = []
        self.planned_segments = len(segment_requests(bed.scenario))
        """An estimate, since a slow player gets less far ahead before its viewer leaves."""
        everyone = [viewer for viewer in viewers(bed.scenario) if viewer.views]
        self._titles = bed.directory / "titles"
        self._titles.mkdir(exist_ok=True)
        for name in {view.video for viewer in everyone for view in viewer.views}:
            title = read_title(bed.videos[name], bed.scenario.catalogue.reference)
            save(title, self._titles / name)
        browsers = sum(viewer.group.player in LIBRARIES for viewer in everyone)
        lead_s = _LEAD_S + _LEAD_PER_PLAYER_S * len(everyone) + _LEAD_PER_BROWSER_S * browsers
        self.epoch = time.monotonic() + lead_s
        self._playing = {viewer.name: self._start(viewer, endless) for viewer in everyone}
        self._offsets = dict.fromkeys(self._playing, 0)

    def finished(self) -> bool:
        """Bring the records up to date, and say whether every player is done."""
        statuses = self._bed.sandbox.poll(self._playing.values())
        for (user, process), status in zip(list(self._playing.items()), statuses, strict=True):
            with process.stdout.open("rb") as output:
                output.seek(self._offsets[user])
                whole = output.read().rpartition(b"\n")
            self._offsets[user] += len(whole[0]) + len(whole[1])
            for record in map(records.read, whole[0].splitlines()):
                self._keep(record)
            if status:
                errors = process.stderr.read_text(errors="replace")[-2000:]
                raise HubcacheError(f"the player {user} ended with status {status}\n{errors}")
            if status == 0:
                del self._playing[user]
        return not self._playing

    def stop(self) -> None:
        """End the players, wherever they are."""
        self.finished()
        self.close()

    def close(self) -> None:
        """The same without their last records, so that a failed run leaves none playing."""
        while self._playing:
            self._playing.popitem()[1].kill()

    def _keep(self, record: records.Record) -> None:
        if isinstance(record, Fetch):
            self.fetches.append(record)
        elif isinstance(record, Played):
            self.played.append(record)
        else:
            self.missed.append(record)

    def _start(self, viewer: Viewer, endless: bool) -> Process:
        bed, group = self._bed, viewer.group
        job = Job(
            viewer.name,
            bed.origin_url,
            self.epoch,
            group.abr,
            group.buffer_limit_s,
            viewer.views,
            self._titles,
            viewer.period_s if endless else 0,
            group.query,
            group.cmcd,
            bed.ca_file,
            _key_pin(cert_file) if (cert_file := bed.cluster.origins[0].cert_file) else None,
        )
        save(job, path := bed.directory / f"{viewer.name}.job")
        if group.player in LIBRARIES:
            browser = (group.player, *find_browser(group.player))
            argv = python_module("hubcache.emulation.hosts.browser", path, *browser)
        else:
            argv = python_module("hubcache.emulation.hosts.player", path)
        return bed.sandbox.spawn(viewer.name, argv)


def _key_pin(cert_file: Path) -> str:
    key = x509.load_pem_x509_certificate(cert_file.read_bytes()).public_key()
    encoded = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return base64.b64encode(hashlib.sha256(encoded).digest()).decode()
