"""HTTPS for players, mutual TLS between edges, and the files that both need."""

import asyncio
import json
import logging
import re
import shutil
import ssl
import subprocess
import time
from contextlib import suppress

import aiohttp
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hubcache import InputError
from hubcache._certificates import for_server
from hubcache.edge import edge as edge_module
from hubcache.edge.authority import Authority
from hubcache.edge.http.certificates import for_edges
from hubcache.edge.http.streams import Stream
from hubcache.topologies import Cluster
from tests.edge.rig import Switch, payload, until

NAME = "video.example"


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "public")


@pytest.fixture
def secure(authority):
    """The keys of an HTTPS origin."""

    def keys(name=NAME):
        files = authority.issue(name, name)
        return {"url": f"https://{name}", "cert_file": files.cert_file, "key_file": files.key_file}

    return keys


@pytest.fixture
def trusting(authority):
    return ssl.create_default_context(cafile=authority.ca_file)


@pytest.fixture
def get(rig, trusting):
    async def request(edge, path, name=NAME, context=trusting, listener="players", **headers):
        url, headers = f"https://{edge.places[listener]}{path}", {"Host": name, **headers}
        async with rig.client.get(url, headers=headers, ssl=context, server_hostname=name) as reply:
            return reply.headers["Hubcache-Source"].partition(";")[0], await reply.read()

    return request


async def connect(edge, context, name=NAME):
    host, port = edge.places["players"].split(":")
    return await asyncio.open_connection(host, int(port), ssl=context, server_hostname=name)


async def serial_number(edge, context):
    _, writer = await connect(edge, context)
    writer.close()
    return writer.get_extra_info("peercert")["serialNumber"]


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("size", [0, 50_000, 9_000_001])
async def test_misses_hits_and_ranges_over_tls(rig, origin, secure, trusting, get, version, size):
    trusting.minimum_version = trusting.maximum_version = version
    edge = await rig.lone(origin=secure())
    body = origin.put("/a", payload(size)).body
    assert [await get(edge, "/a") for _ in range(2)] == [("origin", body), ("local", body)]
    if size:
        assert await get(edge, "/a", Range="bytes=17-40000") == ("local", body[17:40001])


async def test_each_name_gets_its_own_certificate_and_plain_http_shares_the_port(
    rig, origin, secure, get
):
    upstream = {"upstream": f"http://127.0.0.1:{origin.port}"}
    origins = [secure(), secure("other.example"), {"url": "http://video.example"}]
    edge = await rig.lone(origins=[keys | upstream for keys in origins])
    origin.put("/a", b"x", headers={"Alt-Svc": 'h3=":443"'})
    for name in (NAME, "Other.Example"):
        assert await get(edge, "/a", name) == ("origin", b"x")
    plain = await edge.get("/a")
    assert plain.source == "origin"
    assert "Alt-Svc" not in plain.headers
    with pytest.raises(aiohttp.ClientSSLError, match="UNRECOGNIZED_NAME"):
        await get(edge, "/a", "unknown.example")


async def test_what_came_by_https_is_not_served_to_a_plain_player(rig, origin, secure, get):
    edge = await rig.lone(origin=secure())
    origin.put("/a", b"secret")
    await get(edge, "/a")
    assert (await edge.get("/a")).status == 421
    absolute = b"GET https://video.example/a HTTP/1.0\r\n\r\n"
    assert (await edge.raw(absolute)).startswith(b"HTTP/1.1 421")


async def test_pipelined_requests_and_a_large_body_over_tls(rig, origin, secure, trusting):
    edge = await rig.lone(origin=secure())
    origin.put("/echo", lambda request: b"<%d>" % len(request.body))
    reader, writer = await connect(edge, trusting)
    post = b"POST /echo HTTP/1.1\r\nHost: video.example\r\nContent-Length: %d\r\n%b\r\n%b"
    writer.write(post % (300_000, b"", bytes(300_000)))
    writer.write(post % (1, b"Connection: close\r\n", b"x"))
    replies = await reader.read()
    assert replies.index(b"<300000>") < replies.index(b"<1>")
    writer.close()


