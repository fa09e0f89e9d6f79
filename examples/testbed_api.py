"""Fade a link and move a user while viewers play, and see what they met. It needs root."""

from hubcache.testbed import Testbed

SCENARIO = {
    "cluster": {
        "hub": "r0",
        "backhaul": {"delay_ms": 10},
        "sites": [{"name": "r0"}, {"name": "r1", "cache": "2 MB"}, {"name": "r2", "cache": "2 MB"}],
        "links": [
            {"from": "r0", "to": "r1", "delay_ms": 2, "rate_mbps": 20},
            {"from": "r0", "to": "r2", "delay_ms": 2, "rate_mbps": 20},
        ],
    },
    "catalogue": {"videos": 2, "segments": 3, "bitrate_kbps": 400},
    "players": {"count": 2, "sites": ["r1"], "views": 1, "ramp_s": 0},
}

with Testbed(SCENARIO, "lru") as bed:
    print(bed.run("u1", f"curl -sSI --noproxy '*' {bed.origin_url}/v0/seg-1.m4s").stdout)

    with bed.capture("r0-r1", "captures") as capture:
        bed.start_playing()
        bed.fade_link("r0", "r1", rate_mbps=2)
        bed.move_user("u2", "r2")
        results = bed.wait()

# pandas.DataFrame takes these rows as they are.
for viewer in results.viewers:
    print(f"{viewer['user']} started after {viewer['startup_ms']:.0f} ms")
print(f"{results.figures['segments']} segments, {results.figures['failed']} failed")
print(f"The link's packets are in {capture.files[0]}")
