"""The public API, its examples and strategies from other packages."""

import os
import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest

from hubcache import InputError
from hubcache.evaluation.papers.crcbp_runs import toy_problem
from hubcache.placement import create_strategy, strategy_names
from hubcache.topologies import save_cluster
from tests.placement.problems import chain

ROOT = Path(__file__).parents[2]
PLUGIN = ROOT / "examples" / "central-strategy"


def register(directory, entry_points):
    """Leave the metadata that installing a package leaves."""
    info = directory / "plugin-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
    lines = []
    for group, entries in entry_points.items():
        lines += [f"[{group}]", *(f"{name} = {target}" for name, target in entries.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))


def test_the_example_package_solves_through_its_entry_point(cli, tmp_path):
    project = tomllib.loads((PLUGIN / "pyproject.toml").read_text())["project"]
    register(tmp_path, project["entry-points"])
    save_cluster(toy_problem().network.cluster, tmp_path / "toy.yaml")
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), str(PLUGIN)])}
    result = cli.json("solve", tmp_path / "toy.yaml", "--strategy", "central", env=environment)
    assert result["placement"] == {"v0": ["r1"], "v1": ["r3"], "v2": ["r2"]}
    assert (result["status"], result["objective"], result["gap"]) == ("feasible", 23, None)
    assert result["details"] == {"replicas_placed": 3}


@pytest.mark.parametrize(
    ("target", "message"), [("no_such_module:X", "failed to load"), ("json:loads", "subclass")]
)
def test_a_broken_plugin_is_named_and_spoils_no_other(tmp_path, monkeypatch, target, message):
    register(tmp_path, {"hubcache.strategies": {"broken": target}})
    monkeypatch.syspath_prepend(tmp_path)
    problem = toy_problem()
    assert {"broken", "crcbp", "nearest"} <= set(strategy_names())
    with pytest.raises(InputError, match=f"'broken'.*{message}"):
        create_strategy("broken", problem.network)
    assert create_strategy("crcbp", problem.network).place(problem).objective == 23


def test_the_api_example_follows_each_change(capsys):
    runpy.run_path(str(ROOT / "examples" / "placement_api.py"))
    assert capsys.readouterr().out.splitlines() == [
        "at first: {'news': ['farm']}, 0 ms",
        "a new video: {'news': ['hill'], 'match': ['farm']}, 12 ms",
        "a user moves: {'news': ['hill'], 'match': ['farm']}, 6 ms",
        "a link fades: {'news': ['hill'], 'match': ['farm']}, 50 ms",
    ]


def test_the_code_in_the_manual_runs(tmp_path, monkeypatch):
    save_cluster(toy_problem().network.cluster, tmp_path / "cluster.yaml")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/python-api.md").read_text(), re.S
    ):
        if "hubcache.testbed" not in block:  # the testbed's tests run the longer example
            exec(block, names)
    assert names["solution"].status == "optimal"
    assert names["AtTheHub"](names["problem"].network, None).place(names["problem"]).placement.any()


def test_a_change_leaves_the_old_problem_as_it_was():
    before = chain([1, 1], [1], [[1], [0]], current=np.array([[True], [False]]))
    after = before.without_request("r0", "v0").with_request("r1", "new", 2, size=3)
    assert before.demand.tolist() == [[1], [0]]
    assert (after.videos, after.size.tolist()) == (["v0", "new"], [1, 3])
    assert after.demand.tolist() == [[0, 0], [0, 2]]
    assert after.current.tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("with_request", ("r9", "v0"), "unknown site 'r9'"),
        ("with_request", ("r0", "new"), "needs a size"),
        ("with_request", ("r0", "v0", -1), "0 or more"),
        ("without_request", ("r0", "v00"), "did you mean 'v0'"),
        ("without_request", ("r1", "v0"), "cannot take 1 from a demand of 0"),
    ],
)
def test_an_impossible_change_is_refused(method, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(chain([1, 1], [1], [[1], [0]]), method)(*arguments)
