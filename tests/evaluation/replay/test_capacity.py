"""Bytes on links, decisions under load, and how much demand a cluster carries."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache.evaluation.replay.baselines import BASELINES
from hubcache.evaluation.replay.capacity import capacity_bound
from hubcache.evaluation.replay.engine import replay
from hubcache.evaluation.traces.workload import Workload
from hubcache.placement import Network, Options, Strategy, create_strategy
from hubcache.topologies import Cluster, save_cluster
from tests.evaluation.replays import asks, hits

MB = 1e6
RING = [(0, 1), (0, 2), (1, 3), (2, 3)]


def network(pairs, cache=0, rates=None, backhaul=None, **link):
    sites = [
        {"name": f"r{n}", "cache": cache if n else None} for n in range(max(map(max, pairs)) + 1)
    ]
    links = [
        {"from": f"r{a}", "to": f"r{b}", "delay_ms": 2 + index, "rate_mbps": rate, **link}
        for index, ((a, b), rate) in enumerate(zip(pairs, rates or [8] * len(pairs), strict=True))
    ]
    backhaul = {"delay_ms": 10, "rate_mbps": backhaul}
    return Cluster.model_validate(
        {"hub": "r0", "backhaul": backhaul, "sites": sites, "links": links}
    )


def carried(figures):
    return {
        (row["from"], row["to"]): row["bytes"] for row in figures.traffic.rows() if row["bytes"]
    }


def run(name, cluster, requests, multiple=1):
    if name in BASELINES:
        return BASELINES[name](Network.of(cluster), requests)
    return replay(create_strategy(name, Network.of(cluster)), requests, multiple=multiple)


def unique(site, count, size=MB):
    """One request a second, each for another video."""
    return [(float(t), site, f"v{t}", size) for t in range(count)]


@pytest.mark.parametrize("name", ["none", "lru", "crcbp", "adaptive", *BASELINES])
@pytest.mark.parametrize("multiple", [1, 1e8])
def test_the_links_add_up_to_the_radio_bytes_with_fills(name, multiple):
    requests = list(Workload((1, 2, 3), requests=1500, titles=300, days=1))
    figures = run(name, network(RING, cache=10), requests, multiple)
    assert sum(carried(figures).values()) == pytest.approx(figures.radio_bytes)
    assert figures.traffic.total_bytes[-1] == pytest.approx(figures.backhaul_bytes)


def test_on_path_lru_leaves_a_copy_at_each_site_that_a_fetch_crosses():
    figures = run(
        "lru-on-path", network([(0, 1), (1, 2), (1, 3)], cache=1), asks("2a 3a 1a 2b 3b 3a")
    )
    assert hits(figures) == (1, 2, 1, 2)
    assert carried(figures) == {("r0", "r1"): 3, ("r1", "r2"): 2, ("r1", "r3"): 3}


def test_hashing_brings_each_title_into_a_branch_once():
    requests = asks(" ".join(f"{site}v{n}" for site in (1, 2, 3) for n in range(40)))
    figures = run("hashing", network([(0, 1), (1, 2), (0, 3)], cache=40), requests)
    assert (carried(figures)["r0", "r1"], carried(figures)["r0", "r3"]) == (40, 40)
    assert figures.replicas_kept == 3 * 40


def test_idle_links_give_the_decisions_of_links_with_no_load_at_all():
    cluster, requests = network(RING, cache=20), list(Workload((1, 2, 3), requests=4000, days=1))
    blind = create_strategy("adaptive", Network.of(cluster))
    blind.follows_load = False
    assert run("adaptive", cluster, requests) == replay(blind, requests)
    assert run("adaptive", cluster, requests, multiple=1e8) != run("adaptive", cluster, requests)


@pytest.mark.parametrize(("rates", "share"), [([8, 8, 80, 80], 1 / 2), ([3, 9, 80, 80], 1 / 4)])
def test_full_links_share_one_sites_traffic_in_step_with_their_rates(rates, share):
    links = carried(run("adaptive", network(RING, rates=rates), unique(3, 20_000, 1.5 * MB)))
    assert links["r0", "r1"] / (20_000 * 1.5 * MB) == pytest.approx(share, abs=0.04)


def test_a_shared_radio_is_one_bottleneck():
    data = network([(0, 1), (0, 2), (0, 3), (1, 4), (2, 4), (3, 4)], rates=[8] * 3 + [80] * 3)
    links = [k.model_copy(update={"radio": "a"}) if i < 2 else k for i, k in enumerate(data.links)]
    figures = run("adaptive", data.model_copy(update={"links": links}), unique(4, 20_000, 2 * MB))
    assert carried(figures)["r0", "r3"] / (20_000 * 2 * MB) == pytest.approx(0.5, abs=0.04)


def test_misses_are_split_between_two_full_backhauls():
    data = network([(0, 1)], rates=[800], backhaul=4).model_dump(exclude_none=True)
    data["sites"][1]["backhaul"] = {"delay_ms": 30, "rate_mbps": 4}
    traffic = run("adaptive", Cluster.model_validate(data), unique(1, 20_000)).traffic
    assert traffic.mean_utilisation[-2:] == pytest.approx([1, 1], abs=0.08)


def test_a_plug_in_reads_loads_and_prices_and_keeps_its_own_decisions():
    strategy = Strategy(Network.of(network(RING)), Options())
    figures = replay(strategy, unique(3, 3000, 0.5 * MB))
    busy, idle = strategy.link_loads["r0", "r1"], strategy.link_loads["r0", "r2"]
    assert (busy.load_mbps, busy.utilisation) == pytest.approx((4, 0.5), rel=0.01)
    assert (busy.price_ms, idle.price_ms) == pytest.approx((2 + 500 * 4, 3 + 500), rel=0.02)
    assert carried(figures).keys() == {("r0", "r1"), ("r1", "r3")}


@settings(max_examples=15)
@given(st.data())
def test_no_strategy_beats_the_bound(data):
    pairs = [(data.draw(st.integers(0, site - 1)), site) for site in range(1, 5)]
    pairs += [pair for pair in [(1, 4), (0, 3)] if pair not in pairs and data.draw(st.booleans())]
    rates = [data.draw(st.sampled_from([2, 8, 30])) for _ in pairs]
    cluster = network(
        pairs, data.draw(st.integers(0, 5)), rates, data.draw(st.sampled_from([None, 5]))
    )
    requests = list(Workload((1, 2, 3, 4), 300, 40, seed=data.draw(st.integers(0, 9))))
    bound = capacity_bound(cluster, requests).demand_multiple
    for name in ("lru", "hashing", "lru-on-path", "adaptive"):
        busiest = run(name, cluster, requests, bound).traffic.mean_utilisation.max()
        assert 1 / busiest <= bound * (1 + 1e-9)


@pytest.fixture
def files(tmp_path):
    """8 Mbit/s for an hour, and then a quarter of that for another."""
    times = [*range(3600), *range(3600, 7201, 4)]
    rows = "".join(f"{t},r3,v{t},1000000\n" for t in times)
    (tmp_path / "trace.csv").write_text("time,site,video,size\n" + rows)
    save_cluster(network(RING, rates=[10, 10, 80, 80]), tmp_path / "cluster.yaml")
    return tmp_path / "cluster.yaml", tmp_path / "trace.csv"


def test_capacity_gives_the_multiples_the_first_full_link_and_the_bound(cli, files):
    result = cli.json(
        "capacity", *files, "--strategy", "lru", "--strategy", "adaptive", "--jobs", 1
    )
    lru, adaptive = result["runs"]["lru"], result["runs"]["adaptive"]
    assert (lru["demand_multiple"], lru["busy_hour_multiple"]) == pytest.approx((2, 1.25), rel=1e-3)
    assert lru["busiest_link"] == {"from": "r0", "to": "r1", "radio": None}
    assert result["bound"]["demand_multiple"] == pytest.approx(4, rel=1e-3)
    assert 3.6 < adaptive["demand_multiple"] <= 4
    assert 2.2 < adaptive["busy_hour_multiple"] <= 2.5
    busiest = max(link["bytes"] for link in adaptive["links"])
    assert busiest * 8 / 7200 * adaptive["demand_multiple"] == pytest.approx(10e6)
    text = cli("capacity", *files, "--strategy", "lru").stdout
    assert "r0 > r1" in text
    assert "2.00 times lru" in text


def test_capacity_refuses_a_question_with_no_answer(cli, files):
    cluster, trace = files
    save_cluster(network(RING, rates=[None] * 4), unrated := cluster.with_name("unrated.yaml"))
    assert "no link or backhaul has a `rate_mbps`" in cli.error("capacity", unrated, trace)
    trace.write_text("time,site,video,size\n5,r3,a,1\n5,r3,b,1\n")
    assert "span no time" in cli.error("capacity", cluster, trace)


def test_renditions_of_a_title_inform_each_others_forecast():
    def hit_against_flop(mark):
        """Each of the two has been asked for once in rendition c."""
        usual = Workload((1, 2, 3), requests=3000, titles=200, days=1, lifetime_days=0)
        asked = [
            (site, f"{video}{mark}{'abc'[n % 3]}/0") for n, (_, site, video, _) in enumerate(usual)
        ]
        asked[::20] = [(1 + n % 3, f"hit{mark}{'ab'[n % 2]}/0") for n in range(150)]
        last = [f"hit{mark}c/0", f"flop{mark}c/0"]
        asked += [(1, unit) for unit in last]
        strategy = create_strategy("adaptive", Network.of(network(RING, cache=5)))
        replay(strategy, [(float(t), site, unit, 1.0) for t, (site, unit) in enumerate(asked)])
        strategy._model.learn()
        hit, flop = strategy._forecast.rates(last).sum(axis=1)
        return hit / flop

    assert hit_against_flop("@") == pytest.approx(1, abs=0.2), "these names show no kinship"
    assert hit_against_flop("#") > 1.3
