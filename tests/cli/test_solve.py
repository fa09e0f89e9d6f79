import pytest

from hubcache import InputError
from hubcache.cli._options import parse_options
from hubcache.evaluation.papers.crcbp_runs import toy_problem
from hubcache.topologies import save_cluster


@pytest.fixture
def toy(tmp_path):
    save_cluster(toy_problem().network.cluster, tmp_path / "toy.yaml")
    return tmp_path / "toy.yaml"


def test_the_toy_example(cli, toy):
    result = cli.json("solve", toy, "--strategy", "crcbp", "--replicas", 2)
    assert (result["status"], result["objective"], result["total_delay"]) == ("optimal", 55, 11)
    assert result["placement"]["v0"] == ["r0", "r1"]
    assert result["solve_ms"] > 0


def test_options_reach_the_strategy_and_the_table_is_readable(cli, toy):
    done = cli("solve", toy, "--strategy", "nearest", "--option", "replicas=1")
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert {"v0 r1", "status optimal", "objective 23"} <= set(lines)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            ["--replicas", 3],
            "toy.yaml: 3 replicas of 3 videos need 27 units and the cluster has 21",
        ),
        (["--replicas", 0], "replicas: should be greater than or equal to 1"),
        (["--time-limit", "nan"], "--time-limit: give more than 0 seconds"),
        (["--strategy", "none"], "makes no plan in advance"),
    ],
)
def test_bad_requests_get_one_message(cli, toy, flags, message):
    assert message in cli.error("solve", toy, *flags)


def test_option_pairs():
    assert parse_options(["Half-Life = 2", "zones=[1, 2]"]) == {"half_life": "2", "zones": [1, 2]}
    for bad in ["replicas"], ["=2"], ["a=1", "a=2"], ["a=[1"]:
        with pytest.raises(InputError, match="--option"):
            parse_options(bad)
