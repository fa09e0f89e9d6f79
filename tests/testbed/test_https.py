"""HTTPS on packets, with nginx as the origin and a second service at its address."""

import sys

import pytest

from hubcache.emulation.agent.spec import SWITCHES
from tests.testbed.helpers import Bed

CLUSTER = {
    "hub": "r0",
    "sites": [{"name": "r0", "cache": 0}, *({"name": n, "cache": "20 MB"} for n in ("r1", "r2"))],
    "links": [{"from": "r0", "to": "r1", "delay_ms": 5}, {"from": "r1", "to": "r2", "delay_ms": 1}],
}
NGINX_CONF = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
  access_log off; expires 1h; root www;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
  scgi_temp_path .;
  server {{
    listen 443 ssl; server_name video.example;
    ssl_certificate {video.cert_file}; ssl_certificate_key {video.key_file};
  }}
  server {{
    listen 443 ssl; server_name shop.example;
    ssl_certificate {shop.cert_file}; ssl_certificate_key {shop.key_file};
  }}
}}
"""
CAPTURE = """
import socket, sys
tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
tap.setsockopt(socket.SOL_SOCKET, 33, 2**24)  # SO_RCVBUFFORCE
tap.bind((sys.argv[1], 3))  # every protocol
with open(sys.argv[2], "wb", buffering=0) as file:
    while True:
        file.write(tap.recv(2**17))
"""
TRY_QUIC = """
import socket
for _ in range(20):
    with socket.socket(type=socket.SOCK_DGRAM) as player:
        player.settimeout(10)
        player.connect(("video.example", 443))
        player.send(bytes(1200))
        try:
            player.recv(1)
        except ConnectionRefusedError:
            print("refused")
"""


def nginx(bed):
    shop = bed.authority.issue("shop", "shop.example")
    conf = NGINX_CONF.format(video=bed.cluster.origins[0], shop=shop)
    (bed.directory / "nginx.conf").write_text(conf)
    return ["nginx", "-p", bed.directory, "-c", "nginx.conf", "-e", "stderr"]


@pytest.fixture(scope="module")
def bed():
    described = Bed.of(CLUSTER, "adaptive", https=True)
    with described.replace_origin(nginx, "video.example", "shop.example") as running:
        for site in ("r1", "r2"):
            running.add_user(site)
        yield running


def fetch(bed, user, path):
    return bed.fetch(user, path, "--cacert", bed.ca_file)


def test_video_is_steered_between_edges_and_unreadable_on_the_radio(bed):
    body = b"readable video " * 10_000
    (bed.origin_root / "readable.mp4").write_bytes(body)
    capture = bed.directory / "capture"
    port = bed.blueprint.link_port("r2", "r1").interface
    tap = bed.spawn(SWITCHES, sys.executable, "-c", CAPTURE, port, capture)
    bed.wait_until(capture.exists)
    assert fetch(bed, "u1", "/readable.mp4").body == body
    bed.wait_until(lambda: bed.api("/v1/placement")["videos"])
    bed.wait_for("settled")
    reply = fetch(bed, "u2", "/readable.mp4")
    assert (reply.source, reply.body) == ("peer; site=r1", body)
    bed.wait_until(lambda: capture.stat().st_size > len(body))
    tap.kill()
    assert b"readable" not in capture.read_bytes()


def test_another_name_at_the_address_passes_through_unread(bed):
    reply = fetch(bed, "u2", "https://shop.example/v0/init.mp4")
    assert (reply.source, reply.body) == (None, bed.original("/v0/init.mp4"))


def test_every_try_of_quic_is_refused_by_the_edge(bed):
    to_origin = f"udp,nw_dst={bed.blueprint.origin_address},tp_dst=443"
    fetch(bed, "u2", "/v0/init.mp4")
    assert bed.run("u2", sys.executable, "-c", TRY_QUIC).split() == ["refused"] * 20
    assert bed.packets("r2", to_origin) == 20


def test_no_key_is_in_a_log_or_the_api(bed):
    paths = ["/v1/status", "/v1/placement", "/metrics", "/v1/edges/r1/metrics"]
    shown = [str(bed.api(path)) for path in paths]
    shown += [log.read_text(errors="replace") for log in bed.directory.glob("logs/*")]
    keys = [key.read_text().splitlines()[2] for key in bed.directory.glob("*-ca/*.key")]
    assert len(keys) == 5
    assert not [key for key in keys if key in "".join(shown)]
