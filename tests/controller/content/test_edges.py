"""What edges are told of the network, and sites that have no edge."""

from types import SimpleNamespace

import pytest
from prometheus_client import generate_latest

from hubcache import InputError
from hubcache._messages import DataPlane, Release
from hubcache.controller.content.edges import Edges
from hubcache.controller.core import Controller
from hubcache.controller.server import views
from hubcache.controller.server.edge_channel import serve_channel
from hubcache.controller.server.explain import explain
from hubcache.telemetry._controller_metrics import ControllerMetrics
from tests.controller.fakes import diamond


def test_the_mtu_has_a_frame_to_itself_once_for_each_change_and_connection():
    edges, frames = Edges(["r0"]), []
    channel = SimpleNamespace(site="r0", send=frames.append, close=lambda: None)
    edges.open(0, channel)
    edges.order("r0", Release("a"))
    for mtu in (1400, 1400, 1500):
        edges.set_mtu(mtu)
        edges.flush()
    edges.close("r0")
    edges.open(0, channel)
    edges.flush()
    assert frames == [[DataPlane(1400)], [Release("a")], [DataPlane(1500)], [DataPlane(1500)]]


async def test_a_site_with_no_edge_is_not_down_and_takes_no_channel():
    sites = [{"name": "r0"}, {"name": "r1", "has_edge": False}]
    cluster = diamond(sites=sites, links=[{"from": "r0", "to": "r1", "delay_ms": 1}])
    metrics = ControllerMetrics(lambda: views.status(controller))
    controller = Controller(0, cluster, metrics)
    exported = generate_latest(metrics.registry).decode()
    assert 'hubcache_site_edge_up{site="r0"}' in exported
    assert 'hubcache_site_edge_up{site="r1"}' not in exported
    assert "r1 has no edge, and r0 has the nearest" in explain(controller, "r1", "x")["reason"]
    request = SimpleNamespace(query={"site": "r1"})
    with pytest.raises(InputError, match="'r1' has no edge"):
        await serve_channel(SimpleNamespace(controller=controller), request)
