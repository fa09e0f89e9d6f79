"""The redundancy, zone and hierarchical splits on real packets.

The content is plain objects of one size, so that demand is exactly the users who asked.
"""

import re
from collections import Counter
from contextlib import contextmanager

import pytest

from hubcache._messages import service_address
from hubcache.controller.openflow.pipeline import Table
from tests.testbed.helpers import Bed

OBJECT_BYTES = 30_000
RARE_BYTES = 2_000
CURL = ("curl", "-fsS", "--noproxy", "*", "-m", 30)


def holding(objects):
    """A cache with no spare room even for a rare object."""
    return objects * OBJECT_BYTES + RARE_BYTES // 2


def link(a, b, delay_ms=2, rate_mbps=50):
    return {"from": a, "to": b, "delay_ms": delay_ms, "rate_mbps": rate_mbps}


class Audience:
    """Users at some sites, and objects that are named by a letter."""

    def __init__(self, bed, users):
        self.bed = bed
        self._users = {site: [bed.add_user(site) for _ in range(n)] for site, n in users.items()}
        self._rare = 0
        for name in "abcdefghijk":
            (bed.origin_root / name).write_bytes(name.encode() * OBJECT_BYTES)

    def _url(self, name):
        return f"{self.bed.origin_url}/{name}"

    def ask(self, site, **counts):
        """So many of the site's users each request the object."""
        for turn in range(max(counts.values())):
            names = [name for name, count in counts.items() if turn < count]
            bodies = self.bed.run(self._users[site][turn], *CURL, *map(self._url, names))
            assert bodies == "".join(name * OBJECT_BYTES for name in names)

    def miss(self, site, count):
        """Request objects that no one has asked for, and count the edges that fetch them."""
        first, self._rare = self._rare, self._rare + count
        for number in range(first, self._rare):
            (self.bed.origin_root / f"rare-{number}").write_bytes(b"r" * RARE_BYTES)
        urls = self._url(f"rare-[{first}-{self._rare - 1}]")
        bodies = self.bed.run(self._users[site][0], *CURL, "-Z", "--parallel-max", 8, urls)
        assert len(bodies) == count * RARE_BYTES
        edges = {str(wiring.edge.address): name for name, wiring in self.bed.wiring.items()}
        clients = {request["path"]: request["client"] for request in self.bed.origin_requests()}
        return Counter(edges[clients[f"/rare-{number}"]] for number in range(first, self._rare))

    def source(self, site, name):
        reply = self.bed.fetch(self._users[site][0], f"/{name}")
        assert reply.body == self.bed.original(name)
        return reply.source

    def contents(self):
        """The objects that each site has ready, as one string."""
        held = dict.fromkeys(self.bed.wiring, "")
        for entry in sorted(self.bed.api("/v1/placement")["videos"], key=lambda e: e["video"]):
            for site, replica in entry["sites"].items():
                held[site] += entry["video"].rpartition("/")[2] * replica["units"]
        return held

    def settle(self, as_planned):
        """Wait for the contents to pass a check, and see that the edges' own stores agree."""
        self.bed.wait_until(
            lambda: as_planned(self.contents()) and self.bed.status()["settled"], "the split"
        )
        contents = self.contents()
        assert as_planned(contents)

        def pinned(site):
            return self.bed.metric("hubcache_edge_cache_pinned_bytes", site) / OBJECT_BYTES

        self.bed.wait_until(
            lambda: all(pinned(site) == len(held) for site, held in contents.items()), "the stores"
        )
        return contents

    def details(self):
        return self.bed.status()["plan"]["details"]

    def rule(self, site, name):
        """The site that the switch's own rule for an object points at, if it has one."""
        prefix = self.bed.cluster.addressing.service_prefix
        match = f"table={Table.STEER:d},ip,nw_dst={service_address(self._url(name), prefix)}"
        rules = " ".join(self.bed.rules(site, match))
        return next((n for n, wiring in self.bed.wiring.items() if wiring.edge.mac in rules), None)


@contextmanager
def running(cluster, strategy, **users):
    # Large nominal segments make the weights mostly rates, which a busy machine does not disturb.
    cluster = {**cluster, "segment_size": "1 MB", "controller": {"demand_half_life_s": 1e6}}
    with Bed.of(cluster, strategy) as bed:
        yield Audience(bed, users)


