"""Signed URLs, judged beside nginx's `secure_link` and with tokens from Akamai's own library."""

import base64
import hashlib
import socket
import subprocess
import time
from urllib.parse import quote

import pytest
from akamai.edgeauth import EdgeAuth
from hypothesis import given
from hypothesis import strategies as st
from yarl import URL

from hubcache._documents import validate
from hubcache._errors import InputError
from hubcache._messages import Demand, Pin
from hubcache.edge.http.origins import Origins
from hubcache.edge.http.signatures import Claim, HmacToken, SecureLink
from hubcache.topologies._settings import Origin, Signature
from tests.edge.rig import ORIGIN, mpd, payload, playlist, until
from tests.edge.test_process import NGINX

KEY, OLD_KEY = "5eed" * 8, "01de" * 8
NGINX_CONF = """
daemon off; master_process off; pid nginx.pid; events {}
http {
  access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
  uwsgi_temp_path .; scgi_temp_path .;
  server {
    listen 127.0.0.1:PORT; root www; expires 1h;
    location / {
      secure_link $arg_md5,$arg_expires;
      secure_link_md5 "$secure_link_expires$uri KEY";
      if ($secure_link != "1") { return 403; }
    }
    location ~ ^/s/(?<md5>[^/]+)/(?<until>[0-9]+)(?<directory>/.*)/(?<file>[^/]+)$ {
      secure_link $md5,$until;
      secure_link_md5 "$secure_link_expires$directory KEY";
      if ($secure_link != "1") { return 403; }
      alias www$directory/$file;
    }
  }
}
"""


def md5(expires, uri, key=KEY):
    digest = hashlib.md5(f"{expires}{uri} {key}".encode()).digest()
    return base64.urlsafe_b64encode(digest).decode().rstrip("=")


def link(uri, in_s=600, key=KEY):
    expires = int(time.time()) + in_s
    return f"md5={md5(expires, uri, key)}&expires={expires}"


def token(acl=None, url=None, in_s=600, key=KEY, **terms):
    auth = EdgeAuth(key=key, end_time=int(time.time()) + in_s, **terms)
    return auth.generate_acl_token(acl) if acl else auth.generate_url_token(url)


@pytest.fixture
def keys(tmp_path):
    (tmp_path / "keys").write_text(f"{KEY}\r\n{OLD_KEY}\r\n", "utf-8-sig")
    return tmp_path / "keys"


