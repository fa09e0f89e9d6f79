"""What is wrong with the cluster now, each with its cause."""

from collections.abc import Iterator

import networkx as nx

from hubcache.controller.core import Controller
from hubcache.controller.network.host_checks import port_fault
from hubcache.controller.network.state import FabricState
from hubcache.topologies._paths import weighted_graph

_IMPLAUSIBLE_CACHE_BYTES = 10_000
_LONG_FULL_S = 30


def problems(controller: Controller) -> Iterator[str]:
    fabric = controller.fabric
    yield from _file_problems(fabric.state)
    for dpid in fabric.unknown_switches:
        yield f"the switch with datapath id {dpid:#x} is not in the cluster file"
    for name, switch in fabric.switches.items():
        yield from switch.problems()
        edge = controller.edges.by_site[name]
        if edge.alive:
            yield from (f"the edge of {name} {problem}" for problem in edge.heartbeat.problems)
        elif switch.wiring.edge and not (edge.channel and name in fabric.host_checks.lost_edges):
            yield f"the edge of {name} is not connected"
    yield from fabric.host_checks.problems()
    yield from fabric.probing.problems()
    yield from dict.fromkeys(_link_problems(controller))
    for name in cut_off(controller):
        yield f"{name} is cut off from the hub"
    yield from fabric.host_tracker.problems()
    if controller.content.planning.error:
        yield f"the strategy failed, so the last plan stays: {controller.content.planning.error}"
    if controller.advice.error:
        yield f"{controller.advice.error}; the default rule stood in"


def cut_off(controller: Controller) -> list[str]:
    """The sites with no working path to the hub, or none back."""
    graph = weighted_graph(controller.names, controller.fabric.links.working_weights())
    hub = controller.cluster.hub
    joined = nx.descendants(graph, hub) & nx.ancestors(graph, hub) | {hub}
    return [name for name in controller.names if name not in joined]


def _link_problems(controller: Controller) -> Iterator[str]:
    fabric, links = controller.fabric, controller.balancing.balancer.links
    for switch in fabric.switches.values():
        for port, peers in switch.wiring.neighbours_by_port.items():
            if cause := port_fault(switch, port):
                yield f"{cause}, for its link to {' and '.join(peers)}"
    radios = dict(zip(links.ends, links.radios, strict=True))
    for way, state in fabric.links.states.items():
        name = f"the link from {way[0]} to {way[1]}"
        if not state.up:
            yield f"{name} is down"
            continue
        if (estimate := state.estimate.mbps) and (usual := state.configured_rate_mbps):
            about = float(f"{estimate:.2g}")
            yield f"{name} has faded from {usual:g} to about {about:g} Mbit/s, with no report"
        if state.full_s > _LONG_FULL_S:
            full = f"the radio {radios[way]}" if radios[way] else name
            yield f"{full} has been full for over {_LONG_FULL_S} s"


def _file_problems(state: FabricState) -> Iterator[str]:
    """What is valid in a cluster file, but leaves a running cluster caching nothing."""
    cluster = state.cluster
    if not cluster.origins:
        yield "the cluster file lists no `origins`, so no traffic is cached"
    for origin in cluster.origins:
        if not state.addresses_of(origin):
            yield (
                f"the origin {origin.url} has no `addresses` and its name has not resolved, "
                "so its players are not intercepted"
            )
    for site in cluster.sites:
        if site.cache and site.cache < _IMPLAUSIBLE_CACHE_BYTES:
            yield f'the cache of {site.name} is {site.cache:g} bytes; write a size such as "20 GB"'
