"""`plan`, `topology generate` and the flags of `reproduce`, run in this process for speed."""

import inspect
import json
import sys

import pytest

from hubcache.cli._commands import plan_hierarchy, plan_redundancy, topology_generate
from hubcache.cli._main import main
from hubcache.emulation.scenario.scenario import load_scenario
from hubcache.placement import Network, create_strategy
from hubcache.placement._analytic.hetnet import HetNet
from hubcache.placement._analytic.redundancy import EqualSites
from hubcache.topologies import load_cluster
from hubcache.topologies._generate import Recipe


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["hubcache", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        assert ended.value.code == status, err
        return err if status else json.loads(out) if "--json" in line else out

    return run


def test_plan_redundancy(run):
    line = "plan redundancy --sites 7 --cache 50 --files 500 --zipf 0.8 --cost-ratio 6"
    for method in ("scan", "swarm"):
        result = run(f"{line} --method {method} --ranks --json")
        assert (result["redundant"], result["ratio"]) == (3, 0.06)
        assert round(result["cost"], 6) == 1.267798
        assert result["ranks"][0][:3] == [4, 17, 18]
    assert "57.3%" in run(line)
    assert run("plan redundancy --cache 50 --files 20 --json")["cost"] == 0


def test_plan_hierarchy(run):
    result = run("plan hierarchy --budget 6000 --small-backhaul-gbps 0.7 --json")
    figures = [round(result[key], 1) for key in ("capacity", "budget_min", "budget_max")]
    assert figures == [1987.5, 5973.8, 6157.3]
    assert result["small_cache"] == pytest.approx(result["budget_min"] / 50)
    assert 0 < result["macro_cache"] < 20 and 0.7 < result["steering"] < 1
    assert run("plan hierarchy --budget 50 --macro-backhaul-gbps 1 --json")["rule"] == "search"
    shown = run("plan hierarchy --budget 0 --deployment-cost 100")
    assert "1670.9" in shown and "caching stations" in shown


@pytest.mark.parametrize(
    ("module", "model"),
    [(plan_hierarchy, HetNet), (plan_redundancy, EqualSites), (topology_generate, Recipe)],
)
def test_every_parameter_is_a_flag_with_the_models_default(module, model):
    flags = inspect.signature(module.command).parameters
    required = {"layout": "ring"} if model is Recipe else {}
    defaults = {name: flags[name].default for name in model.model_fields.keys() - {"unlimited_hub"}}
    assert model(**defaults | required).model_dump() == model(**required).model_dump()


def test_a_generated_cluster_solves_and_is_never_overwritten_unasked(run, tmp_path):
    line = "topology generate hexagons --macro-cells 1 --density 8 --hub-cache unlimited"
    summary = run(f"{line} -o cluster.yaml --json")
    assert run(line) == (tmp_path / "cluster.yaml").read_text()
    assert len(run(f"{line} --json")["sites"]) == summary["sites"]
    assert load_cluster("cluster.yaml").site("m0").cache is None
    solved = run("solve cluster.yaml --strategy hierarchy --option steering=0.4 --json")
    assert solved["details"]["steering"] == 0.4
    assert len(solved["placement"]["v0"]) == summary["sites"] - 1

    assert "give --force" in run("topology generate ring -o cluster.yaml", status=2)
    run("topology generate ring -o cluster.yaml --force")
    assert "no site has `tier: small`" in run("solve cluster.yaml --strategy zones", status=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan redundancy --sites 0", "--sites: should be greater than or equal to 1, got 0"),
        ("plan redundancy --cost-ratio nan", "--cost-ratio: should be a finite number"),
        ("plan redundancy --zipf -1", "--zipf: should be greater than or equal to 0"),
        ("plan hierarchy --budget -1", "--budget: should be 0 or more"),
        ("plan hierarchy --budget 5 --small-backhaul-gbps -1", "--small-backhaul-gbps: should be"),
        ("plan hierarchy --budget 5 --min-distance-m 600", "--min-distance-m: should be at most"),
        ("plan hierarchy --budget 5 --radio-rate-mbps 200", "a small cell gives a lone user 123"),
        ("plan hierarchy --budget 5 --deployment-cost 0", "--deployment-cost: should be from"),
        ("topology generate ring --grid 3", "--grid: it is for zones, not for ring"),
        ("topology generate ring -o missing/ring.yaml", "--output: missing/ring.yaml"),
        ("reproduce zones --seeds 0", "--seeds"),
    ],
)
def test_a_flag_out_of_range_is_named(run, line, message):
    assert message in run(line, status=2)


@pytest.mark.parametrize(
    "name", ["redundancy", "zones", "hierarchy", "most-popular", "random", "crcbp", "nearest"]
)
def test_each_strategy_has_a_scenario_beside_a_baseline(name):
    scenario = load_scenario(name)
    assert scenario.strategy_names[1:] == [name]
    for strategy in scenario.strategy_names:
        create_strategy(strategy, Network.of(scenario.cluster), scenario.options_of(strategy))
