"""`discover` on the demo's network, whose switches still hold the controller's rules."""

import json

from hubcache.emulation.agent.spec import SWITCHES
from hubcache.emulation.scenario.scenario import load_scenario
from hubcache.emulation.testbed.sandbox import python_module
from hubcache.topologies import load_cluster, save_cluster
from hubcache.topologies._wiring import wire
from tests.testbed.helpers import Bed


def rules(bed):
    return {site: sorted(map(str.strip, bed.rules(site))) for site in bed.wiring}


def test_the_demos_links_ports_and_hosts_come_back_and_the_controller_runs_on_them():
    with Bed(load_scenario("demo"), "lru") as bed:
        bed.kill_controller()
        # Another's rule, which would flood the probes round the loop.
        bed.ofctl("r4", "add-flow", "priority=60000,dl_type=0x88b5,actions=flood")
        before = rules(bed)
        path = bed.directory / "found.yaml"
        options = ("--listen", bed.cluster.controller.openflow, "--switches=9", "--wait=50")
        argv = python_module("hubcache", "discover", *options, "--duration=2", "-o", path, "--json")
        result = json.loads(bed.run(SWITCHES, *argv))
        assert rules(bed) == before

        found = load_cluster(path)
        print(path.read_text())
        assert (result["sites"], result["links"], found.hub) == (9, 9, "r0")
        for name, site in wire(found).items():
            real = bed.wiring[name]
            assert (site.dpid, site.link_ports) == (real.dpid, real.link_ports)
            assert (site.edge, site.router) == (real.edge, real.router)
        assert not [note for note in result["notes"] if "'s edge" in note]
        delays_ms = {(a, b): link.delay_ms for a, b, link in bed.cluster.directions()}
        for link in found.links:
            assert not link.directed
            assert abs(link.delay_ms - delays_ms[link.source, link.target]) < 50

        bed.ofctl("r4", "del-flows", "dl_type=0x88b5")
        kept = found.model_copy(update={"controller": bed.cluster.controller})
        save_cluster(kept.model_copy(update={"origins": bed.cluster.origins}), bed.cluster_file)
        bed.start_controller()
        bed.wait_for("ready")
        bed.wait_until(lambda: all(link["up"] for link in bed.status()["links"]))