def test_redundancy_spreads_even_demand_and_copies_a_favourite_everywhere():
    sites = ["r1", "r2", "r3"]
    cluster = {
        "hub": "hub",
        "backhaul": {"delay_ms": 6, "rate_mbps": 50 / 3},
        "sites": [{"name": "hub", "cache": 0}, *({"name": s, "cache": holding(3)} for s in sites)],
        "links": [link("hub", site) for site in sites],
    }
    with running(cluster, "redundancy", r1=3, r2=3, r3=3) as audience:
        for site, names in zip(sites, ("abc", "def", "ghi"), strict=True):
            audience.ask(site, **dict.fromkeys(names, 1))
        held = audience.settle(lambda held: sorted("".join(held.values())) == list("abcdefghi"))
        assert audience.details()["redundant"] == 0
        # A link weighs 162 ms and the backhaul 486. A miss takes one of each, and a peer two links.
        assert audience.details()["cost_ratio"] == pytest.approx(2, abs=0.3)
        favourite = held["r2"][0]
        assert audience.rule("r1", favourite) == audience.rule("r3", favourite) == "r2"
        assert audience.source("r1", favourite) == "peer; site=r2"

        for site in sites:
            audience.ask(site, **{favourite: 3})
        after = audience.settle(lambda held: all(favourite in held[site] for site in sites))
        assert (audience.details()["redundant"], audience.details()["distinct"]) == (1, 7)
        for site in sites:
            assert len(after[site]) == 3 and set(after[site]) <= {favourite, *held[site]}
            assert audience.rule(site, favourite) is None
            assert audience.source(site, favourite).startswith("local")


def test_zones_split_each_cache_and_look_in_the_papers_order():
    cluster = {
        "hub": "core",
        "backhaul": {"delay_ms": 5, "rate_mbps": 50},
        "sites": [
            {"name": "core", "cache": 0},
            {"name": "macro", "tier": "macro", "zone": "west", "cache": holding(2)},
            {"name": "s1", "tier": "small", "zone": "west", "cache": holding(2)},
            {"name": "s2", "tier": "small", "zone": "west", "cache": holding(2)},
            {"name": "s3", "tier": "small", "zone": "east", "cache": holding(2)},
        ],
        "links": [link("macro", site) for site in ("core", "s1", "s2", "s3")],
    }
    with running(cluster, "zones", s1=3, s2=4, s3=1) as audience:
        audience.ask("s1", a=3, b=3, d=1, e=1)
        audience.ask("s2", a=4, c=2)
        audience.ask("s3", f=1, g=1)
        split = {"core": "", "macro": "de", "s1": "ab", "s2": "ac", "s3": "fg"}
        audience.settle(split.__eq__)
        assert [audience.rule("s1", name) for name in "bcdf"] == [None, "s2", "macro", None]
        assert [audience.source("s1", name) for name in "bcdf"] == [
            "local; site=s1",
            "peer; site=s2",
            "peer; site=macro",
            "origin; site=core",
        ]

        # d becomes s2's own favourite, and c, which it pushes out, goes to the macro cell.
        audience.ask("s2", d=4)
        audience.settle((split | {"macro": "ce", "s2": "ad"}).__eq__)
        assert [audience.rule("s1", name) for name in "cd"] == ["macro", "s2"]
        assert audience.source("s1", "d") == "peer; site=s2"


def test_hierarchy_ranks_the_tiers_and_splits_misses_by_phi():
    small = {"tier": "small", "cache": holding(2), "backhaul": {"delay_ms": 2, "rate_mbps": 6}}
    cluster = {
        "hub": "macro",
        "backhaul": {"delay_ms": 2, "rate_mbps": 20},
        "sites": [
            {"name": "macro", "tier": "macro", "cache": holding(2)},
            {"name": "s1", **small},
            {"name": "s2", **small},
        ],
        "links": [link("macro", site, rate_mbps=25) for site in ("s1", "s2")],
    }
    with running(cluster, "hierarchy", s1=6, s2=1) as audience:

        def group_weights():
            return re.findall(r"weight:(\d+)", audience.bed.ofctl("s1", "dump-groups"))

        audience.ask("s1", a=3, b=3, c=1, d=1)
        audience.settle({"macro": "cd", "s1": "ab", "s2": "ab"}.__eq__)
        assert audience.rule("s2", "c") == "macro"
        assert audience.source("s2", "c") == "hub; site=macro"
        # So far only hits use the macro cell's link, and the first misses had best stay off it.
        assert (audience.details()["steering"], group_weights()) == (1, [])

        # With a long tail the backhauls bind: 6 Mbit/s of its own, and half of the macro cell's 20.
        audience.miss("s2", 200)
        audience.bed.wait_for("settled")
        phi = audience.details()["steering"]
        assert phi == pytest.approx(6 / 16, abs=0.06)
        assert group_weights() == [f"{100 * phi:.0f}", f"{100 * (1 - phi):.0f}"]
        fetched = audience.miss("s1", 1200)
        assert fetched["s1"] / 1200 == pytest.approx(phi, abs=0.07)
        assert fetched["macro"] / 1200 == pytest.approx(1 - phi, abs=0.07)

        # The first user may still be over its limit of reports, so one more asks than is needed.
        audience.ask("s1", c=6, e=6)
        audience.settle({"macro": "ab", "s1": "ce", "s2": "ce"}.__eq__)
        assert [audience.rule("s2", name) for name in "abcd"] == ["macro", "macro", None, None]
