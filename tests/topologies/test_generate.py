import math

import networkx as nx
import numpy as np
import pytest

from hubcache import InputError
from hubcache._documents import validate
from hubcache.emulation.scenario.blueprint import Blueprint
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.placement import Network, Problem, create_strategy
from hubcache.topologies import load_cluster
from hubcache.topologies._files import cluster_yaml
from hubcache.topologies._generate import LAYOUTS, Recipe, generate
from hubcache.topologies._layouts import disc, hexagons

SMALL = {"mesh": {"sites": 6}, "hexagons": {"macro_cells": 3, "density": 6}}


def make(layout, **keys):
    return generate(validate(Recipe, {"layout": layout, **keys}, ""))


def graph(cluster):
    return nx.Graph((link.source, link.target) for link in cluster.links)


def point(site):
    return site.position.x_m, site.position.y_m


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_seeded_and_ready_to_use(layout, tmp_path):
    cluster, again, other = (make(layout, seed=s, **SMALL.get(layout, {})) for s in (1, 1, 2))
    assert cluster == again
    assert (cluster.sites, cluster.links) != (other.sites, other.links)
    (tmp_path / "cluster.yaml").write_text(cluster_yaml(cluster))
    assert load_cluster(tmp_path / "cluster.yaml").model_dump() == cluster.model_dump()

    task = Problem.of(cluster)
    assert task.demand.sum() == 100
    placement = create_strategy("redundancy", task.network).place(task).placement
    assert 0 < task.total_delay(placement) < task.total_delay(placement & False)
    Blueprint(Scenario(cluster=cluster, players={"count": 3}))


def test_trees_rings_and_chains_have_their_shapes():
    assert nx.is_isomorphic(graph(make("chain", sites=5)), nx.path_graph(5))
    assert nx.is_isomorphic(graph(make("ring", sites=5)), nx.cycle_graph(5))
    assert nx.is_isomorphic(graph(make("tree", sites=13, branching=3)), nx.balanced_tree(3, 2))
    assert nx.is_tree(graph(make("tree", sites=30)))


def test_the_mesh_is_the_crcbp_papers():
    cluster = make("mesh", cache=3, rate_mbps=0, backhaul=False)
    assert {site.cache for site in cluster.sites} == {None, 3, 4, 5, 6}
    assert {video.size for video in cluster.videos} == {1}
    assert {link.delay_ms for link in cluster.links} == set(range(1, 11))
    assert all(link.directed and link.rate_mbps is None for link in cluster.links)
    assert len(cluster.links) / (35 * 34) == pytest.approx(0.9, abs=0.03)


def test_the_disc_is_a_poisson_process():
    layouts = [disc(seed) for seed in range(400)]
    counts = [len(layout.nodes) for layout in layouts]
    assert np.mean(counts) == pytest.approx(2 * math.pi, abs=0.4)
    assert np.var(counts) == pytest.approx(2 * math.pi, rel=0.25)
    radii = np.array([math.hypot(*node.point) for layout in layouts for node in layout.nodes])
    assert radii.max() <= 100
    assert (radii < 50).mean() == pytest.approx(0.25, abs=0.03)


def test_zones_have_the_papers_squares_and_delays():
    cluster = make("zones", rate_mbps=0, backhaul_mbps=0)
    macros = {site.zone: site for site in cluster.sites if site.tier == "macro"}
    assert (len(macros), len(cluster.sites)) == (9, 36)
    assert point(cluster.site(cluster.hub)) == (150, 150)
    for site in cluster.sites:
        assert np.abs(np.subtract(point(site), point(macros[site.zone]))).max() < 50
    network, (macro, cell, neighbour) = Network.of(cluster), (4, 5, 6)
    assert network.distance_ms[[cell, neighbour, macro], cell].tolist() == [0, 20, 30]
    assert network.miss_ms[cell] == 60


def test_small_cells_fill_their_hexagons_evenly():
    layout = hexagons(0, macro_cells=19, density=100)
    macros = {node.zone: node.point for node in layout.nodes if node.tier == "macro"}
    cells = [node for node in layout.nodes if node.tier == "small"]
    assert len(cells) == pytest.approx(19 * 100 * 0.6495, rel=0.1)
    for cell in cells:
        assert cell.zone == min(macros, key=lambda zone: math.dist(macros[zone], cell.point))
    near = np.mean([math.dist(macros[cell.zone], cell.point) < 250 for cell in cells])
    assert near == pytest.approx(math.pi * 0.25**2 / 0.6495, abs=0.04)
    assert sum(hop.target.startswith("m") for hop in layout.hops) == 42


def test_caches_rates_and_backhauls_follow_the_recipe():
    cluster = make(
        "hexagons",
        cache="1 GB",
        macro_cache="5 GB",
        hub_cache=0,
        delay_ms=7,
        rate_mbps=80,
        backhaul_mbps=400,
        small_backhaul_mbps=50,
        videos=0,
    )
    assert [cluster.site(name).cache for name in ("m0", "m1", "s0")] == [0, 5e9, 1e9]
    rates = [cluster.backhaul_of(cluster.site(name)).rate_mbps for name in ("m0", "m1", "s0")]
    assert rates == [400, 400, 50]
    assert {(link.delay_ms, link.rate_mbps) for link in cluster.links} == {(7, 80)}
    assert not cluster.videos


@pytest.mark.parametrize(
    ("layout", "keys", "message"),
    [
        ("ring", {"sites": 2}, "at least 3 sites"),
        ("zones", {"sites": 9}, "sites: it is for mesh, disc, tree, ring, chain, not for zones"),
        ("tree", {"macro_cache": 3}, "macro_cache: it is for zones, hexagons"),
        ("disc", {"sites": 5, "density": 9}, "density: it draws the number of sites"),
        ("mesh", {"edge_probability": 0.001}, "cut off"),
        ("mesh", {"sites": 2000}, "links, and the most is 100,000"),
        ("hexagons", {"density": 1e6}, "sites, and the most is 2,000"),
        ("chain", {"cache": "big"}, "cache: 'big' is not a size"),
    ],
)
def test_a_recipe_that_cannot_be_built_is_explained(layout, keys, message):
    with pytest.raises(InputError, match=message):
        make(layout, **keys)
