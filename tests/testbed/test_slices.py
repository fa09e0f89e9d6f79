"""A unit of a large file is placed at one site, and another site's fetch is steered to it."""

import random

from tests.testbed.helpers import Bed

CLUSTER = {
    "hub": "hub",
    "sites": [
        {"name": "hub", "cache": 0},
        {"name": "a", "cache": "20 MB"},
        {"name": "b", "cache": 0},
    ],
    "links": [{"from": "hub", "to": "a", "delay_ms": 5}, {"from": "a", "to": "b", "delay_ms": 1}],
    "caching": {"slice_size": "100 kB"},
}


def test_a_unit_of_slices_is_placed_and_steered_by_itself():
    film = random.Random(0).randbytes(4_000_000)
    with Bed.of(CLUSTER, "crcbp") as bed:
        (bed.origin_root / "film.mp4").write_bytes(film)
        near, far = bed.add_user("a"), bed.add_user("b")

        def watch(user, first):
            reply = bed.fetch(user, "/film.mp4", "-r", f"{first}-{first + 399_999}")
            assert (reply.status, reply.body) == (206, film[first : first + 400_000])
            return reply.source

        watch(near, 800_000)
        bed.wait_until(lambda: watch(far, 800_000) == "peer; site=a", "the unit is steered to a")
        asked = len(bed.origin_requests())
        assert watch(far, 800_000) == "peer; site=a"
        assert len(bed.origin_requests()) == asked
        assert bed.metric("hubcache_edge_cache_pinned_bytes", "a") == 400_000
        assert watch(far, 2_000_000) == "origin; site=hub"
