"""The network that a scenario's control and its ordinary radios call for."""

from pathlib import Path
from unittest.mock import Mock

import pytest

from hubcache import InputError
from hubcache._documents import validate
from hubcache.emulation.scenario.blueprint import Blueprint
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.testbed import testbed
from hubcache.emulation.testbed.relay import with_token
from hubcache.topologies._wiring import wire

CLUSTER = {
    "hub": "hub",
    "sites": [{"name": "hub", "edge": {"address": "10.0.0.3"}}, {"name": "a", "has_edge": False}],
    "links": [{"from": "hub", "to": "a", "delay_ms": 1, "rate_mbps": rate} for rate in (2, 6)],
}


def scenario(cluster=CLUSTER, **keys):
    return validate(Scenario, {"cluster": cluster, **keys}, "test")


def test_the_in_band_controller_takes_a_free_address_and_port_that_its_cluster_file_keeps():
    blueprint = Blueprint(scenario(control="in-band"))
    assert str(blueprint.wiring["hub"].controller.address) == "10.0.0.4"
    assert wire(blueprint.cluster("lru", Path("/run"))) == blueprint.wiring


def test_an_operators_in_band_cluster_runs_on_the_management_network_by_default():
    controller = {"openflow": "10.0.0.9:6653", "api": "10.0.0.9:8470", "in_band": {}}
    blueprint = Blueprint(scenario({**CLUSTER, "controller": controller}))
    settings = blueprint.cluster("lru", Path("/run")).controller
    assert (settings.in_band, settings.openflow) == (None, "127.0.0.1:6653")


def test_an_edge_that_is_not_there_cannot_be_killed():
    with pytest.raises(InputError, match="'a' has no edge"):
        scenario(events=[{"at_s": 1, "action": "kill-edge", "site": "a"}])


def test_events_act_on_all_parallel_links():
    bed = testbed.Testbed(scenario())
    bed.sandbox = Mock()
    wires = bed.sandbox.agent.wires
    bed.set_link_rates({("hub", "a"): 4}, report=False)
    assert [shape.rate_mbps for shape in wires.reshape.call_args.args[0].values()] == [1, 3]
    bed.silence_link("hub", "a")
    assert [shape.silent for shape in wires.reshape.call_args.args[0].values()] == [True] * 4
    bed.fail_link("hub", "a")
    assert len({call.args[0] for call in wires.set_carrier.call_args_list}) == 2


@pytest.mark.parametrize(
    ("fields", "given"),
    [
        ("Host: 127.0.0.1:8470", True),
        ("Host: localhost:8470\r\nOrigin: http://localhost:8470", True),
        ("Host: localhost:8470\r\nOrigin: http://page.example", False),
        ("Host: localhost.page.example", False),
    ],
)
def test_the_loopback_port_adds_the_token_only_for_local_callers(fields, given):
    request = f"GET /v1/status HTTP/1.1\r\n{fields}\r\n\r\n".encode()
    signed = request.replace(b"\r\n", b"\r\nAuthorization: Bearer t\r\n", 1)
    assert with_token(request, "t") == (signed if given else request)


@pytest.mark.parametrize(("given", "label"), [("two", "two"), ("again=two", "again")])
def test_a_label_leads_to_its_strategy_and_its_options(given, label):
    listed = scenario(strategies=["crcbp", {"name": "crcbp", "label": "two", "options": {"a": 2}}])
    settings = Blueprint(listed).cluster(given, Path("/run")).controller
    assert (settings.strategy, settings.options) == ("crcbp", {"a": 2})
    assert listed.choice(given).label == label
