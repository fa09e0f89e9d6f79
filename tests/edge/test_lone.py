"""Operating a lone edge: purging it, and replaying its access log."""

import asyncio
import json
import stat
import subprocess
import sys

import pytest

from hubcache._errors import InputError
from hubcache.edge.http.access_log import AccessLog
from hubcache.topologies import Cluster
from tests.edge.rig import ORIGIN, Site, payload, until


async def hubcache(*arguments):
    argv = [sys.executable, "-m", "hubcache", *arguments, "--json"]
    return await asyncio.to_thread(subprocess.run, argv, capture_output=True, text=True)


async def start(rig, directory="r0", edge=None, **settings):
    document = rig.document([{"name": "r0", "cache": "5 MB", "edge": edge}], **settings)
    (rig.path / "cluster.json").write_text(json.dumps(document))
    rig.cluster = Cluster.model_validate(document)
    site = Site(rig, "r0")
    site.directory = rig.path / directory
    rig._stack.push_async_callback(site.stop)
    return await site.start()


async def test_a_lone_edge_is_purged_through_its_directory(rig, origin):
    edge = await start(rig, "deep" * 30)
    paths = ("/live/1", "/live/2", "/film/1")
    for path in paths:
        origin.put(path, b"old")
        await edge.get(path)
        origin.put(path, b"new")
    assert stat.S_IMODE((edge.directory / "purge.sock").stat().st_mode) == 0o600
    command = ("purge", f"{ORIGIN}/live/", "--directory", edge.directory)
    assert json.loads((await hubcache(*command)).stdout)["purged"] == 2
    assert [(await edge.get(path)).body for path in paths] == [b"new", b"new", b"old"]
    await edge.stop()
    stopped = await hubcache(*command)
    assert stopped.returncode == 1
    assert "no lone edge is running" in stopped.stderr


async def test_replay_reads_the_access_log_which_holds_no_token(rig, origin):
    log = rig.path / "access.log"
    edge = await start(rig, edge={"access_log": str(log)}, origin={"ignore_query": ["token"]})
    origin.put("/small", payload(1000))
    origin.put("/large", payload(300_000))
    for number, path in enumerate(("/small", "/large", "/small", "/large", "/absent")):
        await edge.get(f"{path}?token=hunter{number}&CMCD=bl", user_agent='a "quoted" name')
    await until(lambda: len(log.read_text().splitlines()) == 5)
    assert "hunter" not in log.read_text()
    fields = [line.split() for line in log.read_text().splitlines()]
    assert [(f[6].removeprefix(ORIGIN), int(f[8]), int(f[9]), f[-2]) for f in fields] == [
        ("/small", 200, 1000, "origin"),
        ("/large", 200, 300_000, "origin"),
        ("/small", 200, 1000, "local"),
        ("/large", 200, 300_000, "local"),
        ("/absent", 404, 7, "origin"),
    ]
    rotated = log.rename(rig.path / "access.log.1")
    await edge.get("/small", range="bytes=0-9")
    await edge.stop()
    assert " 206 10 " in log.read_text()
    done = await hubcache("replay", rig.path / "cluster.json", rotated, "--strategy", "lru")
    run = json.loads(done.stdout)["runs"]["lru"]
    assert run["requests"] == 4, run


def test_a_log_that_cannot_be_written_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match=r"edge.access_log: .*No such file"):
        AccessLog(tmp_path / "absent" / "log")
