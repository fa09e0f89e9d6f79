"""What the Python API, `--option` and `--capture` refuse before a testbed starts."""

import io
import os
from pathlib import Path

import pytest

from hubcache import HubcacheError, InputError
from hubcache.cli._commands import demo
from hubcache.emulation import run
from hubcache.emulation.scenario.blueprint import Blueprint
from hubcache.emulation.scenario.scenario import scenario_of
from hubcache.emulation.testbed import capture, requirements, testbed
from hubcache.placement import Strategy
from hubcache.testbed import Testbed


class InMemory:
    class Mine(Strategy):
        pass


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("no-such",), "the built-in scenarios are"),
        (({"players": {"count": 1}},), "scenario: cluster: this key is required"),
        (("demo", "lur"), "unknown strategy 'lur'"),
        (("demo", "crcbp", {"replica": 2}), "'replica' is not an option of crcbp; did you mean"),
        (("demo", "crcbp", {"replicas": "many"}), "options of crcbp: replicas"),
        (("demo", InMemory.Mine), "put it in a file of its own"),
        (("demo", 3), "expected a name or a subclass"),
    ],
)
def test_bad_input_is_refused_before_the_start(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Testbed(*arguments)


def test_a_testbed_that_is_not_started_says_so():
    bed = Testbed("demo")
    bed.stop()
    for call in (bed.hosts, bed.status, bed.play, lambda: bed.run("u1", "true")):
        with pytest.raises(HubcacheError, match="not started"):
            call()
    with pytest.raises(HubcacheError, match="nothing has been played"):
        bed.wait()


@pytest.mark.parametrize("action", [Testbed.play, repr], ids=["played", "never played"])
def test_a_failure_in_the_controllers_status_is_raised_with_its_traceback(monkeypatch, action):
    failure = {"message": "observe() overfills r1", "traceback": "Traceback: mine.py", "count": 1}
    monkeypatch.setattr(testbed.Testbed, "__enter__", lambda bed: bed)
    monkeypatch.setattr(testbed.Testbed, "__exit__", lambda *_: None)
    monkeypatch.setattr(testbed.Testbed, "status", lambda _: {"strategy_failure": failure})
    monkeypatch.setattr(run, "LinkControl", lambda _: io.StringIO())
    with pytest.raises(HubcacheError, match="overfills r1\nTraceback"), Testbed("faults") as bed:
        action(bed)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"capture": ["r0-r1"]}, "--capture: give --output DIR"),
        ({"capture": ["r0-r11"], "output": Path("out")}, "did you mean 'r0-r1'"),
        ({"option": ["lur.seed=2"]}, "--option: 'lur.seed' is not an option"),
    ],
)
def test_the_command_refuses_it_too(monkeypatch, tmp_path, flags, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        demo.command(**flags)
    assert not list(tmp_path.iterdir())


def test_names_with_hyphens_and_parallel_links_can_be_captured():
    pairs = [("a", "a-b"), ("a", "b-c"), ("a-b", "c"), ("a", "a-b")]
    cluster = {
        "hub": "a",
        "backhaul": {"delay_ms": 1},
        "sites": [{"name": name} for name in ("a", "a-b", "b-c", "c")],
        "links": [
            {"from": a, "to": b, "delay_ms": 1, "from_port": 20 + n, "to_port": 20 + n}
            for n, (a, b) in enumerate(pairs)
        ],
    }
    blueprint = Blueprint(scenario_of({"cluster": cluster}, "scenario"))

    def points(where):
        return {point.name: point.interface for point in capture.capture_points(blueprint, where)}

    assert points("a-a-b") == {"a-a-b": "s0-p20", "a-a-b.2": "s0-p23"}
    assert points("a-b,c") == {"a-b-c": "s1-p22"}
    assert points("backhaul")["backhaul"] == points("a-backhaul")["a-backhaul"]
    with pytest.raises(InputError, match="could be a,b-c or a-b,c"):
        points("a-b-c")


def test_a_capture_needs_tcpdump_and_root(monkeypatch):
    monkeypatch.setattr(requirements, "kernel_refusal", lambda _: None)
    monkeypatch.setattr(requirements, "tap_obstacle", lambda: None)
    monkeypatch.setattr(requirements.Package, "installed", property(lambda p: p.name != "tcpdump"))
    with pytest.raises(HubcacheError, match="apt-get install tcpdump"):
        capture.require_capture()
    monkeypatch.setattr(requirements.Package, "installed", True)
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(HubcacheError, match="capturing needs root"):
        capture.require_capture()
