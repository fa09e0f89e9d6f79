"""Real players in Chromium, over HTTPS, before an nginx that wants a token and speaks CORS."""

from hubcache.emulation.audience import Audience
from hubcache.emulation.scenario.media import encode
from tests.telemetry.browser import program
from tests.testbed.helpers import Bed

CLUSTER = {
    "hub": "hub",
    "sites": [{"name": "hub"}, *({"name": name, "cache": "20 MB"} for name in "ab")],
    "links": [{"from": "hub", "to": name, "delay_ms": 2} for name in "ab"],
    "caching": {"unit_segments": 2},
}
CATALOGUE = {"videos": 3, "segments": 6, "bitrates_kbps": [100, 200, 300]}
SEED = 4  # each second viewer seeks
VIDEOS = {"dashjs": "v0", "shaka": "v1", "hlsjs": "v2"}
# As at many CDNs, the CORS headers come only when `Origin` does.
NGINX_CONF = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
  scgi_temp_path .;
  log_format brief '$status $request_uri $http_user_agent'; access_log nginx.log brief;
  server {{
    listen 443 ssl; root www; expires 1h;
    ssl_certificate {origin.cert_file}; ssl_certificate_key {origin.key_file};
    add_header Access-Control-Allow-Origin $http_origin;
    add_header Access-Control-Expose-Headers *;
    if ($arg_token !~ ^(first|second)$) {{ return 403; }}
  }}
}}
"""


def nginx(bed):
    (bed.directory / "nginx.conf").write_text(NGINX_CONF.format(origin=bed.cluster.origins[0]))
    return ["nginx", "-p", bed.directory, "-c", "nginx.conf", "-e", "stderr"]


def group(video, site, token, **keys):
    keys = {"count": 1, "views": 1, "query": f"token={token}", "buffer_s": 4} | keys
    return {"videos": [video], "sites": [site], **keys}


def described(format):
    """A scenario has one format, so in each Shaka holds the place of the library that lacks it."""
    absent = "hlsjs" if format == "dash" else "dashjs"
    browsers = {
        v: {"player": "shaka" if p == absent else p, "cmcd": True} for p, v in VIDEOS.items()
    }
    players = [
        *(group(v, "a", "first", abr="throughput", **keys) for v, keys in browsers.items()),
        *(group(v, "b", "second", seeks_per_view=1, **keys) for v, keys in browsers.items()),
        # However the first three adapt, the rendition that the next three play has been watched.
        *(group(v, "a", "first", buffer_s=2) for v in browsers),
    ]
    catalogue = CATALOGUE | {"format": format}
    return Bed.of(CLUSTER, "adaptive", https=True, catalogue=catalogue, players=players, seed=SEED)


def watch(bed, scenarios, site):
    """What the viewers at one site report. Each scenario plays the videos of its own format."""
    audiences = []
    for scenario, videos in scenarios:
        players = [
            g if site in g.sites and g.videos[0] in videos else g.model_copy(update={"views": 0})
            for g in scenario.players
        ]
        bed.scenario = scenario.model_copy(update={"players": tuple(players)})
        audiences.append(Audience(bed))
    for audience in audiences:
        bed.wait_until(audience.finished, "the viewers", 150)
    fetches = [fetch for audience in audiences for fetch in audience.fetches]
    assert not [fetch for fetch in fetches if fetch.outcome != "ok"]
    assert not [missed for audience in audiences for missed in audience.missed if missed.segments]
    return fetches, [played for audience in audiences for played in audience.played]


def test_three_libraries_play_and_a_second_site_is_served_by_the_cluster():
    program("chromium")
    bed, hls = described("dash"), described("hls").scenario
    with bed.replace_origin(nginx, "video.example", ignore_query=["token"]):
        bed.videos["v2"] = encode(hls.catalogue)["v2"]
        (bed.origin_root / "v2").unlink()
        bed.serve("v2", bed.videos["v2"].directory)
        scenarios = [(bed.scenario, ("v0", "v1")), (hls, ("v2",))]
        _, first_played = watch(bed, scenarios, "a")
        fetches, played = watch(bed, scenarios, "b")
        asked = [
            line.split()[:3] for line in (bed.directory / "nginx.log").read_text().splitlines()
        ]

    for first, second in (("u1", "u4"), ("u2", "u5"), ("u3", "u6")):
        # When a player steps up depends on the machine, but where it starts does not.
        assert next(p.bitrate_kbps for p in first_played if p.user == first) == 100, first
        assert {p.bitrate_kbps for p in played if p.user == second} == {200}, second
        assert "seek" in {p.wait for p in played if p.user == second}, second
        own = [fetch for fetch in fetches if fetch.user == second]
        cached = sum(fetch.size_bytes for fetch in own if fetch.source in ("local", "peer", "hub"))
        assert cached > 0.95 * sum(fetch.size_bytes for fetch in own), second
    assert {status for status, _, _ in asked} <= {"200", "206"}
    for video in VIDEOS.values():
        assert any(uri.startswith(f"/{video}/") and "CMCD=" in uri for _, uri, _ in asked)
    prefetches = [uri for _, uri, agent in asked if agent == "hubcache"]
    assert prefetches
    assert not any("CMCD=" in uri for uri in prefetches)
