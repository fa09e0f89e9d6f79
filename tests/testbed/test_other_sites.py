"""Plain HTTP to a second site at the origin's address."""

from tests.testbed.helpers import Bed
from tests.testbed.test_viewers import CLUSTER

NGINX_CONF = """
daemon off; master_process off; pid nginx.pid; events {}
http {
  access_log off; expires 1h; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
  uwsgi_temp_path .; scgi_temp_path .;
  server { listen 80; return 200 "$host $http_cookie"; }
}
"""


def nginx(bed):
    (bed.directory / "nginx.conf").write_text(NGINX_CONF)
    return ["nginx", "-p", bed.directory, "-c", "nginx.conf", "-e", "stderr"]


def test_an_intercepted_request_reaches_the_site_that_it_named_uncached():
    with Bed.of(CLUSTER, "lru").replace_origin(nginx, "video.example", "shop.example") as bed:
        bed.add_user("a")
        assert bed.fetch("u1", "/a").body == b"video.example "
        for cookie in ("id=1", "id=2"):
            reply = bed.fetch("u1", "http://shop.example/a", "--cookie", cookie)
            assert (reply.body.decode(), reply.source) == (f"shop.example {cookie}", None)
        # Sent to the edge itself, it is not intercepted, and so is not passed on.
        edge = f"http://{bed.wiring['a'].edge.address}:{bed.cluster.addressing.player_port}"
        assert bed.fetch("u1", f"{edge}/a", "-H", "Host: shop.example").body == b"video.example "
