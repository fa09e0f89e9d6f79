"""Lets `hubcache link` act on the links of a testbed that another process runs.

The socket is abstract, so nothing is left of it after `kill -9`. It is named after the port of the
testbed's API, which is how a user tells two testbeds apart.
"""

import contextlib
import json
import os
import re
import socket
import struct
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hubcache._errors import HubcacheError, InputError

if TYPE_CHECKING:
    from hubcache.emulation.testbed.testbed import Testbed

_NAME = "hubcache-testbed-"
_TIMEOUT_S = 30


class LinkControl:
    """Answers one line of JSON a connection, from the testbed's own user or root."""

    def __init__(self, bed: "Testbed") -> None:
        self._bed = bed
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(f"\0{_NAME}{bed.api_port}")
        self._listener.listen()
        threading.Thread(target=self._serve, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _serve(self) -> None:
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            with client, contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                client.settimeout(2)
                request = json.loads(client.makefile("rb").readline(4096))
                peer = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
                _, uid, _ = struct.unpack("iII", peer)
                client.sendall(json.dumps(self._answer(request, uid)).encode())

    def _answer(self, request: dict[str, Any], uid: int) -> dict[str, Any]:
        bed, (a, b) = self._bed, request["link"]
        actions = {
            "fail": lambda: bed.fail_link(a, b),
            "silence": lambda: bed.silence_link(a, b),
            "fade": lambda: bed.fade_link(a, b, request["rate_mbps"]),
            "restore": lambda: bed.restore_link(a, b),
        }
        try:
            if uid not in (0, os.geteuid()):
                raise HubcacheError("another user runs this testbed; use sudo to change its links")
            actions[request["action"]]()
        except HubcacheError as error:
            return {"error": str(error), "bad_input": isinstance(error, InputError)}
        return {"rate_mbps": bed.faded.get((a, b)) or bed.faded.get((b, a))}


def running_ports() -> list[int]:
    """The API port of each testbed that runs on this machine."""
    with contextlib.suppress(FileNotFoundError):
        sockets = Path("/proc/net/unix").read_text(errors="replace")
        return sorted({int(port) for port in re.findall(rf"@{_NAME}(\d+)$", sockets, re.MULTILINE)})
    return []


def change_link(
    action: str, a: str, b: str, rate_mbps: float | None, port: int | None
) -> dict[str, Any]:
    """Ask the testbed with its API on `port`, or the only one that runs."""
    ports = [found for found in running_ports() if port in (None, found)]
    if not ports:
        where = f" with its API on port {port}" if port else ""
        raise HubcacheError(f"no testbed is running{where}; `hubcache demo --watch` starts one")
    if len(ports) > 1:
        raise InputError(f"testbeds run on the ports {ports}; choose one with --port")
    request = {"action": action, "link": [a, b], "rate_mbps": rate_mbps}
    try:
        with socket.socket(socket.AF_UNIX) as server:
            server.settimeout(_TIMEOUT_S)
            server.connect(f"\0{_NAME}{ports[0]}")
            server.sendall(json.dumps(request).encode() + b"\n")
            reply = json.loads(server.makefile("rb").read())
    except (OSError, ValueError):
        raise HubcacheError(f"the testbed on port {ports[0]} did not answer") from None
    if "error" in reply:
        raise (InputError if reply["bad_input"] else HubcacheError)(reply["error"])
    return {**request, **reply, "port": ports[0]}
