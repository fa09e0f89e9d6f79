"""`hubcache.testbed` as a notebook uses it: cell by cell, inside a running event loop."""

import asyncio
import os
import runpy
import signal
import threading
from dataclasses import asdict
from pathlib import Path

import pytest

from hubcache import HubcacheError, InputError
from hubcache.emulation.testbed.sandbox import wait_until
from hubcache.testbed import Testbed
from tests.testbed.helpers import packets

EXAMPLE = Path(__file__).parents[2] / "examples" / "testbed_api.py"


def in_a_cell(function, *arguments, **keywords):
    async def cell():
        return function(*arguments, **keywords)

    loop = asyncio.new_event_loop()  # unlike asyncio.run, this leaves Ctrl-C alone
    try:
        return loop.run_until_complete(cell())
    finally:
        loop.close()


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The example's variables. Its testbed is left running, for the other tests to share."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("example"))
        patch.setattr(Testbed, "__exit__", lambda *_: None)
        names = in_a_cell(runpy.run_path, str(EXAMPLE))
    with names["bed"]:
        yield names


@pytest.fixture
def bed(example):
    return example["bed"]


def test_the_results_are_flat_rows_that_agree_with_each_other(example):
    results = example["results"]
    for name in ("rows", "fetches", "played", "viewers", "links"):
        rows = asdict(results)[name]
        assert {row["strategy"] for row in rows} == {"lru"}
        assert {tuple(row) for row in rows} == {tuple(rows[0])}
        assert all(isinstance(v, str | int | float | None) for row in rows for v in row.values())
    figures = results.figures
    assert (figures["segments"], figures["failed"], len(results.played)) == (6, 0, 6)
    assert [viewer["user"] for viewer in results.viewers] == ["u1", "u2"]
    assert sum(row["size_bytes"] for row in results.fetches) == figures["delivered_bytes"]
    assert sum(row["bytes"] for row in results.links) == figures["radio_bytes"]


def test_a_capture_holds_both_directions_in_whole_frames(example):
    [file] = example["capture"].files
    assert file.name == "r0-r1.pcap"
    # The source address names the sender by its place in the cluster file.
    for sender in (0, 1):
        assert packets(file, f"tcp and ether[6:2] = 0x0a00 and ether[8:2] = {sender}")
    assert len(packets(file, "greater 1400")) > 20


def test_the_controller_learns_of_a_move_a_fade_a_failure_and_the_repair(bed):
    def links():
        found = (k for k in bed.status()["links"] if "r1" in (k["from"], k["to"]))
        return {(link["up"], link["rate_mbps"]) for link in found}

    [moved] = (host for host in bed.hosts() if host["name"] == "u2")
    assert (moved["role"], moved["site"]) == ("user", "r2")
    assert (moved["address"], "r2") in [(u["address"], u["site"]) for u in bed.status()["users"]]
    wait_until(lambda: links() == {(True, 2)}, "the fade", 30)
    bed.fail_link("r1", "r0")
    wait_until(lambda: not any(up for up, _ in links()), "the failure", 30)
    bed.restore_link("r0", "r1")
    wait_until(lambda: links() == {(True, 20)}, "the repair", 30)


def test_a_command_runs_in_its_host_and_gives_its_status_and_output(bed):
    for host in bed.hosts():
        assert (host["address"] or "r1-p") in bed.run(host["name"], ["ip", "address"]).stdout
    done = in_a_cell(bed.run, "u1", "echo out; echo err >&2; exit 3")
    assert (done.status, done.stdout, done.stderr, done.timed_out) == (3, "out\n", "err\n", False)
    assert bed.run("u1", ["echo", "$HOME; a"]).stdout == "$HOME; a\n"
    assert bed.run("origin", ["no-such-program"]).status == 127


def test_a_time_limit_or_ctrl_c_ends_a_command_with_its_children(bed, tmp_path):
    def interrupt():
        wait_until((tmp_path / "began").exists, "the command", 30)
        os.kill(os.getpid(), signal.SIGINT)

    assert bed.run("u1", "sleep 987 & sleep 987", timeout_s=0.2).timed_out
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            bed.run("u1", f"sleep 987 & sleep 0.1; touch {tmp_path}/began; wait")
    finally:
        signal.signal(signal.SIGINT, before)
    wait_until(lambda: "sleep 987" not in bed.run("u1", "ps ax").stdout, "them to end", 30)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (("run", "u11", "true"), "unknown host 'u11'; did you mean 'u1'"),
        (("run", "u1", []), "the command is empty"),
        (("run", "u1", "true", 0), "timeout_s: should be a number above 0"),
        (("fail_link", "r0", "r9"), "unknown site 'r9'"),
        (("restore_link", "r1", "r2"), "no link joins r1 and r2"),
        (("fade_link", "r0", "r1", 0), "rate_mbps: should be a number above 0"),
        (("move_user", "origin", "r1"), "unknown user 'origin'; the users are u1, u2"),
        (("move_user", "u1", "r9"), "unknown site 'r9'"),
        (("capture", "r1-r2"), "there is no link or host 'r1-r2'"),
        (("capture", "r0-r1"), "a capture needs a directory"),
    ],
)
def test_a_mistake_is_named(bed, call, cause):
    with pytest.raises(InputError, match=cause):
        getattr(bed, call[0])(*call[1:])


def test_stopping_ends_the_viewers_and_completes_the_captures(bed, tmp_path):
    with pytest.raises(HubcacheError, match="running already"):
        bed.start()
    capture = bed.capture("u1", tmp_path)
    with pytest.raises(InputError, match="another capture is writing it"):
        bed.capture("u1", tmp_path)
    assert bed.run("u1", f"curl -sSI --noproxy '*' {bed.origin_url}/v0/init.mp4").status == 0
    in_a_cell(bed.start_playing)
    in_a_cell(bed.stop)
    with pytest.raises(HubcacheError, match="stopped before its viewers had finished"):
        bed.wait()
    with pytest.raises(HubcacheError, match="not started"):
        bed.hosts()
    assert any("HEAD /v0/init.mp4" in line for line in packets(capture.files[0]))
