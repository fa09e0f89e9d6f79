"""Any key can be swept, and a mistake is refused before anything runs."""

import pytest

from hubcache import InputError
from hubcache._documents import read_document
from hubcache.emulation.scenario.scenario import built_in_scenarios, load_scenario
from hubcache.experiments import run
from hubcache.experiments._grid import points
from hubcache.experiments._plan import plan

BASE = "cluster: cluster.yaml\nworkload: {requests: 50}\nstrategies: [lru, crcbp]\n"


def grid_of(path):
    return points(read_document(path), path)


def test_a_path_reaches_into_files_lists_and_options(study):
    path = study(
        BASE + "grid:\n"
        "  cluster.links.*.rate_mbps: [10, 20]\n"
        "  cluster.sites.r2.cache: [1 GB]\n"
        "  Cluster.links[0].delay_ms: [7.5]\n"
        "  cluster.caching.unit_segments: [4]\n"
        "  workload.zipf: [0.6]\n"
        "  strategies.crcbp.options.replicas: [2]\n"
    )
    first, second = grid_of(path)
    cluster = second.experiment.cluster
    assert [link.rate_mbps for link in cluster.links] == [20] * 3
    assert [link.delay_ms for link in cluster.links][:2] == [7.5, 5]
    assert (cluster.site("r2").cache, cluster.caching.unit_segments) == (1e9, 4)
    assert second.experiment.workload.zipf == 0.6
    assert second.experiment.strategies[1].options == {"replicas": "2"}
    assert list(first.values.values()) == [10, "1 GB", 7.5, 4, 0.6, 2]


def test_named_cases_change_several_keys_together(study):
    cases = "{light: {workload.requests: 5, cache: 1}, heavy: {workload.requests: 9, cache: 4}}"
    found = grid_of(study(f"{BASE}grid: {{load: {cases}}}"))
    seen = [(p.values["load"], p.experiment.workload.requests, p.experiment.cache) for p in found]
    assert seen == [("light", 5, "1"), ("heavy", 9, "4")]


def test_a_whole_file_is_swept_under_the_keys_that_change_within_it(study):
    (study.folder / "lone.yaml").write_text("{hub: a, sites: [{name: a}]}")
    grid = "grid: {cluster.segment_size: [9], cluster: [cluster.yaml, lone.yaml]}"
    clusters = [p.experiment.cluster for p in grid_of(study(f"workload: {{requests: 5}}\n{grid}"))]
    assert [(len(c.sites), c.segment_size) for c in clusters] == [(4, 9), (1, 9)]


@pytest.mark.parametrize("name", built_in_scenarios())
def test_a_scenario_is_the_same_after_the_grid_has_been_through_it(name):
    scenario = load_scenario(name)
    [point] = points({"scenario": name, "grid": {"scenario.warmup_s": [scenario.warmup_s]}}, "x")
    assert point.experiment.scenario == scenario


def test_a_testbeds_seed_and_cluster_are_swept():
    keys = {"scenario": "lru", "seeds": 2, "grid": {"cluster.backhaul.delay_ms": [5, 50]}}
    jobs = [job for _, job in plan(points(keys, "x"), "x", print).rows if job.run.label == "lru"]
    seen = [(job.kind, job.run.cluster.backhaul.delay_ms, job.scenario["seed"]) for job in jobs]
    seed = load_scenario("lru").seed
    assert seen == [("testbed", delay, seed + n) for delay in (5, 50) for n in (0, 1)]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("grid: {cahce: [1]}", "unknown key 'cahce'; did you mean 'cache'"),
        ("grid: {workload.zipff: [1]}", "workload: unknown key 'zipff'; did you mean 'zipf'"),
        ("grid: {cluster.links.*.rate: [1]}", "did you mean 'rate_mbps'"),
        ("grid: {cluster.sites.r22.cache: [1]}", "did you mean 'r2'"),
        ("grid: {cluster.links.3.delay_ms: [1]}", "'3' is none of a list's 3 entries"),
        ("grid: {cluster.hub.name: [a]}", "'r0' has no key 'name'"),
        ("grid: {options.replica: [1]}", "'replica' is not an option of lru or crcbp; did you"),
        (
            "grid: {options.replicas: [1, 0]}",
            r"replicas: .* \(in the grid, at options.replicas = 0",
        ),
        ("grid: {workload.zipf: [1, 99]}", "zipf: should be from 0 to 10"),
        ("grid: {cache: [1, big]}", "cache: 'big' is not a size"),
        ("grid: {cache: 5}", "cache: expected a list of values"),
        ("grid: {cache: []}", "it has no values"),
        ("grid: {cache: [1, 1]}", "a value is repeated"),
        ("grid: {workload.seed: [1, 2]}", "give the experiment `seeds`"),
        ("grid: {scenario.warmup_s: [1]}", "scenario.cluster: this key is required"),
        ("grid: [cache]", "grid: expected keys"),
        ("trace: trace.csv", "trace and workload each give the demand"),
        ("run: testbed", "the testbed needs a `scenario`"),
        ("run: solve", "lru makes no plan"),
        ("run: capacity", "no link or backhaul has a `rate_mbps`"),
        ("seeds: 0", "seeds"),
        ("version: 2", "reads format versions 1 to 1"),
        ("hub: r0", "this is a cluster file"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(study, tmp_path, more, cause):
    with pytest.raises(InputError, match=f"experiment.yaml: .*{cause}"):
        run(study(BASE + more), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("strategy", "cause"),
    [
        ("mine.py:Fifi", "mine.py: it has no class 'Fifi'; did you mean 'Fifo'"),
        ("mine.py", "name its class, as in file.py:Class; its strategies are Fifo"),
        ("mine.py:Settings", "not a subclass"),
        ("absent.py:Fifo", "absent.py: No such file"),
        ("broken.py:Fifo", "broken.py: line 2: ModuleNotFoundError"),
        ("lru, {name: crcbp, label: lru}", "two are called 'lru'"),
    ],
)
def test_a_strategy_that_cannot_be_loaded_is_refused(study, strategy, cause):
    (study.folder / "broken.py").write_text("import os\nimport absent_module\n")
    with pytest.raises(InputError, match=cause):
        run(study(f"cluster: cluster.yaml\ntrace: trace.csv\nstrategies: [{strategy}]"))