@pytest.mark.parametrize("junk", [b"\x16", b"\x16\x03\x01\x00\x05hello", b"\x16" + bytes(99)])
async def test_a_broken_hello_costs_only_its_own_connection(rig, origin, secure, get, junk):
    edge = await rig.lone(origin=secure())
    reader, writer = await edge.connect()
    writer.write(junk)
    writer.write_eof()
    assert len(await reader.read()) < 10  # at most an alert
    writer.close()
    origin.put("/a", b"x")
    assert await get(edge, "/a") == ("origin", b"x")


@pytest.fixture
async def neighbour(authority, monkeypatch):
    """A server of two names, at an address that every connection to an edge seems meant for."""
    files = authority.issue("neighbour", "shop.example", NAME)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(files.cert_file, files.key_file)

    async def echo(reader, writer):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
        writer.close()

    async with await asyncio.start_server(echo, "127.0.0.1", 0, ssl=context) as server:
        address = server.sockets[0].getsockname()
        monkeypatch.setattr(Stream, "dialled", lambda _: address)
        yield {"url": f"https://{NAME}:{address[1]}", "addresses": [address[0]]}


async def test_another_name_passes_through_to_the_address_dialled(rig, secure, trusting, neighbour):
    edge = await rig.lone(origin=secure() | neighbour)
    # This makes the hello longer than one read, and so than one record.
    trusting.set_alpn_protocols([f"{number:0200}" for number in range(100)] + ["http/1.1"])
    for name, answered_by in ((NAME, NAME), ("shop.example", "neighbour")):
        reader, writer = await connect(edge, trusting, name)
        assert writer.get_extra_info("peercert")["subject"] == ((("commonName", answered_by),),)
        if answered_by == "neighbour":
            writer.write(payload(1_000_000))
            assert await reader.readexactly(1_000_000) == payload(1_000_000)
        writer.close()


async def test_nothing_passes_to_an_address_that_is_no_origin(rig, secure, trusting, neighbour):
    edge = await rig.lone(origin=secure())
    with pytest.raises(ssl.SSLError, match="UNRECOGNIZED_NAME"):
        await connect(edge, trusting, "shop.example")


async def test_certificates_are_renewed_under_a_viewer(
    rig, origin, secure, trusting, monkeypatch, caplog
):
    monkeypatch.setattr(edge_module, "_HOUSEKEEPING_EVERY_S", 0.01)
    keys = secure()
    edge = await rig.lone(origin=keys)
    page = origin.put("/a", payload(200_000), gate=asyncio.Event(), gate_at=100_000)
    reader, writer = await connect(edge, trusting)
    writer.write(b"GET /a HTTP/1.0\r\n\r\n")
    await reader.readuntil(b"\r\n\r\n")
    serials = [await serial_number(edge, trusting)]

    secure()
    await until(lambda: edge.metrics.reloads["ok"])
    serials.append(await serial_number(edge, trusting))
    edge.edge.reload(Cluster.model_validate(rig.document([{"name": "r0"}], secure())))
    serials.append(await serial_number(edge, trusting))
    assert len(set(serials)) == 3

    shutil.copy(secure("other.example")["key_file"], keys["key_file"])
    await until(lambda: edge.metrics.reloads["failed"])
    assert await serial_number(edge, trusting) == serials[-1]
    (complaint,) = [r.getMessage() for r in caplog.records if r.levelno == logging.ERROR]
    assert "kept the old certificate: origins[0].key_file" in complaint
    caplog.clear()
    page.gate.set()
    assert await reader.read() == page.body
    writer.close()


async def test_the_first_expiry_is_exported_and_logged(rig, secure, authority, monkeypatch, caplog):
    monkeypatch.setattr(edge_module, "_HOUSEKEEPING_EVERY_S", 0.01)
    origins = [secure(), secure("other.example")]
    authority.issue("other.example", "other.example", days=3)
    edge = await rig.lone(origins=origins)
    expires_at = float(re.findall(r"expiry_timestamp_seconds (.*)", edge.metrics.text())[-1])
    assert (expires_at - time.time()) / 86_400 == pytest.approx(3, abs=0.1)
    await until(lambda: "the certificate of https://other.example is valid only" in caplog.text)
    assert f"https://{NAME} is valid only" not in caplog.text


