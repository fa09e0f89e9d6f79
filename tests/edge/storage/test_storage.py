"""Room, restarts, and everything that can go wrong with a disk."""

import asyncio
import errno
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hubcache import HubcacheError, InputError
from hubcache.edge.http.metadata import Receipt, describe
from hubcache.edge.storage import disk
from hubcache.edge.storage.store import Store
from hubcache.telemetry._edge_metrics import EdgeMetrics
from tests.edge.rig import payload, until


async def test_the_least_recently_used_go_first(rig, origin):
    edge = await rig.lone(cache=3000)
    for name in "abcd":
        origin.put(f"/{name}", payload(1000, name))
    sources = [(await edge.get(f"/{name}")).source[0] for name in "abcadacb"]
    assert "".join(sources) == "ooolollo"
    assert len(edge.files()) == 3


@pytest.mark.parametrize("framing", ["length", "chunked"])
async def test_an_object_larger_than_the_cache_is_relayed(rig, origin, framing):
    edge = await rig.lone(cache=1_000_000)
    body = payload(9_000_000)
    origin.put("/big", body, framing=framing)
    assert (await edge.get("/big")).body == body
    assert not edge.files() + edge.files("part")


async def test_concurrent_writes_stay_within_capacity(rig, origin):
    edge = await rig.lone(cache=2500)
    gate = asyncio.Event()
    for name in range(5):
        origin.put(f"/{name}", payload(1000, name), gate=gate, gate_at=999)
    replies = [await edge.open(f"/{name}") for name in range(5)]
    assert len(edge.files("part")) == 2
    gate.set()
    assert [await reply.read() for reply in replies] == [payload(1000, n) for n in range(5)]


async def test_a_restart_keeps_bodies_ranges_and_variants(edge, origin):
    origin.put("/a", payload(500_000), headers={"Vary": "Origin", "X-Name": "café"})
    origin.put("/b", payload(1000))
    asks = [("/a", {"origin": "x"}), ("/b", {"range": "bytes=10-19"})]
    before = [await edge.get(path, **headers) for path, headers in asks]
    await edge.restart()
    after = [await edge.get(path, **headers) for path, headers in asks]
    assert [(r.body, r.source) for r in after] == [(r.body, "local") for r in before]
    assert after[0].headers["X-Name"] == "café"
    assert (await edge.get("/a", origin="y")).source == "origin"


async def test_a_restart_with_less_room_evicts(rig, origin):
    edge = await rig.lone(cache=5000)
    for name in range(5):
        origin.put(f"/{name}", payload(1000))
        await edge.get(f"/{name}")
    await edge.stop()
    assert len((await rig.lone(cache=2000)).files()) == 2


def flip(path, offset):
    with path.open("r+b") as file:
        file.seek(offset, os.SEEK_SET if offset >= 0 else os.SEEK_END)
        byte = file.read(1)
        file.seek(-1, os.SEEK_CUR)
        file.write(bytes([byte[0] ^ 1]))


