"""The experiments of the redundancy, zone and hierarchy papers."""

import csv
import json

import numpy as np
import pytest

from hubcache.evaluation.papers import hierarchy, hierarchy_runs, redundancy, zone_runs, zones
from hubcache.placement._analytic.hetnet import HetNet
from hubcache.placement._analytic.redundancy import EqualSites


def reproduced(module, directory, effort, figures):
    """The claims by name, once every figure is known to have a picture and data."""
    result = json.loads(json.dumps(module.reproduce(directory, effort), allow_nan=False))
    for number in figures:
        assert (directory / f"figure{number}.png").read_bytes().startswith(b"\x89PNG")
        with (directory / f"figure{number}.csv").open(encoding="utf-8") as file:
            assert len(list(csv.DictReader(file))) >= 15
    return {claim["claim"]: claim for claim in result["claims"]}


def failing(claims):
    return {name for name, claim in claims.items() if claim["reproduced"] is False}


def test_the_redundancy_paper(tmp_path):
    claims = reproduced(redundancy, tmp_path, 200, (3, 4, 5))
    assert failing(claims) == {
        "Saving against R = 0 at μ = 4",
        "Equation 3 as printed has its optimum inside the range",
        "The swarm, as printed, finds the optimum",
    }
    assert round(claims["Saving against R = 0 at μ = 4"]["value"], 1) == 8.3


def test_the_zone_paper(tmp_path):
    claims = reproduced(zones, tmp_path, 1, (3, 6, 7, 8))
    assert claims["zones has the best delay at every size"]["reproduced"]
    assert claims["zones has the best hit ratio at every size"]["reproduced"]
    assert claims["Simulated requests agree with the computed hit ratio"]["reproduced"]
    assert "Less download time than random" in failing(claims)


def test_the_hierarchy_paper(tmp_path):
    claims = reproduced(hierarchy, tmp_path, 10_000, range(3, 9))
    assert failing(claims) == {
        "Lemma 2 matches cells and users placed at random",
        "The lemmas are lower bounds",
        "Cmin",
        "Cmax",
        "The budget needed at 1.2 Gbit/s",
    }
    assert (claims["Cmin"]["paper"], claims["Cmin"]["ours"]) == ("870", "1122.1")


def test_simulated_requests_pay_the_models_cost():
    model = EqualSites(cost_ratio=6)
    mean, error = redundancy.simulate(model, 3, 4000, np.random.default_rng(1))
    assert error < 0.01
    assert mean == pytest.approx(redundancy.expected_costs(model)[3], abs=4 * error)


def test_random_caches_hit_as_often_as_chance_says():
    shares = np.mean([zone_runs.run(zone_runs.Setting("random"), s).shares for s in (0, 1)], 0)
    small, macro = 250 / 2000, 500 / 2000
    assert shares[0] == pytest.approx(small, abs=0.02)
    assert shares[-1] == pytest.approx((1 - small) ** 3 * (1 - macro), abs=0.02)


def test_drawn_rates_are_the_lemmas_less_the_cost_of_fading():
    net, random, fading = HetNet(), np.random.default_rng(1), np.euler_gamma / np.log(2)
    macro = (net.macro_efficiency - fading) * net.macro_bandwidth_mhz * net.macro_share(150)
    small = (net.small_efficiency - fading) * net.small_bandwidth_mhz * net.small_share(850)
    assert hierarchy_runs.macro_drawn(net, 150, 100_000, random) == pytest.approx(macro, rel=0.01)
    assert hierarchy_runs.small_drawn(net, 850, 100_000, random) == pytest.approx(small, rel=0.01)
