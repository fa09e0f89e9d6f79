"""What keeps hosts from working, for the status."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

_MOST_HOSTS = 32
"""For each cause at each site."""


class Cause(Enum):
    """Why a host is listed."""

    BAD_ADDRESS = auto()
    NO_ROOM = auto()
    REFUSED_CLAIM = auto()
    COPIED = auto()
    NO_DHCP_SERVER = auto()
    DHCP_UNANSWERED = auto()
    BAD_LEASE = auto()
    IPV6 = auto()
    IPV6_ENABLED = auto()


# A complaint outlasts the pause between a host's tries, which for DHCP grows to 64 s.
_HOLD_S = dict.fromkeys(Cause, 15.0) | {
    Cause.NO_DHCP_SERVER: 70.0,
    Cause.DHCP_UNANSWERED: 70.0,
    Cause.BAD_LEASE: 70.0,
    Cause.IPV6_ENABLED: 300.0,
}
# A server may test an address for 3 s before it offers it, and an access point may have its own.
_GRACE_S = {Cause.NO_DHCP_SERVER: 5.0, Cause.DHCP_UNANSWERED: 5.0}
_ENDED_BY_ATTACHING = (
    Cause.BAD_ADDRESS,
    Cause.NO_ROOM,
    Cause.REFUSED_CLAIM,
    Cause.NO_DHCP_SERVER,
    Cause.BAD_LEASE,
)


@dataclass(frozen=True, slots=True)
class _Complaint:
    port: int
    text: str
    first_at: float
    last_at: float


class Complaints:
    """One line for each cause at each site, however many hosts have it."""

    def __init__(self) -> None:
        self._now = 0.0
        self._open: dict[tuple[Cause, str], dict[str, _Complaint]] = {}

    def add(self, now: float, cause: Cause, site: str, port: int, mac: str, text: str) -> None:
        """`text` goes on from "the host ... on port ... of ..."."""
        hosts = self._open.setdefault((cause, site), {})
        if mac in hosts or len(hosts) < _MOST_HOSTS:
            hosts[mac] = _Complaint(port, text, hosts[mac].first_at if mac in hosts else now, now)

    def tick(self, now: float) -> None:
        self._now = now
        for (cause, _), hosts in self._open.items():
            for mac in [m for m, c in hosts.items() if now - c.last_at > _HOLD_S[cause]]:
                del hosts[mac]

    def mended(self, cause: Cause) -> None:
        self._open = {key: hosts for key, hosts in self._open.items() if key[0] is not cause}

    def attached(self, site: str, mac: str) -> None:
        for cause in _ENDED_BY_ATTACHING:
            self._open.get((cause, site), {}).pop(mac, None)

    def port_down(self, site: str, port: int) -> None:
        for cause in Cause:
            if hosts := self._open.get((cause, site)):
                self._open[cause, site] = {m: c for m, c in hosts.items() if c.port != port}

    def lines(self, notes: bool) -> Iterator[str]:
        """The problems, or else the notes, which stop no one's traffic."""
        for (cause, site), hosts in self._open.items():
            grace_s = _GRACE_S.get(cause)
            due = [
                (mac, complaint)
                for mac, complaint in hosts.items()
                if grace_s is None or self._now - complaint.first_at >= grace_s
            ]
            if due and notes == (cause is Cause.IPV6_ENABLED):
                mac, first = due[0]
                least = "at least " if len(due) == _MOST_HOSTS else ""
                more = f" (and {least}{len(due) - 1} more there)" if due[1:] else ""
                yield f"the host {mac} on port {first.port} of {site}{more} {first.text}"
