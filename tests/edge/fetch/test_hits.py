"""Replies and metrics tell a hit on a pinned copy from one in spare room."""

from hubcache._messages import Holding, Pin, Segment, Unit
from tests.edge.rig import ORIGIN, payload, until


async def test_the_edge_that_holds_the_bytes_says_whether_they_were_planned(rig, origin):
    _, r1, r2, r3 = await rig.edges({}, {"cache": 0}, {"cache": 0})
    origin.put("/a", payload(1000))
    rig.switch.rules["r3"] = "r1"

    async def seen(site, **options):
        reply = await site.get("/a", **options)
        return reply.source, reply.site, reply.headers.get("Hubcache-Hit")

    async def pin(site):
        unit = Unit(f"{ORIGIN}/a", f"{ORIGIN}/a", "", (Segment(f"{ORIGIN}/a"),), 1000)
        await rig.hub.order(site, Pin(unit, fill=False))
        await until(lambda: any(holding.pinned for holding in rig.hub.heard(site, Holding)))

    places = [("local", "r1"), ("hub", "r0"), ("peer", "r1")]
    assert await seen(r1) == ("origin", "r0", None)
    assert [await seen(site) for site in (r1, r2, r3)] == [(*p, "opportunistic") for p in places]
    await pin("r1")
    await pin("r0")
    assert [await seen(site) for site in (r1, r2, r3)] == [(*p, "planned") for p in places]
    assert await seen(r1, method="HEAD") == ("local", "r1", "planned")
    await until(lambda: r1.metrics.hits["planned"] == 2 and r3.metrics.hits["planned"] == 1)
    assert r1.metrics.hits["opportunistic"] == r3.metrics.hits["opportunistic"] == 1
    assert 'hubcache_edge_hits_total{kind="planned"} 2.0' in r1.metrics.text()
