"""One run of a scenario under one strategy, from cold caches to its figures."""

import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hubcache._errors import InputError
from hubcache.emulation.audience import Audience
from hubcache.emulation.cpu import CpuMeter
from hubcache.emulation.events import Script
from hubcache.emulation.hosts.records import Fetch, Played
from hubcache.emulation.link_control import LinkControl
from hubcache.emulation.radios import Radios
from hubcache.emulation.results import (
    audience_figures,
    event_figures,
    viewer_timelines,
    write_records,
)
from hubcache.emulation.scenario.blueprint import Blueprint
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.scenario.schedule import segment_requests
from hubcache.emulation.testbed.capture import CapturePoint, capturing, make_directory
from hubcache.emulation.testbed.sandbox import TimedOutError
from hubcache.emulation.testbed.testbed import CONTROLLER, ControllerDownError, Testbed
from hubcache.evaluation.replay.options import share_options
from hubcache.placement._choice import StrategyChoice
from hubcache.placement._model import Network
from hubcache.placement._registry import create_strategy, strategy_type

_TICK_S = 0.25
_SETTLE_S = 3
# Asking costs the controller some of the CPU that is being measured.
_STRATEGY_CHECK_S = 2

Say = Callable[[str], None]


def with_strategies(
    scenario: Scenario,
    strategies: Sequence[str],
    options: Mapping[str, Any],
    source: object,
    options_source: str,
) -> Scenario:
    """The scenario with just these strategies, and `options` on top of their own."""
    choices: dict[str, StrategyChoice] = {}
    for choice in map(scenario.choice, strategies):
        if choices.setdefault(choice.label, choice) != choice:
            raise InputError(f"two runs would both be saved as {choice.label!r}; label them apart")
        try:
            strategy_type(choice.name)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    shared = share_options(options, list(choices.values()), options_source)
    listed = (
        c.model_copy(update={"options": c.options | shared[c.label]}) for c in choices.values()
    )
    return scenario.model_copy(update={"strategies": tuple(listed)})


def check_runnable(scenario: Scenario, strategies: Sequence[str], source: object) -> None:
    """Raise InputError now for what would otherwise stop a later run."""
    blueprint = Blueprint(scenario, source)
    requests = segment_requests(scenario) if scenario.warmup_s else []
    if requests and scenario.warmup_s > requests[-1].at_s:
        raise InputError(
            f"{source}: warmup_s: {scenario.warmup_s:g} s leaves nothing to measure, "
            f"since the last request is due at {requests[-1].at_s:g} s"
        )
    for name in strategies:
        network = Network.of(blueprint.cluster(name, Path()))
        try:
            create_strategy(scenario.choice(name).name, network, scenario.options_of(name))
        except InputError as error:
            raise InputError(f"{source}: {error}") from None


@contextmanager
def running(
    scenario: Scenario,
    strategy: str,
    port: int,
    say: Say,
    output: Path | None = None,
    captures: Sequence[CapturePoint] = (),
) -> Iterator[Testbed]:
    """A testbed that `hubcache link` can reach. `output` gets its logs and `captures`, even if
    the run fails."""
    if output:
        make_directory(output)
    say(f"{scenario.choice(strategy).label}: starting {len(scenario.cluster.sites)} sites")
    with Testbed(scenario, strategy, port) as bed, closing(LinkControl(bed)), ExitStack() as stack:
        try:
            if output:
                stack.enter_context(capturing(bed, captures, output, say))
            yield bed
        finally:
            if output:
                output.mkdir(parents=True, exist_ok=True)
                for path in (bed.cluster_file, *bed.directory.glob("logs/*.log")):
                    shutil.copy(path, output)


def measure(
    bed: Testbed, say: Say, advance: Callable[[int, int], None], output: Path | None = None
) -> dict[str, Any]:
    """Play the scenario's viewers and events. `advance` hears of the segments done and planned.

    Raises HubcacheError, with the traceback, if the strategy raises or overfills a cache.
    """
    return play(bed, say, advance, output)[0]


