"""Purging a lone edge, through a Unix socket in its cache directory.

A port would take orders from anything that a proxy on the same host passes on. The socket takes
them only from those who could delete the files anyway. Each side sends one line of JSON.
"""

import asyncio
import json
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path

from hubcache._errors import HubcacheError, InputError

_SOCKET = "purge.sock"
_VERSION = 1
_MAX_ADDRESS_BYTES = 100
_TIMEOUT_S = 60

log = logging.getLogger(__name__)


@asynccontextmanager
async def taking_purges(directory: Path, purge: Callable[[str], int]) -> AsyncIterator[None]:
    """Listen in a directory that this edge has locked."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, ValueError, LookupError, TypeError):
            order = json.loads(await asyncio.wait_for(reader.readline(), _TIMEOUT_S))
            if order["version"] == _VERSION and isinstance(order["prefix"], str):
                writer.write(json.dumps({"purged": purge(order["prefix"])}).encode() + b"\n")

    path = directory / _SOCKET
    with socket.socket(socket.AF_UNIX) as listener, ExitStack() as stack:
        try:
            path.unlink(missing_ok=True)
            with _address(directory) as address:
                listener.bind(address)
            stack.callback(path.unlink, missing_ok=True)
            path.chmod(0o600)
            stack.callback((await asyncio.start_unix_server(serve, sock=listener)).close)
        except OSError as error:
            log.warning("this edge cannot be purged: %s: %s", path, error.strerror or error)
        yield


def purge_lone_edge(directory: Path, prefix: str) -> int:
    """Have the edge that runs in `directory` delete objects, and return how many there were."""
    if not directory.is_dir():
        raise InputError(f"--directory: {directory} is not a directory")
    try:
        with socket.socket(socket.AF_UNIX) as edge, _address(directory) as address:
            edge.settimeout(_TIMEOUT_S)
            edge.connect(address)
            edge.sendall(json.dumps({"version": _VERSION, "prefix": prefix}).encode() + b"\n")
            with edge.makefile() as reply:
                return int(json.loads(reply.readline())["purged"])
    except (FileNotFoundError, ConnectionRefusedError):
        raise HubcacheError(f"no lone edge is running in {directory}") from None
    except PermissionError:
        raise HubcacheError(f"{directory}: only the edge's user, or root, may purge it") from None
    except (OSError, ValueError):
        raise HubcacheError(f"the edge in {directory} did not answer") from None


@contextmanager
def _address(directory: Path) -> Iterator[str]:
    """A socket's address is short, so a deep directory is named by its descriptor."""
    if len(bytes(directory / _SOCKET)) <= _MAX_ADDRESS_BYTES:
        yield str(directory / _SOCKET)
        return
    fd = os.open(directory, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{fd}/{_SOCKET}"
    finally:
        os.close(fd)
