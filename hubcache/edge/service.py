"""An edge as a process: its file, its directory, its signals."""

import asyncio
import gc
import logging
import os
import resource
import signal
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from urllib.parse import quote

import uvloop

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache.edge.edge import Edge
from hubcache.edge.http.keyring import Keyring
from hubcache.topologies import Cluster, load_cluster
from hubcache.topologies._wiring import wire

_WANTED_DESCRIPTORS = 65_536

Announce = Callable[[dict[str, str | None]], None]

log = logging.getLogger(__name__)


def run_edge(
    file: Path,
    site: str,
    listen: tuple[str, int] | None,
    directory: Path | None,
    announce: Announce,
) -> None:
    """Serve until SIGTERM or SIGINT. `announce` is told where, once the edge is serving."""
    # Until the event loop takes these over, which waits for the store to be read.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    cluster = _load(file, site)
    directory = directory or cluster.site(site).edge.directory or _default_directory(site)
    _raise_descriptor_limit()
    uvloop.run(_serve(file, cluster, site, listen, directory, announce))


async def _serve(
    file: Path,
    cluster: Cluster,
    site: str,
    listen: tuple[str, int] | None,
    directory: Path,
    announce: Announce,
) -> None:
    loop = asyncio.get_running_loop()
    async with AsyncExitStack() as stack:
        gc.disable()  # reading a large store makes many objects and no garbage
        edge = Edge(cluster, site, directory, stack)
        gc.freeze()
        gc.enable()
        # The file may be shared with the controller, or have been copied already.
        edge.on_unknown_origin = lambda: _reload(edge, file, site)
        running = asyncio.create_task(_run(edge, listen, directory, announce))
        for stop in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(stop, running.cancel)
        loop.add_signal_handler(signal.SIGHUP, _reload, edge, file, site)
        with suppress(asyncio.CancelledError):
            await running


async def _run(
    edge: Edge, listen: tuple[str, int] | None, directory: Path, announce: Announce
) -> None:
    announce({**await edge.start(listen), "directory": str(directory)})
    await edge.run()


def _load(file: Path, site: str) -> Cluster:
    cluster = load_cluster(file)
    names = [known.name for known in cluster.sites]
    if site not in names:
        raise InputError(f"{file}: --site: unknown site {site!r}{suggestion(site, names)}")
    if not cluster.site(site).has_edge:
        raise InputError(f"{file}: --site: {site!r} has `has_edge: false`, so it runs no edge")
    if not cluster.origins:
        raise InputError(
            f"{file}: origins: an edge needs at least one, such as {{url: http://video.example}}"
        )
    if cluster.site(site).edge.address:
        wire(cluster, file)
    try:
        Keyring(cluster, site)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return cluster


def _reload(edge: Edge, file: Path, site: str) -> None:
    try:
        edge.reload(_load(file, site))
    except (InputError, OSError) as error:
        edge.metrics.reloads["failed"] += 1
        log.error("kept the old configuration: %s", error)
    else:
        edge.metrics.reloads["ok"] += 1
        log.info("reloaded %s", file)


def _default_directory(site: str) -> Path:
    """Under systemd's CacheDirectory, or else the user's cache."""
    name = "edge-" + quote(site, safe="")
    if managed := os.environ.get("CACHE_DIRECTORY"):
        return Path(managed.partition(":")[0], name)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hubcache", name)


def _raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = (
        _WANTED_DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, _WANTED_DESCRIPTORS)
    )
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