class Wiretap(Switch):
    """Takes every service address to one edge, and keeps what passes."""

    target = "r0"
    heard = b""

    async def _serve(self, reader, writer):
        address = str(self._cluster.site(self.target).edge.address)
        with suppress(OSError, asyncio.CancelledError):
            far = await asyncio.open_connection(address, self._cluster.addressing.peer_port)
            self._transports += [writer.transport, far[1].transport]
            await asyncio.gather(self._pipe(reader, far[1]), self._pipe(far[0], writer))

    async def _pipe(self, reader, writer):
        while data := await reader.read(65536):
            self.heard += data
            writer.write(data)
        writer.close()


@pytest.fixture
async def edges(rig, secure, tmp_path):
    """Three, each with credentials of its own from one authority."""
    describe, private = rig.document, Authority(tmp_path / "private")

    def with_credentials(sites, **keys):
        for site in sites:
            site["edge"]["tls"] = private.issue(site["name"], site["name"])
        return describe(sites, **keys)

    rig.document, rig.switch = with_credentials, Wiretap()
    return await rig.edges({}, {}, origin=secure())


async def test_a_service_address_reaches_any_edge_under_tls(rig, origin, edges, get):
    body = origin.put("/private-path", b"private body " * 9000).body
    assert await get(edges[1], "/private-path") == ("origin", body)
    rig.switch.target = "r1"
    assert await get(edges[2], "/private-path") == ("peer", body)
    assert len(rig.switch.heard) > 2 * len(body)
    assert b"private" not in rig.switch.heard


async def test_the_peer_port_wants_an_edges_certificate(origin, edges, get, authority, tmp_path):
    origin.put("/a", b"secret")
    await get(edges[1], "/a")
    plain = b"GET /a HTTP/1.0\r\nHost: video.example\r\nHubcache-From: r2\r\n\r\n"
    assert (await edges[1].raw(plain, "peers")).startswith(b"HTTP/1.1 421")

    async def ask(files):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if files:
            context.load_cert_chain(files.cert_file, files.key_file)
        return await get(edges[1], "/a", NAME, context, "peers", **{"Hubcache-From": "r2"})

    for files in (None, authority.issue_for_edges()):
        with pytest.raises(aiohttp.ClientError):
            await ask(files)
    assert await ask(Authority(tmp_path / "private").issue_for_edges()) == ("peer", b"secret")


async def test_an_edge_asks_nothing_of_one_from_another_authority(
    rig, origin, edges, get, authority
):
    origin.put("/a", b"x")
    await get(edges[1], "/a")
    data = rig.cluster.model_dump(by_alias=True, exclude_unset=True)
    data["sites"][1]["edge"]["tls"] = authority.issue_for_edges()
    edges[1].edge.reload(Cluster.model_validate(data))
    rig.switch.target = "r1"
    assert await get(edges[2], "/a") == ("hub", b"x")


def openssl(*arguments):
    return subprocess.run(["openssl", *arguments], check=True, capture_output=True).stdout


def encrypted(*options):
    def spoil(files, _):
        key = openssl("pkey", "-in", files.key_file, "-aes256", "-passout", "pass:word", *options)
        files.key_file.write_bytes(key)

    return spoil


def rewritten(name, change):
    return lambda files, _: getattr(files, name).write_bytes(
        change(getattr(files, name).read_bytes())
    )


def other_key(files, authority):
    shutil.copy(authority.key_file, files.key_file)


def binary_key(files, _):
    files.key_file.write_bytes(openssl("pkey", "-in", files.key_file, "-outform", "DER"))


