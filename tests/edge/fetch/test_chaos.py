"""Everything at once: whatever is delivered is right, and nothing is left behind."""

import asyncio
import os
import random
from contextlib import suppress

import aiohttp
import pytest

from hubcache._messages import Demand, Holding, Lost, Pin, Prefetch, Release, Welcome
from tests.edge.rig import ORIGIN, payload, until

SEGMENTS = 12
SIZES = (1_000, 150_000, 700_000)


@pytest.mark.parametrize("seed", range(int(os.environ.get("HUBCACHE_CHAOS_SEEDS", "2"))))
async def test_a_cluster_under_random_faults_and_orders(rig, origin, hub, seed):
    dice = random.Random(seed)
    gateway = {"cache": "2 MB", "backhaul": {"delay_ms": 1}}
    sites = await rig.edges({"cache": "1 MB"}, {"cache": 0}, gateway)
    names = [site.name for site in sites]
    bodies, delivered = {}, []

    def publish(number):
        body = payload(SIZES[number % 3], dice.random())
        lifetime = {"Cache-Control": f"max-age={dice.choice([0, 600, 600])}"}
        cuts = [dice.randrange(len(body))] * dice.randrange(2)
        framing = dice.choice(["length", "length", "chunked"])
        page = origin.put(
            f"/v/seg-{number}.m4s", body, headers=lifetime, cuts=cuts, framing=framing
        )
        bodies[page.headers["ETag"]] = body

    async def view():
        for _ in range(25):
            first = dice.randrange(500)
            headers = dice.choice([{}, {}, {"range": f"bytes={first}-{first + 90_000}"}])
            path = f"/v/seg-{dice.randint(1, SEGMENTS)}.m4s"
            with suppress(aiohttp.ClientPayloadError):  # the segment changed in mid-transfer
                async with dice.choice(sites).open(path, **headers) as reply:
                    if dice.random() < 0.1:
                        continue
                    assert reply.status in (200, 206)
                    whole = bodies[reply.headers["ETag"]]
                    expected = whole[first : first + 90_001] if reply.status == 206 else whole
                    assert await reply.read() == expected
                    delivered.append(path)

    async def meddle():
        name = dice.choice(names)
        rig.switch.rules[name] = dice.choice(names)
        if units := [demand.unit for site in names for demand in hub.heard(site, Demand)]:
            unit = dice.choice(units)
            orders = [Pin(unit, True), Pin(unit, False), Prefetch(unit), Release(unit.key)]
            await hub.order(name, dice.choice([*orders, Welcome(dice.random() < 0.7)]))
        match dice.randrange(6):
            case 0:
                rig.switch.reset_all()
            case 1:
                publish(dice.randint(1, SEGMENTS))
            case 2:
                await hub.ask(name, "purge", prefix=f"{ORIGIN}/v/seg-1")

    origin.video(SEGMENTS)
    for number in range(1, SEGMENTS + 1):
        publish(number)
    for site in sites[1:]:
        await site.get("/v/manifest.mpd")
    viewers = asyncio.gather(*(view() for _ in range(8)))
    while not viewers.done():
        await meddle()
        await asyncio.sleep(0.005)
    await viewers
    assert len(delivered) > 140

    keys = {demand.unit.key for name in names for demand in hub.heard(name, Demand)}
    for name in names:
        await hub.order(name, *map(Release, keys))
    await until(lambda: not any(site.edge._cache._context.fetches for site in sites))
    for site in sites:
        await hub.ask(site.name, "purge", prefix="")
        metrics = (await hub.ask(site.name, "scrape")).metrics
        assert "cache_used_bytes 0.0" in metrics and "cache_pinned_bytes 0.0" in metrics
        assert not site.files() + site.files("part") + list(site.directory.glob("units/*"))
        whole = set()
        for report in hub.heard(site.name, Holding | Lost):
            if isinstance(report, Lost):
                whole.remove(report.key)
            else:
                whole.add(report.unit.key)
        assert not whole