DAMAGE = {
    "body": lambda path: flip(path, 700),
    "trailer": lambda path: flip(path, -40),
    "cut": lambda path: os.truncate(path, 500),
    "emptied": lambda path: os.truncate(path, 0),
    "deleted": Path.unlink,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("size", [1000, 3_000_000])
@pytest.mark.parametrize("restart", [False, True])
async def test_a_damaged_file_is_never_served(edge, origin, damage, size, restart):
    origin.put("/a", payload(size))
    await edge.get("/a")
    await edge.get("/a")
    await asyncio.sleep(0.02)  # file times move in ticks
    DAMAGE[damage](edge.files()[0])
    if restart:
        await edge.restart()
    for _ in range(2):
        reply = await edge.get("/a")
        assert reply.body == payload(size)
    assert reply.source == "local"


@pytest.mark.parametrize("room", [0, 300_000, 1_000_000])
async def test_a_disk_that_fills_up_costs_the_player_nothing(edge, origin, monkeypatch, room):
    def write_until_full(fd, data):
        left = room - os.fstat(fd).st_size
        os.write(fd, data[:left])
        if len(data) > left:
            raise OSError(errno.ENOSPC, "No space left on device")

    origin.put("/a", payload(1_000_000))
    with monkeypatch.context() as patch:
        patch.setattr(disk, "write_all", write_until_full)
        assert (await edge.get("/a")).body == payload(1_000_000)
    assert not edge.files() + edge.files("part")
    assert edge.metrics.disk_errors == 1
    assert [(await edge.get("/a")).source for _ in range(2)] == ["origin", "local"]


async def test_a_peek_at_a_large_file_stops_its_download_and_evicts_nothing(rig, origin):
    edge = await rig.lone(cache=80_000_000)
    origin.put("/a", b"x")
    origin.put("/film", bytes(80_000_000), etag=False)
    await edge.get("/a")
    kept = edge.files()
    (await edge.open("/film")).close()
    await until(lambda: not edge.files("part"))
    assert edge.files() == kept


async def test_no_descriptor_is_left_open(edge, origin):
    def open_files():
        links = [os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir()]
        return [link for link in links if str(edge.directory / "segments") in link]

    origin.put("/a", bytes(12_000_000))
    origin.put("/cut", bytes(10_000), cuts=[10] * 9, ranges=False)
    for path in ("/a", "/cut"):
        (await edge.open(path)).close()
    await edge.get("/a")
    slow = await edge.open("/a")
    assert open_files()
    slow.close()
    await until(lambda: not open_files())


def test_a_directory_serves_one_edge_and_one_format(tmp_path):
    (tmp_path / "segments").mkdir()
    (tmp_path / "segments" / "holiday.seg").write_text("not ours")
    first = disk.Directory(tmp_path)
    assert first.scan_pieces() == []
    assert (tmp_path / "segments" / "holiday.seg").exists()
    with pytest.raises(HubcacheError, match="another edge"):
        disk.Directory(tmp_path)
    first.close()
    (tmp_path / "hubcache.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="format version 2"):
        disk.Directory(tmp_path)


STEP = st.tuples(
    st.sampled_from(["write", "write", "write", "pin", "restart"]),
    st.sampled_from("ab"),
    st.integers(0, 1),
    st.integers(0, 39),
    st.integers(1, 40),
)


@given(st.lists(STEP, max_size=20))
def test_the_store_holds_only_true_bytes_and_counts_them(steps):
    with tempfile.TemporaryDirectory() as path:
        directory = disk.Directory(Path(path))
        store = Store(directory, 60, 500, EdgeMetrics())
        pinned = []
        for action, key, version, start, length in steps:
            if action == "restart":
                store, pinned = Store(directory, 60, 500, EdgeMetrics()), []
            elif action == "pin" and (stored := store.find(key, {})):
                pinned.append(stored.pieces[0])
                store.pin(pinned[-1])
            elif draft := store.begin(len(data := payload(40, version)[start : start + length])):
                fields = [("ETag", f'"{version}"')]
                metadata = describe(fields, {}, Receipt(0, 0, True), 40, "object")
                assert store.write(draft, data)
                store.commit(draft, key, metadata, start, fill=False)
                os.close(draft.fd)
            pieces = [piece for stored in store for piece in stored.pieces]
            assert store.used_bytes == sum(piece.length for piece in pieces) <= 60
            assert store.pinned_bytes == sum(piece.length for piece in set(pinned) if piece.held)
            assert store.hot_bytes <= 500
            assert len(pieces) == len(list(Path(path).glob("segments/*/*")))
            for stored in store:
                truth = payload(40, stored.metadata.etag.strip('"'))
                held = set()
                for piece in stored.pieces:
                    body = Path(directory.piece_path(piece.name)).read_bytes()[: piece.length]
                    assert body == truth[piece.start : piece.stop]
                    held |= set(range(piece.start, piece.stop))
                wanted = range(start, min(40, start + length))
                assert bool(stored.cover(wanted.start, wanted.stop)) == held.issuperset(wanted)
        directory.close()