def play(
    bed: Testbed, say: Say, advance: Callable[[int, int], None], output: Path | None
) -> tuple[dict[str, Any], Audience]:
    """The figures of `measure`, and the records behind them."""
    for name in ("fetches.csv", "played.csv"):
        if output:  # an earlier run's must not pass for those of one that fails
            (output / name).unlink(missing_ok=True)
    bed.check_strategy()
    checked_at = time.monotonic()
    warmup_s = bed.scenario.warmup_s
    before = bed.counters()
    audience = Audience(bed)
    with (
        closing(audience),
        closing(Radios(bed, audience.epoch)) as radios,
        closing(Script(bed, audience.epoch, say)) as script,
    ):

        def playing() -> bool:
            nonlocal checked_at
            bed.check()
            if time.monotonic() > checked_at + _STRATEGY_CHECK_S:
                bed.check_strategy()
                checked_at = time.monotonic()
            radios.check()
            done = sum(fetch.kind == "segment" for fetch in audience.fetches)
            advance(min(done, audience.planned_segments), audience.planned_segments)
            return not all([audience.finished(), script.finished()])

        while (left_s := audience.epoch + warmup_s - time.monotonic()) > 0:
            if not playing():
                raise InputError(f"warmup_s: the run ended within its warm-up of {warmup_s:g} s")
            time.sleep(min(left_s, _TICK_S))
        if warmup_s:
            before = bed.counters()
        cpu = CpuMeter(bed.sandbox.agent.ovs.forwarding_cpu_s)
        while playing():
            cpu.sample()
            time.sleep(_TICK_S)
    duration_s = time.monotonic() - audience.epoch - warmup_s
    advance(audience.planned_segments, audience.planned_segments)
    if CONTROLLER in bed.services:
        # Fills that the last requests caused belong in the byte counts.
        with suppress(TimedOutError):
            bed.wait_for("settled", _SETTLE_S)
    bed.check_strategy()
    if output:
        output.mkdir(parents=True, exist_ok=True)
        write_records(Fetch, audience.fetches, output / "fetches.csv")
        write_records(Played, audience.played, output / "played.csv")
    events = script.results()
    figures = {
        **audience_figures(bed.scenario, audience.fetches, audience.played, audience.missed),
        **asdict(bed.counters().since(before)),
        "warmup_s": warmup_s,
        "duration_s": round(duration_s, 1),
        "events": [event_figures(e, audience.fetches) for e in events if e.event.at_s >= warmup_s],
        "timeline": _timeline(bed.scenario, audience, radios),
        "cpu": cpu.summary(),
        "platform": bed.platform,
        **_final_state(bed),
    }
    return figures, audience


def _timeline(scenario: Scenario, audience: Audience, radios: Radios) -> dict[str, Any]:
    timeline = radios.timeline()
    scripted = [
        {"user": event.user, "at_s": event.at_s, "site": event.site}
        for event in scenario.events
        if event.action == "handover"
    ]
    return {
        **timeline,
        "handovers": sorted([*timeline["handovers"], *scripted], key=lambda move: move["at_s"]),
        "viewers": viewer_timelines(
            scenario.user_names, audience.played, audience.missed, scenario.catalogue.segment_s
        ),
    }


def _final_state(bed: Testbed) -> dict[str, Any]:
    try:
        videos = bed.api("/v1/placement")["videos"]
        switches = bed.api("/v1/flows?table=steer")["switches"]
    except ControllerDownError:
        return {"placement": {}, "rules": []}
    placement: dict[str, list[str]] = {}
    for entry in videos:
        # In HLS the controller may know one video by several playlists.
        folder = entry["video"].removeprefix(f"{bed.origin_url}/").partition("/")[0]
        sites = placement.setdefault(folder if folder in bed.videos else entry["video"], [])
        sites += [s for s, held in entry["sites"].items() if held["units"] and s not in sites]
    rules = [{"site": site, **rule} for site, rules in switches.items() for rule in rules]
    return {"placement": placement, "rules": sorted(rules, key=lambda r: -(r["packets"] or 0))}
