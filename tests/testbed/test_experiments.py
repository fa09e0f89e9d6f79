"""Experiments on packets. The files that are shipped run here with less of their grids."""

import shutil
from pathlib import Path

import yaml

import hubcache.experiments
from hubcache.experiments import run
from tests.experiments.dask_cluster import dask_cluster

EXAMPLE = Path(__file__).parents[2] / "examples" / "own-strategy"
REPLICAS = Path(hubcache.experiments.__file__).with_name("built_in") / "crcbp-replicas.yaml"


def test_a_short_strategy_becomes_a_figure_in_replay_and_on_a_dask_workers_packets(tmp_path):
    file = shutil.copytree(EXAMPLE, tmp_path / "example") / "experiment.yaml"
    keys = yaml.safe_load(file.read_text()) | {"seeds": 1}
    keys["grid"] |= {"cache": ["120 kB"], "scenario.players.0.views": [3]}
    file.write_text(yaml.safe_dump(keys, sort_keys=False))
    with dask_cluster(tmp_path / "dask", 1) as (address, _):
        results = run(file, tmp_path / "out", scheduler=address)

    assert results.failures == []
    rows = {(row["run"], row["strategy"]): row for row in results.rows}
    assert len(rows) == 6
    assert rows["replay", "second chance"]["replicas_kept"] < rows["replay", "lru"]["replicas_kept"]
    clusters = [path.read_text() for path in tmp_path.glob("out/runs/*/cluster.*")]
    [own] = [text for text in clusters if "second_chance.py:SecondChance" in text]
    assert str(tmp_path / "dask") in own, "the controller loaded the worker's copy"
    assert [rows["testbed", name]["failed"] for name in ("lru", "adaptive", "second chance")] == [
        0
    ] * 3
    assert (tmp_path / "out" / "figures" / "mean_delay_ms.pdf").exists()
    assert len(list(tmp_path.glob("out/runs/*/fetches.csv"))) == 3, "the worker sent its records"


def test_the_papers_sweep_of_t_runs_its_scheme_alone_on_packets_beside_the_prediction():
    keys = yaml.safe_load(REPLICAS.read_text()) | {"seeds": 1}
    predicted = run(keys | {"grid": keys["grid"] | {"run": ["solve"]}})
    delays_ms = [row["mean_delay_ms"] for row in predicted.rows]
    assert delays_ms == sorted(set(delays_ms), reverse=True) and len(delays_ms) == 5

    short = {"scenario.players.0.views": [2], "scenario.warmup_s": [0], "run": ["testbed"]}
    played = run(keys | {"grid": short | {"T": {3: keys["grid"]["T"][3]}}})
    [row], [details] = played.rows, played.details
    assert (row["failed"], row["opportunistic_hits"]) == (0, 0) and row["planned_hits"] > 0
    assert 3 in map(len, details["placement"].values())
