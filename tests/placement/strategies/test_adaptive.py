"""The adaptive strategy and its forecast."""

import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache.evaluation.traces.reader import Trace
from hubcache.evaluation.traces.workload import Workload
from hubcache.placement import Network, create_strategy
from hubcache.placement._adaptive.forecast import Forecast
from hubcache.placement._planner import Planner
from tests.evaluation.replays import asks, cases, line, run, tree
from tests.placement.problems import cluster


def taught(requests, sites=2, batch=20):
    forecast = Forecast(sites)
    for count, (site, unit) in enumerate(requests, 1):
        row = forecast.rows[unit] if unit in forecast.rows else forecast.add(unit)
        forecast.batch[row * sites + site] = forecast.batch.get(row * sites + site, 0) + 1
        if count % batch == 0:
            forecast.learn()
    return forecast


def after(on, requests, **options):
    planner = Planner(create_strategy("adaptive", Network.of(on), options), 600, 1000, 1)
    for request in requests:
        planner.observe(*request)
    return planner


def test_the_forecast_learns_steady_rates():
    draw = random.Random(1)
    units = [f"u{n}" for n in range(200)]
    chosen = draw.choices(units, [3] * 100 + [1] * 100, k=10_000)
    rates = taught((draw.randrange(2), unit) for unit in chosen).rates(units).sum(axis=1)
    assert (rates[:100].mean(), rates[100:].mean()) == pytest.approx((3 / 400, 1 / 400), rel=0.25)


def test_the_forecast_learns_how_fast_interest_fades():
    def recent_over_old(window):
        draw = random.Random(1)
        requests = [(0, f"u{(t + draw.randrange(window)) // 8}") for t in range(8000)]
        forecast = taught([*requests[:-1000], (0, "old"), *requests[-999:-1], (0, "recent")])
        recent, old = forecast.rates(["recent", "old"])[:, 0]
        return recent / old

    assert recent_over_old(window=100) > 10 * recent_over_old(window=5000)


@pytest.mark.parametrize(("local", "least", "most"), [(True, 0, 0.1), (False, 0.6, 1)])
def test_the_forecast_learns_whether_sites_share_their_taste(local, least, most):
    draw = random.Random(1)
    numbers = [draw.randrange(2000) for _ in range(8000)]
    requests = [(n % 2 if local else draw.randrange(2), f"u{n}") for n in numbers]
    here, elsewhere = taught([*requests[1:], (0, "new")]).rates(["new"])[0]
    assert least <= elsewhere / here <= most


def test_the_quick_rate_agrees_with_the_full_one():
    draw = random.Random(1)
    forecast = taught((draw.randrange(2), f"u{draw.randrange(50)}") for _ in range(1000))
    for unit, row in forecast.rows.items():
        quick = sum(forecast.rate(row, 0, repeats=0, cached=False))
        assert quick == pytest.approx(forecast.rates([unit]).sum(), rel=0.1)


@pytest.mark.parametrize("size_spread", [0, 1])
def test_it_beats_lru_nearest_on_generated_demand(size_spread):
    requests = list(Workload(tuple(range(1, 8)), 25_000, days=1, size_spread=size_spread, seed=9))
    ours, theirs = (run(name, tree(30), requests) for name in ("adaptive", "lru-nearest"))
    assert ours.backhaul_bytes < 0.9 * theirs.backhaul_bytes
    assert ours.mean_delay_ms < 0.93 * theirs.mean_delay_ms


@pytest.mark.parametrize(("name", "cache"), [("web07.csv", 40), ("adaptsize.trace", 5e6)])
def test_it_is_no_worse_on_real_requests(shared_data, name, cache):
    requests = list(Trace.for_cluster(shared_data / "traces" / name, tree(cache)))[:25_000]
    ours, theirs = (run(name, tree(cache), requests) for name in ("adaptive", "lru-nearest"))
    assert ours.backhaul_bytes < theirs.backhaul_bytes
    assert ours.mean_delay_ms < theirs.mean_delay_ms


def test_the_scale_of_time_makes_no_difference():
    requests = list(Workload((1, 2), 500, titles=60))
    squeezed = [(0.0, *request[1:]) for request in requests]
    assert run("adaptive", line(3, 3, 3), requests) == run("adaptive", line(3, 3, 3), squeezed)


def test_a_scan_does_not_flush_what_is_popular():
    words = [f"1hot{n % 4} 1once{n}a 1once{n}b" for n in range(600)]
    requests = asks(" ".join(words))
    assert run("lru", line(0, 5), requests).local_hits == 0
    assert run("adaptive", line(0, 5), requests).local_hits > 550


def test_a_repeat_right_after_a_first_request_is_a_hit_even_among_better_units():
    draw = random.Random(1)
    words = [f"1steady{draw.randrange(400)}" for _ in range(6000)]
    caches = after(line(0, 100), asks(" ".join([*words, "1newcomer"]))).caches
    assert "newcomer" in caches.contents(1)


def test_neighbours_hold_different_units_unless_the_backhaul_is_cheap():
    def distinct(backhaul):
        on = cluster([0, 1, 1], [(0, 1, 5), (0, 2, 5)], backhaul)
        caches = after(on, asks("1a 2a 1a 2a 1b 2b " * 100), backhaul_weight=0).caches
        return {*caches.contents(1), *caches.contents(2)}

    assert distinct(backhaul=100) == {"a", "b"}
    assert distinct(backhaul=0) == {"a"}


def test_two_small_units_outweigh_a_large_one_that_is_as_popular():
    requests = [(0, 1, unit, size) for unit, size in [("large", 2), ("a", 1), ("b", 1)] * 100]
    assert set(after(line(0, 2), requests).caches.contents(1)) == {"a", "b"}


def test_idle_room_is_filled_only_where_the_transfer_is_repaid():
    requests = list(Workload((1,), 3000, titles=100, lifetime_days=0))
    cheap = run("adaptive", line(0, 10, 40), requests)
    dear = run("adaptive", line(0, 10, 40), requests, transfer_weight=1e6)
    assert dear.replicas_filled == 0 < cheap.replicas_filled
    assert cheap.fill_backhaul_bytes == 0
    assert cheap.backhaul_bytes < 0.7 * dear.backhaul_bytes


def test_its_memory_is_bounded():
    on = cluster([0, 5], [(0, 1, 5)], 30, controller={"max_units": 200})
    planner = after(on, asks(" ".join(f"1hot 1once{n}" for n in range(5000))))
    assert len(planner.strategy._forecast.rows) < 400
    assert "hot" in planner.caches.contents(1)


@settings(max_examples=40)
@given(cases(), st.randoms(use_true_random=False))
def test_caches_fit_whatever_happens_to_a_live_cluster(case, draw):
    on, requests = case
    planner, whole = after(on, []), Network.of(on)
    for now, site, unit, size in requests:
        planner.observe(now, site, unit, size)
        match draw.randrange(10):
            case 0:
                planner.resize(unit, size * 1.5)
            case 1:
                planner.adopt(now, site, f"found{now}", 1)
            case 2:
                planner.discard(site, unit)
            case 3:
                distance = whole.distance_ms.copy()
                distance[site] = distance[:, site] = np.inf
                np.fill_diagonal(distance, 0)
                capacity = whole.capacity * (np.arange(len(distance)) != draw.randrange(5))
                planner.set_network(replace(whole, distance_ms=distance, capacity=capacity))
        planner.take_changes(now)
        used = [planner.caches.used(each) for each in range(len(on.sites))]
        assert (used <= planner.strategy.network.capacity).all()