@pytest.fixture
async def nginx(tmp_path):
    """Its URL. It checks links in the query, and links for a directory under /s."""
    if not NGINX:
        pytest.skip("nginx is not installed")
    (video := tmp_path / "www" / "v").mkdir(parents=True)
    (video / "manifest.mpd").write_bytes(mpd())
    for name in ("init.mp4", "é +.m4s", *(f"seg-{number}.m4s" for number in range(1, 9))):
        (video / name).write_bytes(payload(1000, name))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    (tmp_path / "nginx.conf").write_text(NGINX_CONF.replace("PORT", port).replace("KEY", KEY))
    with subprocess.Popen([NGINX, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as server:
        try:
            await until((tmp_path / "nginx.pid").exists)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()


async def test_the_cache_judges_links_as_nginx_does(rig, nginx, keys):
    signature = {"type": "secure_link", "key_file": keys}
    edge = await rig.lone(origin={"upstream": nginx, "signature": signature})
    uri = "/v/é +.m4s"
    path, good = quote(uri, safe="/+"), link(uri)
    await edge.get(f"{path}?{good}")
    for query, status in {
        link(uri, 900): 200,
        good.replace("&", "==&"): 200,
        f"CMCD=x&{good}&md5=later": 200,
        "": 403,
        good.partition("&")[0]: 403,
        good + "0": 403,
        f"md5=earlier&{good}": 403,
        link(uri, -5): 403,
        link(uri, key="another"): 403,
        link("/v/init.mp4"): 403,
    }.items():
        async with rig.client.get(URL(f"{nginx}{path}?{query}", encoded=True)) as direct:
            assert direct.status == status, query
        for options in ({}, {"range": "bytes=0-"}, {"method": "HEAD"}, {"if_none_match": '"x"'}):
            reply = await edge.get(f"{path}?{query}", **options)
            expected = 206 if status == 200 and "range" in options else status
            assert (reply.status, reply.source) == (expected, "local" if status == 200 else "")
    assert edge.metrics.origin_requests == 1


@pytest.mark.parametrize("in_path", [False, True])
async def test_another_site_signs_its_own_fills(rig, hub, nginx, keys, in_path):
    settings = {"upstream": nginx, "signature": {"type": "secure_link", "key_file": keys}}
    if in_path:
        settings["ignore_path"] = r"^/s/(?P<md5>[^/]+)/(?P<expires>\d+)"
        settings["signature"]["expression"] = "$secure_link_expires$directory $secret"

    def signed(name, in_s=600):
        expires = int(time.time()) + in_s
        if in_path:
            return f"/s/{md5(expires, '/v')}/{expires}/v/{name}"
        return f"/v/{name}?{link(f'/v/{name}', in_s)}"

    _, first, second = await rig.edges({}, {}, origin=settings)
    await first.get(signed("manifest.mpd"))
    await first.get(signed("seg-1.m4s"))
    await hub.order("r2", Pin((await hub.hears("r1", Demand)).ahead[0], fill=True))
    await until(lambda: second.metrics.fills["done"])
    reply = await second.get(signed("seg-5.m4s", 900))
    assert (reply.body, reply.source) == (payload(1000, "seg-5.m4s"), "local")
    assert (await second.get(signed("seg-5.m4s", -5))).body == b"the signature is expired\n"
    assert (await second.get("/v/seg-5.m4s")).body == b"the signature is missing\n"


async def test_an_hmac_token_opens_only_what_it_names_while_it_lasts(rig, origin, keys):
    edge = await rig.lone(origin={"signature": {"type": "hmac", "key_file": keys}})
    origin.put("/v/a", b"a")
    await edge.get(f"/v/a?token={token('/v/*')}")
    for given_token, body in {
        token(url="/v/a"): "a",
        token(url="/v/a", escape_early=True): "a",
        token(["/w/*", "/v/?"], session_id="7", ip="127.0.0.1"): "a",
        quote(token("/v/*"), safe=""): "a",
        token("/v/*", key=OLD_KEY): "a",
        "": "missing",
        token("/v/*", in_s=-5): "expired",
        token("/v/*", key="ff"): "wrong",
        token("/w/*"): "wrong",
        token("/w/*").replace("/w/", "/v/"): "wrong",
        token(url="/v/b"): "wrong",
        token(url="/b~acl=*").replace("~hmac", "~url=/b~acl=*~hmac"): "wrong",
        token("/v/*", ip="192.0.2.1"): "wrong",
        token("/v/*", start_time=int(time.time()) + 300): "wrong",
    }.items():
        expected = (200, "a") if body == "a" else (403, f"the signature is {body}\n")
        for reply in (
            await edge.get(f"/v/a?token={given_token}"),
            await edge.get("/v/a", cookie=f"id=1; token={given_token}"),
        ):
            assert (reply.status, reply.body.decode()) == expected, given_token
    assert (await edge.get(f"/w/%2e%2e/v/a?token={token('/w/*')}")).status == 403
    absolute = b"GET http://video.example/v/a HTTP/1.0\r\n\r\n"
    assert (await edge.raw(absolute)).startswith(b"HTTP/1.1 403")
    assert len(origin.requests) == 1


async def test_a_playlist_that_signs_its_segments_is_one_viewers_own(rig, origin, keys):
    edge = await rig.lone(origin={"signature": {"type": "hmac", "key_file": keys}})
    for viewer in ("first", "second"):
        own = token(url="/v/0.ts", session_id=viewer).encode()
        origin.put("/v/a.m3u8", playlist(0, 1, end=True).replace(b".ts", b".ts?token=" + own))
        reply = await edge.get("/v/a.m3u8", cookie=f"token={token('/v/*', session_id=viewer)}")
        assert own in reply.body


async def test_a_preflight_needs_no_signature(rig, origin, keys):
    edge = await rig.lone(origin={"signature": {"type": "hmac", "key_file": keys}})
    origin.put("/a", b"")
    assert (await edge.get("/a", method="OPTIONS")).status == 403
    preflight = await edge.get("/a", method="OPTIONS", access_control_request_method="GET")
    assert preflight.status == 200


def test_the_edge_signs_as_edgeauth_does(keys):
    origins = Origins([Origin(url=ORIGIN, signature={"type": "hmac", "key_file": keys})])
    own, _ = origins.own_request(origins.for_url(f"{ORIGIN}/v/a?token=stale&b=1"))
    expires = int(own.target.partition("exp=")[2].partition("~")[0])
    expected = EdgeAuth(key=KEY, end_time=expires).generate_url_token("/v/a")
    assert own.target == f"/v/a?b=1&token={expected}"


@pytest.mark.parametrize(("kind", "signer"), [("secure_link", SecureLink), ("hmac", HmacToken)])
@given(path=st.text(), junk=st.text(min_size=1))
def test_a_signature_holds_for_its_own_path_alone(kind, signer, path, junk):
    signer = signer(Signature(type=kind, key_file="unread"), [b"key"])
    claim = Claim("video.example", "/" + quote(path), "192.0.2.1")
    signature = signer.sign(claim, 100)
    assert signer.fault(claim, signature, 100) is None
    assert signer.fault(claim, signature, 101) == "expired"
    assert signer.fault(claim._replace(path=claim.path + "x"), signature, 100) == "wrong"
    assert signer.fault(claim, dict.fromkeys(signature, junk), 100) == "wrong"


@pytest.mark.parametrize(
    ("settings", "text", "cause"),
    [
        ({"type": "hmac"}, "hunter2", "key_file: .*line 1 is not a key in pairs of hex digits"),
        ({"type": "secure_link"}, "# keys\nhunter2", "key_file: .*line 1 looks like a remark"),
        ({"type": "secure_link"}, "\n", "key_file: .*no key"),
        ({"type": "secure_link", "expression": "$uri hunter2"}, "k", r"must use \$secret"),
        ({"type": "secure_link", "expression": "$arg_a hunter2"}, "k", "may use only"),
    ],
)
def test_bad_settings_are_named_without_the_secret(tmp_path, settings, text, cause):
    (tmp_path / "key").write_text(text)
    document = {"url": ORIGIN, "signature": settings | {"key_file": "key"}}
    with pytest.raises(InputError, match=cause) as error:
        Origins([validate(Origin, document, tmp_path / "cluster.yaml")])
    assert "hunter2" not in str(error.value)
