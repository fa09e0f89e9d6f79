"""One run of a scenario under one strategy, from cold caches to its figures."""

import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hubcache._errors import InputError
from hubcache.emulation.audience import Audience
from hubcache.emulation.cpu import CpuMeter
from hubcache.emulation.events import Script
from hubcache.emulation.link_control import LinkControl
from hubcache.emulation.results import event_figures, playback_figures, write_fetches
from hubcache.emulation.scenario.blueprint import Blueprint
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.testbed.sandbox import TimedOutError
from hubcache.emulation.testbed.testbed import CONTROLLER, ControllerDownError, Testbed
from hubcache.placement._model import Network
from hubcache.placement._registry import create_strategy

_TICK_S = 0.25
_SETTLE_S = 3

Say = Callable[[str], None]


def check_runnable(scenario: Scenario, strategies: Sequence[str], source: object) -> None:
    """Raise InputError now for what would otherwise stop a later run."""
    blueprint = Blueprint(scenario, source)
    for name in strategies:
        network = Network.of(blueprint.cluster(name, Path()))
        try:
            create_strategy(name, network, scenario.options_of(name))
        except InputError as error:
            raise InputError(f"{source}: {error}") from None


@contextmanager
def running(
    scenario: Scenario, strategy: str, port: int, say: Say, output: Path | None = None
) -> Iterator[Testbed]:
    """A testbed that `hubcache link` can reach. `output` gets its logs, even if the run fails."""
    say(f"{strategy}: starting {len(scenario.cluster.sites)} sites")
    with Testbed(scenario, strategy, port) as bed, closing(LinkControl(bed)):
        try:
            yield bed
        finally:
            if output:
                output.mkdir(parents=True, exist_ok=True)
                for path in (bed.cluster_file, *bed.directory.glob("logs/*.log")):
                    shutil.copy(path, output)


def measure(
    bed: Testbed, say: Say, advance: Callable[[int, int], None], output: Path | None = None
) -> dict[str, Any]:
    """Play the scenario's viewers and events. `advance` hears of the segments done and planned."""
    before = bed.counters()
    audience = Audience(bed)
    with closing(Script(bed, audience.epoch, say)) as script:
        time.sleep(max(audience.epoch - time.monotonic(), 0))
        cpu = CpuMeter(bed.sandbox.agent.ovs.forwarding_cpu_s)
        while not all([audience.finished(), script.finished()]):
            bed.check()
            cpu.sample()
            advance(sum(f.kind == "segment" for f in audience.fetches), audience.planned_segments)
            time.sleep(_TICK_S)
    duration_s = time.monotonic() - audience.epoch
    advance(audience.planned_segments, audience.planned_segments)
    if CONTROLLER in bed.services:
        # Fills that the last requests caused belong in the byte counts.
        with suppress(TimedOutError):
            bed.wait_for("settled", _SETTLE_S)
    if output:
        output.mkdir(parents=True, exist_ok=True)
        write_fetches(audience.fetches, output / "fetches.csv")
    return {
        **playback_figures(audience.fetches, audience.planned_segments),
        **asdict(bed.counters().since(before)),
        "duration_s": round(duration_s, 1),
        "events": [event_figures(outcome, audience.fetches) for outcome in script.results()],
        "cpu": cpu.summary(),
        "platform": bed.platform,
        **_final_state(bed),
    }


def _final_state(bed: Testbed) -> dict[str, Any]:
    try:
        videos = bed.api("/v1/placement")["videos"]
        switches = bed.api("/v1/flows?table=steer")["switches"]
    except ControllerDownError:
        return {"placement": {}, "rules": []}
    names = {f"{bed.origin_url}/{name}/manifest.mpd": name for name in bed.videos}
    placement = {
        names.get(entry["video"], entry["video"]): [
            site for site, held in entry["sites"].items() if held["units"]
        ]
        for entry in videos
    }
    rules = [{"site": site, **rule} for site, rules in switches.items() for rule in rules]
    return {"placement": placement, "rules": sorted(rules, key=lambda r: -(r["packets"] or 0))}