FAULTS = {
    "cert_file: .*: No such file": lambda files, _: files.cert_file.unlink(),
    "key_file: .*: No such file": lambda files, _: files.key_file.unlink(),
    "key_file: .*: it is not the key of the first certificate": other_key,
    "not valid for video.example: it is for b.example": lambda _, ca: ca.issue("a", "b.example"),
    r"cert_file: .*: the certificate expired on \d{4}-": lambda _, ca: ca.issue("a", NAME, days=-1),
    "key_file: .*: the key is encrypted": encrypted(),
    "the key is encrypted": encrypted("-traditional"),
    "key_file: .*: it holds no private key in PEM format": binary_key,
    "it holds no certificate in PEM format": rewritten("cert_file", lambda _: b""),
    "a certificate in it is cut short": rewritten("cert_file", lambda pem: pem + pem[:200]),
    "a certificate in it is damaged": rewritten("cert_file", lambda pem: pem[:99] + pem[199:]),
    "the key is damaged": rewritten("key_file", lambda pem: pem[:40] + pem[80:]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_file_is_named_with_its_fault_and_never_quoted(authority, message):
    files = authority.issue("a", NAME)
    FAULTS[message](files, authority)
    with pytest.raises(InputError, match=message) as raised:
        for_server("origins[0]", NAME, files.cert_file, files.key_file)
    assert "BEGIN" not in str(raised.value)
    assert str(raised.value).isascii()
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " ").encode(),
        lambda text: ("Bag Attributes: café\n" + text.replace("\n", " \n  ")).encode("latin-1"),
    ],
)
def test_a_key_and_chain_in_one_file_read_the_same_however_it_was_saved(authority, saved):
    files = authority.issue("a", "*.cdn.example")
    clean = for_server("origins[0]", "a.cdn.example", files.cert_file, files.key_file)
    both = authority.directory / "both.pem"
    parts = (files.key_file, files.cert_file, files.ca_file)
    both.write_bytes(saved("".join(part.read_text() for part in parts)))
    assert for_server("origins[0]", "a.cdn.example", both, both).expires_at == clean.expires_at


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(["cert_file", "key_file"]), st.integers(0, 700), st.binary(max_size=4))
def test_any_damage_is_harmless_or_an_input_error(authority, name, at, junk):
    files = authority.issue("a", NAME)
    rewritten(name, lambda pem: pem[:at] + junk + pem[at + 2 :])(files, None)
    with suppress(InputError):
        assert for_server("origins[0]", NAME, files.cert_file, files.key_file).expires_at > 0


def test_edge_credentials_must_come_from_their_ca_file(authority, tmp_path):
    files = Authority(tmp_path / "private").issue_for_edges()
    with pytest.raises(InputError, match=r"an edge that trusts .* would refuse it"):
        for_edges("edge.tls", files.model_copy(update={"ca_file": authority.ca_file}))


def test_the_command_renews_credentials_under_the_same_authority(cli, tmp_path):
    made = []
    for _ in range(2):
        files = cli.json("edge-credentials", tmp_path / "tls")
        made.append({path.name: path.read_bytes() for path in (tmp_path / "tls").iterdir()})
    assert {name for name in made[0] if made[0][name] != made[1][name]} == {"edge.pem", "edge.key"}
    assert {key.stat().st_mode & 0o777 for key in (tmp_path / "tls").glob("*.key")} == {0o600}
    openssl("verify", "-x509_strict", "-CAfile", files["ca_file"], files["cert_file"])
    (tmp_path / "tls" / "ca.key").write_text("lost")
    assert "not an authority that hubcache made" in cli.error("edge-credentials", tmp_path / "tls")


@pytest.mark.parametrize(
    ("edge", "name", "message"),
    [
        ({}, "b.example", "cluster.json: origins[0].cert_file: "),
        ({"address": "10.0.0.10"}, NAME, "sites[0].edge.tls: edges need credentials"),
    ],
)
def test_bad_tls_settings_stop_the_command(cli, tmp_path, secure, edge, name, message):
    origins = [secure(name) | {"url": f"https://{NAME}"}]
    cluster = {"hub": "r0", "sites": [{"name": "r0", "edge": edge}], "origins": origins}
    (file := tmp_path / "cluster.json").write_text(json.dumps(cluster, default=str))
    assert message in cli.error("edge", file, "--site", "r0", "--directory", tmp_path, timeout=30)
