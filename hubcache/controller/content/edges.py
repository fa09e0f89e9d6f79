"""The control channels to the edges, and which edges are alive."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address
from typing import Protocol

from hubcache._messages import DataPlane, Heartbeat, Holding, Order, Purge, Reply, Scrape

_SILENT_S = 3.0
_MAX_MISSED_PURGES = 1000


class EdgeChannel(Protocol):
    """The connection to an edge."""

    site: str

    def send(self, orders: Sequence[Order]) -> None: ...

    def close(self) -> None: ...


@dataclass
class Edge:
    """One edge, for the life of one connection."""

    channel: EdgeChannel | None = None
    alive: bool = False
    """It has said hello on this channel."""
    heard_at: float = 0.0
    heartbeat: Heartbeat = field(default_factory=lambda: Heartbeat(0, {}, 0))
    inventory: list[Holding] = field(default_factory=list)
    outbox: list[Order] = field(default_factory=list)
    askers: dict[int, Callable[[Reply | None], None]] = field(default_factory=dict)
    missed_purges: set[str] = field(default_factory=set)
    told: DataPlane = field(default_factory=DataPlane)


class Edges:
    """Batches orders for each edge, and matches its replies to those who asked."""

    def __init__(self, sites: Iterable[str]) -> None:
        self.by_site = {site: Edge() for site in sites}
        self._ids = itertools.count()
        self._checked_at = 0.0
        self._data_plane = DataPlane()

    def set_mtu(self, mtu: int) -> None:
        """Every edge is told at the next flush, if it is news."""
        if mtu != self._data_plane.mtu:
            self._data_plane = replace(self._data_plane, mtu=mtu)

    def set_origins(self, origins: Mapping[str, tuple[tuple[IPv4Address, int], ...]]) -> None:
        """By URL, where the switches intercept each origin's players."""
        if origins != self._data_plane.origins:
            self._data_plane = replace(self._data_plane, origins=dict(origins))

    def alive(self) -> frozenset[str]:
        return frozenset(site for site, edge in self.by_site.items() if edge.alive)

    def order(self, site: str, order: Order) -> None:
        if self.by_site[site].channel:
            self.by_site[site].outbox.append(order)

    def flush(self) -> None:
        for edge in self.by_site.values():
            if edge.channel and edge.told != self._data_plane:
                edge.told = self._data_plane
                edge.channel.send([edge.told])
            if edge.outbox and edge.channel:
                orders, edge.outbox = edge.outbox, []
                edge.channel.send(orders)

    def open(self, now: float, channel: EdgeChannel) -> None:
        edge = self.by_site[channel.site]
        edge.channel, edge.heard_at = channel, now
        for prefix in list(edge.missed_purges):
            self.purge(channel.site, prefix, lambda reply: None)

    def close(self, site: str) -> None:
        edge = self.by_site[site]
        askers = edge.askers.values()
        self.by_site[site] = Edge(heartbeat=edge.heartbeat, missed_purges=edge.missed_purges)
        if edge.channel:
            edge.channel.close()
        for asker in askers:
            asker(None)

    def silent(self, now: float) -> list[str]:
        """Call often. A pause of the controller's own is not held against the edges."""
        paused, self._checked_at = now - self._checked_at > _SILENT_S / 2, now
        connected = {site: edge for site, edge in self.by_site.items() if edge.channel}
        if paused:
            for edge in connected.values():
                edge.heard_at = now
        return [site for site, edge in connected.items() if now - edge.heard_at > _SILENT_S]

    def scrape(self, site: str, done: Callable[[Reply | None], None]) -> None:
        self._ask(site, Scrape(next(self._ids)), done)

    def purge(self, site: str, prefix: str, done: Callable[[Reply | None], None]) -> None:
        """An edge that does not confirm is asked again when it reconnects."""
        missed = self.by_site[site].missed_purges
        # Past the limit, purging everything is the answer that can serve nothing stale.
        missed.add(prefix if len(missed) < _MAX_MISSED_PURGES else "")

        def confirm(reply: Reply | None) -> None:
            if reply:
                missed.discard(prefix)
            done(reply)

        self._ask(site, Purge(next(self._ids), prefix), confirm)

    def answered(self, site: str, reply: Reply) -> None:
        if asker := self.by_site[site].askers.pop(reply.id, None):
            asker(reply)

    def _ask(self, site: str, order: Purge | Scrape, done: Callable[[Reply | None], None]) -> None:
        edge = self.by_site[site]
        if edge.channel is None:
            done(None)
            return
        edge.askers[order.id] = done
        self.order(site, order)
