"""How a testbed's switches and edges reach its controller."""

from collections.abc import Mapping

from hubcache._errors import InputError
from hubcache.controller.switch_setup import control_host_commands, first_flows
from hubcache.emulation.agent.spec import OPENFLOW_PORT, InBandSwitch
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.topologies import Cluster
from hubcache.topologies._settings import InBand
from hubcache.topologies._wiring import SiteWiring, wire

_API_PORT = 8470
_FIRST_DIALLED_PORT = 20_000


def with_control(scenario: Scenario, source: object) -> Cluster:
    """The scenario's cluster, with the controller where the testbed puts it."""
    cluster = scenario.cluster
    if scenario.control == "management":
        return _controlled(cluster, "127.0.0.1", None)
    wiring = wire(_controlled(cluster, "127.0.0.1", None), source)
    plan, given = cluster.addressing, cluster.controller.in_band or InBand()
    hosts = (host for site in wiring.values() for host in (site.edge, site.router) if host)
    taken = {plan.virtual_gateway, plan.hairpin, *(host.address for host in hosts)}
    taken |= {site.switch_address for site in cluster.sites if site.switch_address}
    address = next((a for a in plan.infrastructure_prefix.hosts() if a not in taken), None)
    if address is None:
        raise InputError(
            f"{source}: addressing.infrastructure_prefix has no address left for the controller"
        )
    # On the switches' own machine it would be reached without a link being crossed.
    used = wiring[cluster.hub].fixed_ports
    port = given.port or min(set(range(1, len(used) + 2)) - used)
    return _controlled(cluster, str(address), given.model_copy(update={"port": port}))


def _controlled(cluster: Cluster, host: str, in_band: InBand | None) -> Cluster:
    settings = {
        "openflow": f"{host}:{OPENFLOW_PORT}",
        "api": f"{host}:{_API_PORT}",
        "in_band": in_band,
        "tls": None,
        "api_tls": None,
    }
    return cluster.model_copy(update={"controller": cluster.controller.model_copy(update=settings)})


def in_band_switch(
    cluster: Cluster, wiring: Mapping[str, SiteWiring], site: str, bridge: str
) -> InBandSwitch:
    local, controller = wiring[site].local, wiring[cluster.hub].controller
    assert local and controller
    return InBandSwitch(
        str(local.address),
        local.mac,
        str(controller.address),
        _FIRST_DIALLED_PORT + wiring[site].number,
        tuple(map(tuple, control_host_commands(cluster, local, bridge))),
        tuple(first_flows(cluster, wiring, site)),
    )
