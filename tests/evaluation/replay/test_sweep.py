"""Sweeps, and the commands `replay` and `trace generate`."""

import csv
import math
import shutil

import pytest

from hubcache import InputError
from hubcache.evaluation.replay.sweep import sweep
from hubcache.evaluation.replay.sweep_plan import Comparison
from hubcache.evaluation.replay.sweep_results import means_of, notes_on
from hubcache.evaluation.traces.reader import Trace
from hubcache.evaluation.traces.workload import Workload
from hubcache.experiments import replay
from hubcache.placement import Network
from hubcache.topologies import save_cluster
from tests.evaluation.replays import asks, line, run


@pytest.fixture
def files(tmp_path):
    cluster, trace = tmp_path / "cluster.yaml", tmp_path / "trace.csv"
    save_cluster(line(1, 1, 1, 1), cluster)
    trace.write_text("time,site,video\n0,r3,a\n1,r2,a\nsoon,r2,a\n2,r2,a\n")
    return cluster, trace


def test_the_command_gives_the_figures_and_counts_the_damage(cli, files):
    result = cli.json("replay", *files, "--strategy", "lru-nearest")
    figures = result["runs"]["lru-nearest"]
    assert (figures["requests"], figures["backhaul_bytes"], figures["radio_bytes"]) == (3, 1, 4)
    assert figures["mean_delay_ms"] == pytest.approx(50 / 3)
    assert result["trace"]["damaged"] == 1


def test_a_sweep_on_two_cores_writes_the_same_rows_as_one(cli, files, tmp_path):
    flags = ["--cache", "2", "--cache", "5%", "--seeds", 2, "--jobs", 2, "--output", tmp_path / "o"]
    strategies = ["--strategy", "adaptive", "--strategy", "belady"]
    done = cli("replay", files[0], "--generate", 200, *strategies, *flags)
    assert "adaptive@5%" in done.stdout, done.stderr
    with (tmp_path / "o" / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    workload = Workload((1, 2, 3), 200)
    compared = (
        Comparison(line(1, 1, 1, 1), workload, strategies[1::2], cache=cache, seeds=[1, 2])
        for cache in ("2", "5%")
    )
    alone = [o.figures.backhaul_bytes for each in compared for o in sweep(each.runs(), 1)]
    assert [float(row["backhaul_bytes"]) for row in rows] == alone
    assert len(alone) == 8
    assert "confidence interval" in (tmp_path / "o" / "report.html").read_text()


def test_bad_input_in_a_worker_is_one_message(files):
    files[1].write_text("time,site,video\n0,r1,a\n1,r9,a\n")
    trace = Trace.for_cluster(files[1], line(1, 1))
    with pytest.raises(InputError, match="line 3: site: unknown site 'r9'"):
        sweep(Comparison(line(1, 1), trace).runs(), 2)


def test_a_generated_file_replays_as_its_workload_does(cli, files, tmp_path):
    path = tmp_path / "made.csv.gz"
    flags = ["--requests", 300, "--titles", 40, "--size", "0.5", "--size-spread", 1, "--seed", 3]
    assert cli.json("trace", "generate", files[0], "-o", path, *flags)["requests"] == 300
    on, workload = line(1, 1, 1, 1), Workload((1, 2, 3), 300, 40, size=0.5, size_spread=1, seed=3)
    assert run("lru", on, Trace.for_cluster(path, on)) == run("lru", on, workload)


def test_the_commands_name_what_is_wrong(cli, files):
    assert "give one of" in cli.error("replay", files[0])
    assert "--locality: should be" in cli.error("trace", "generate", files[0], "--locality", 2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"strategies": ["lur"]}, "unknown strategy 'lur'.*belady"),
        ({"cache": "big"}, "--cache: 'big' is not a size"),
        ({"hub_cache": "-1%"}, "--hub-cache: a size cannot be negative"),
        ({"options": {"replicas": 2}}, "'replicas' is not an option of"),
        ({"options": {"backhaul_weight": -1}}, "options of adaptive: backhaul_weight"),
    ],
)
def test_bad_settings_stop_before_any_run(settings, message):
    with pytest.raises(InputError, match=message):
        Comparison(line(1, 1), asks("1a"), **settings).runs()


def test_a_percentage_is_of_the_distinct_videos():
    requests = asks("1a 1a 1b 1c", size=10)
    (only,) = Comparison(line(1, 1), requests, ["lru"], cache="50%", hub_cache="unlimited").runs()
    assert Network.of(only.cluster).capacity.tolist() == [math.inf, 15]


def test_options_and_seeds_reach_the_strategies_that_have_them():
    names, own = ["crcbp", "random"], {"crcbp": {"replicas": 3}}
    runs = Comparison(line(1, 1), asks("1a"), names, {"replicas": 2}, own, seeds=[4, 5]).runs()
    assert [each.options for each in runs] == [{"replicas": 2}] * 2 + [{"seed": 4}, {"seed": 5}]
    assert len(Comparison(line(1, 1), asks("1a"), ["crcbp"], seeds=[4, 5]).runs()) == 1


def test_means_are_over_the_seeds():
    found = replay(line(1, 1), None, ["lru"], workload={"requests": 100, "titles": 20}, seeds=2)
    first, second = (row["backhaul_bytes"] for row in found.rows)
    assert first != second
    rows = [row | {"links": None} for row in found.rows]
    assert means_of(rows)["lru"]["backhaul_bytes"] == (first + second) / 2


@pytest.mark.parametrize(
    ("on", "size", "words"),
    [
        (line(1, 1, backhaul=None), 1, "no backhaul"),
        (line(None, 1), 1, "unlimited"),
        (line(0, 0), 1, "No site has a cache"),
        (line(5, 5), 1e6, "same unit"),
        (line(1e9, 1e9), 1, "holds them all"),
    ],
)
def test_a_cluster_that_would_mislead_replays_with_a_note(on, size, words):
    (note,) = notes_on(sweep(Comparison(on, asks("1a 1b 1a", size)).runs(), 1))
    assert words in note


def test_plans_that_are_too_far_apart_for_the_half_life_get_a_note():
    def notes(strategy, replan_s):
        comparison = Comparison(line(1, 1), Workload((1,), 40, 20), [strategy], replan_s=replan_s)
        return notes_on(sweep(comparison.runs(), 1))

    assert "60,480 s apart" in notes("most-popular", None)[0]
    assert notes("most-popular", 600) == notes("lru", None) == []


def test_a_scenario_replays_with_the_sizes_of_its_videos(cli, tmp_path):
    if not shutil.which("ffmpeg"):
        pytest.skip("the videos need ffmpeg")
    save_cluster(line(0, 1e6), tmp_path / "cluster.yaml")
    (tmp_path / "one.yaml").write_text(
        "{cluster: cluster.yaml, strategies: [lru], players: {count: 1, views: 3},"
        " catalogue: {videos: 1, segments: 2, bitrate_kbps: 400}}"
    )
    figures = cli.json("replay", "--scenario", tmp_path / "one.yaml")["runs"]["lru"]
    assert (figures["requests"], figures["local_hits"]) == (3, 2)
    assert figures["backhaul_bytes"] == pytest.approx(2 * 400_000 / 8, rel=0.1)
