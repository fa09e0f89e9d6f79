"""Resolves the origins that the cluster file gives by name, and follows their addresses."""

import logging
import math
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from urllib.parse import urlsplit

from hubcache.controller.core import Controller
from hubcache.topologies._cluster import Cluster

_EVERY_S = 3.0
_PATIENCE_S = 4.0
_KEEP_S = 600.0
"""Players keep an address for a while after DNS has stopped giving it."""
_MAX_ADDRESSES = 64
"""For one name. Each costs every switch a rule."""

Resolve = Callable[[str], Iterable[IPv4Address]]

_log = logging.getLogger(__name__)


def _ask_system(host: str) -> list[IPv4Address]:
    found = socket.getaddrinfo(host, None, socket.AF_INET, socket.SOCK_STREAM)
    return [IPv4Address(entry[4][0]) for entry in found]


@dataclass
class _Name:
    seen_at: dict[IPv4Address, float] = field(default_factory=dict)
    asked_at: float = -math.inf
    answer: Future[list[IPv4Address]] | None = None
    failure: str | None = None


class OriginNames:
    """Tells the switches and the edges where each origin is. It outlives a reload.

    Each look-up has a thread, so a silent DNS server holds up neither the loop nor the exit.
    """

    def __init__(self, resolve: Resolve = _ask_system) -> None:
        self._resolve = resolve
        self._names: dict[str, _Name] = {}
        self._told: Controller | None = None
        self._hosts: dict[str, str] = {}

    def tick(self, now: float, controller: Controller) -> None:
        """Call often."""
        cluster, changed = controller.cluster, controller is not self._told
        if changed:
            self._told = controller
            named = (origin for origin in cluster.origins if not origin.dialled_addresses)
            self._hosts = {origin.url: urlsplit(origin.url).hostname or "" for origin in named}
            self._names = {host: self._names.get(host, _Name()) for host in self._hosts.values()}
        for host, name in self._names.items():
            changed |= self._follow(now, host, name, cluster)
        if not changed:
            return
        controller.fabric.set_origins(
            {
                url: addresses
                for url, host in self._hosts.items()
                if (addresses := sorted(_outside(cluster, self._names[host].seen_at)))
            }
        )
        addresses_of = controller.fabric.state.addresses_of
        controller.edges.set_origins(
            {one.url: tuple((a, one.port) for a in addresses_of(one)) for one in cluster.origins}
        )

    def problems(self) -> Iterator[str]:
        for host, name in self._names.items():
            if name.failure:
                kept = "; its last addresses stay" if name.seen_at else ""
                yield f"the controller cannot resolve the origin {host}: {name.failure}{kept}"

    def _follow(self, now: float, host: str, name: _Name, cluster: Cluster) -> bool:
        """Whether its addresses have changed."""
        if name.answer is None:
            if now - name.asked_at >= _EVERY_S:
                name.asked_at, name.answer = now, Future()
                threading.Thread(target=self._ask, args=(host, name.answer), daemon=True).start()
            return False
        if not name.answer.done():
            if now - name.asked_at > _PATIENCE_S:
                name.failure = "DNS does not answer"
            return False
        answer, name.answer = name.answer, None
        if error := answer.exception():
            name.failure = str(getattr(error, "strerror", None) or error)
            return False
        if not (usable := _outside(cluster, answer.result())):
            given = ", ".join(map(str, answer.result()))
            name.failure = f"DNS gives only {given}, which the switches must not intercept"
            return False
        before = name.seen_at
        newest = sorted((before | dict.fromkeys(usable, now)).items(), key=lambda seen: -seen[1])
        name.seen_at = {a: at for a, at in newest[:_MAX_ADDRESSES] if now - at < _KEEP_S}
        name.failure = None
        if name.seen_at.keys() == before.keys():
            return False
        _log.info("%s is at %s", host, ", ".join(map(str, sorted(name.seen_at))))
        return True

    def _ask(self, host: str, answer: Future[list[IPv4Address]]) -> None:
        try:
            answer.set_result(list(self._resolve(host)))
        except (OSError, ValueError) as error:
            answer.set_exception(error)


def _outside(cluster: Cluster, addresses: Iterable[IPv4Address]) -> list[IPv4Address]:
    """Those at which a server beyond the backhaul could be."""
    plan = cluster.addressing
    own = (plan.infrastructure_prefix, plan.user_prefix, plan.service_prefix)
    return [
        a
        for a in addresses
        if not (a.is_loopback or a.is_unspecified or a.is_multicast or a.is_link_local)
        and not (a.is_reserved or any(a in prefix for prefix in own))
    ]
