"""Listens for switches in the controller's place, and has them probed for a bounded time."""

import asyncio
import itertools
import math
import signal
import ssl
import time
from collections.abc import Callable
from contextlib import suppress

from hubcache._errors import HubcacheError, cannot_listen
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.app import Datapath
from hubcache.controller.openflow.connection import Switchboard
from hubcache.controller.openflow.notices import Notices
from hubcache.controller.server.discovery_probing import Findings, Prober
from hubcache.topologies._settings import Addressing, join_endpoint, split_endpoint

SWEPT_ADDRESSES = 254

_LINK_ROUNDS, _SWEEP_ROUNDS, _ROUNDS = 8, 16, 30
_ANSWER_S = 10.0
_POLL_S = 0.01


class Discovery:
    """One run. Its rules are removed at the end, and expire by themselves if it is killed."""

    def __init__(self, addressing: Addressing, tell: Callable[[str], None]) -> None:
        self._addressing, self._tell = addressing, tell
        self._channels: dict[int, of.SwitchChannel] = {}
        self._prober: Prober | None = None
        self._failure: HubcacheError | None = None
        self.address = ""
        """Where it listens, with the port that it got."""

    async def run(
        self,
        endpoint: str,
        tls: ssl.SSLContext | None,
        expected: int | None,
        wait_s: float,
        probe_s: float,
    ) -> Findings:
        loop, notices = asyncio.get_running_loop(), Notices()
        board = Switchboard(self, notices=notices)
        try:
            host, port = split_endpoint(endpoint)
            server = await loop.create_server(lambda: Datapath(board, tls), host, port)
        except OSError as error:
            raise HubcacheError(f"--listen: {cannot_listen(endpoint, error)}") from None
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._fail, "interrupted")
        try:
            self.address = join_endpoint(*server.sockets[0].getsockname()[:2])
            self._tell(f"Waiting up to {wait_s:g} s for switches on {self.address}")
            await self._until(lambda: len(self._channels) >= (expected or math.inf), wait_s)
            self._check_count(expected, wait_s, tls is not None)
            self._tell(f"Probing for {probe_s:g} s")
            findings = await self._probe(probe_s)
            findings.refusals = notices.current()
            return findings
        finally:
            server.close()
            for channel in list(self._channels.values()):
                channel.close()

    def switch_connected(self, channel: of.SwitchChannel) -> None:
        if not channel.dpid:
            self._fail("a switch has the datapath id 0; give it another")
        elif self._prober:
            self._prober.findings.late.add(channel.dpid)
        else:
            self._channels[channel.dpid] = channel

    def switch_disconnected(self, channel: of.SwitchChannel) -> None:
        if self._channels.get(channel.dpid) is channel:
            del self._channels[channel.dpid]
            if self._prober:
                self._fail(f"the switch {channel.dpid:#x} disconnected while it was probed")

    def switch_event(self, channel: of.SwitchChannel, event: of.Event) -> None:
        if self._prober and self._channels.get(channel.dpid) is channel:
            self._prober.handle(time.monotonic(), channel.dpid, event)
            self._failure = self._failure or self._prober.refusal

    def _fail(self, cause: str) -> None:
        self._failure = self._failure or HubcacheError(cause)

    def _check_count(self, expected: int | None, wait_s: float, secure: bool) -> None:
        if not self._channels:
            target = f"{'ssl' if secure else 'tcp'}:{self.address}"
            raise HubcacheError(
                f"no switch connected within {wait_s:g} s; each needs OpenFlow 1.3 and "
                f"`ovs-vsctl set-controller BRIDGE {target}`"
            )
        if expected and len(self._channels) < expected:
            raise HubcacheError(
                f"only {len(self._channels)} of {expected} switches connected within {wait_s:g} s: "
                + ", ".join(map(hex, sorted(self._channels)))
            )

    async def _probe(self, probe_s: float) -> Findings:
        lifetime_s = math.ceil(2 * probe_s + 3 * _ANSWER_S)
        prober = self._prober = Prober(self._channels.values(), self._addressing, lifetime_s)
        try:
            # No probe leaves before every switch catches them, or one might flood it onward.
            prober.prepare(time.monotonic())
            expires_at = time.monotonic() + lifetime_s
            await self._settle(prober)
            await self._rounds(prober, probe_s, expires_at)
            await self._settle(prober)
        finally:
            prober.withdraw(time.monotonic())
            with suppress(TimeoutError):
                async with asyncio.timeout(_ANSWER_S):
                    while self._channels.keys() & prober.unsettled:
                        await asyncio.sleep(_POLL_S)
        return prober.findings

    async def _rounds(self, prober: Prober, probe_s: float, expires_at: float) -> None:
        """Links come first, so that the search for hosts can leave their ports out."""
        hosts = self._addressing.infrastructure_prefix.hosts()
        addresses = list(itertools.islice(hosts, 2, SWEPT_ADDRESSES))
        dpids, half = list(prober.findings.switches), _SWEEP_ROUNDS // 2
        turn_s = probe_s / (_ROUNDS + 2) / len(dpids)
        for number, dpid in itertools.product(range(_ROUNDS), dpids):
            if time.monotonic() > expires_at - _ANSWER_S:
                raise HubcacheError("the probes fell behind; give a longer --duration")
            prober.time_control(time.monotonic(), dpid)
            await self._pause(turn_s / 3)
            probes = prober.probes(dpid)
            # Each round starts elsewhere, as only the first few probes wait behind no others.
            for port, mac in probes[number:] + probes[:number]:
                prober.probe(time.monotonic(), dpid, port, mac)
            prober.question_hosts(time.monotonic(), dpid)
            await self._pause(turn_s / 3)
            if 0 <= number - _LINK_ROUNDS < _SWEEP_ROUNDS:
                prober.sweep(dpid, addresses[number % half :: half])
            await self._pause(turn_s / 3)
        await self._pause(2 * turn_s * len(dpids))

    async def _settle(self, prober: Prober) -> None:
        await self._until(lambda: not prober.unsettled, _ANSWER_S)
        if silent := prober.unsettled:
            raise HubcacheError(f"the switch {silent[0]:#x} has not answered for {_ANSWER_S:g} s")

    async def _until(self, condition: Callable[[], bool], timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        await self._pause(0)
        while not condition() and time.monotonic() < deadline:
            await self._pause(_POLL_S)

    async def _pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        if self._failure:
            raise self._failure
