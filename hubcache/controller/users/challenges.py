"""Finds out whether the holder of an address is still there, when another host claims it.

The holder is asked by ARP. A rule on its switch counts the answers, so that no flood of packet-ins
can lose them.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.switches.switch import CountedRules, Switch
from hubcache.controller.users.frames import arp_request
from hubcache.controller.users.rules import answers_rule, read_user
from hubcache.controller.users.users import User

ASKS = 5
_ASK_INTERVAL_S = 0.5
_SETTLE_S = 0.8
"""For the last answer to come, and for the switch to count it."""
_READ_INTERVAL_S = 1.0
_GIVE_UP_S = 8.0
_MOST_OPEN = 64
"""Claims by the hosts of one site, so that a flood there holds up no other site. Moves are not
counted, or a flood could hide one."""


@dataclass
class Challenge:
    """One address in dispute."""

    holder: User
    claimant: User
    moved: bool
    """The claimant has the holder's MAC, and was given the address at once, as in a handover."""
    started_at: float
    claims: int = 1
    asks: int = 0
    asked_at: float = -math.inf
    answers: int | None = None
    """None if the switch has not said."""
    packets: int | None = None
    sending: bool = False
    """The holder's own packets went on during the challenge."""


class Challenges:
    """The open challenges, one for each address at most."""

    def __init__(
        self,
        gateway: str,
        switches: Mapping[str, Switch],
        on_end: Callable[[float, Challenge], None],
    ) -> None:
        self._gateway = gateway
        self._switches = switches
        self._on_end = on_end
        self._open: dict[str, Challenge] = {}
        self._by_site: Counter[str] = Counter()
        self._read_at: dict[str, float] = {}

    def get(self, address: str) -> Challenge | None:
        return self._open.get(address)

    def start(self, now: float, holder: User, claimant: User, moved: bool) -> None:
        if holder.address in self._open or (
            not moved and self._by_site[claimant.site] >= _MOST_OPEN
        ):
            return
        self._open[holder.address] = Challenge(holder, claimant, moved, now)
        self._by_site[claimant.site] += not moved
        reconciler = self._switches[holder.site].reconciler
        reconciler.declare(("challenge", holder.address), [answers_rule(holder)], force=True)

    def cancel(self, address: str) -> None:
        if challenge := self._open.pop(address, None):
            self._by_site[challenge.claimant.site] -= not challenge.moved
            switch = self._switches[challenge.holder.site]
            switch.reconciler.declare(("challenge", address), (), force=True)
            switch.flush()  # or a challenge that follows at once would inherit the count

    def tick(self, now: float) -> None:
        to_read = set()
        for challenge in list(self._open.values()):
            holder, age_s = challenge.holder, now - challenge.started_at
            if age_s > _GIVE_UP_S:
                self._end(now, challenge)
            elif challenge.asks < ASKS and now - challenge.asked_at >= _ASK_INTERVAL_S:
                self._ask(now, challenge)
            # The first count comes late, or it would miss packets from before the claim.
            needs_first_count = not challenge.moved and challenge.packets is None and age_s >= 1
            if needs_first_count or _is_ripe(now, challenge):
                to_read.add(holder.site)
        for site in to_read:
            switch = self._switches[site]
            if switch.programmed and now - self._read_at.get(site, -math.inf) >= _READ_INTERVAL_S:
                self._read_at[site] = now
                switch.read_rules(partial(self._counted, now, site), Table.CLASSIFY)

    def _ask(self, now: float, challenge: Challenge) -> None:
        holder = challenge.holder
        switch = self._switches[holder.site]
        if switch.programmed:
            challenge.asks, challenge.asked_at = challenge.asks + 1, now
            switch.flush()
            frame = arp_request(holder.address, self._gateway, holder.mac, holder.vlan)
            switch.send(of.PacketOut(frame, [holder.port]))

    def _counted(self, now: float, site: str, rules: CountedRules) -> None:
        counts = {rule.key: packets for rule, packets in rules}
        sent = {read_user(rule, site): packets for rule, packets in rules}
        for challenge in [c for c in self._open.values() if c.holder.site == site]:
            if now - challenge.started_at < 1:
                continue
            packets = sent.get(challenge.holder, 0)
            challenge.sending |= challenge.packets not in (None, packets)
            challenge.packets = packets
            if _is_ripe(now, challenge):
                challenge.answers = counts.get(answers_rule(challenge.holder).key)
                self._end(now, challenge)

    def _end(self, now: float, challenge: Challenge) -> None:
        self.cancel(challenge.holder.address)
        self._on_end(now, challenge)


def _is_ripe(now: float, challenge: Challenge) -> bool:
    return challenge.asks == ASKS and now - challenge.asked_at >= _SETTLE_S
