"""Decides which units each switch has a rule for, and where each rule points."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass
from typing import TypeVar

from hubcache._messages import service_address
from hubcache.controller.advice import Advice
from hubcache.controller.network.compiler import unit_rule
from hubcache.controller.openflow.rules import Rule
from hubcache.controller.switches.switch import Switch
from hubcache.placement._planner import Planner

_REVIEWS_PER_TURN = 100
_MAX_REMEMBERED_CHOICES = 20_000
_RANK_INTERVAL_S = 2.0
_INCUMBENT_BONUS = 1.25

Holders = frozenset[int]
_Case = tuple[Holders, int | None, int | None]
"""All that a choice depends on: the holders, the site that relays, and the lane."""
_Item = TypeVar("_Item")


@dataclass(frozen=True, slots=True)
class Target:
    """Where a switch sends one service address."""

    unit: str
    replica: int
    rule: Rule


class Steering:
    """Keeps a rule at each switch for each unit whose best replica is not the site's default.

    The strategy's choice is remembered for each set of holders, as many units share one.
    """

    def __init__(
        self,
        planner: Planner,
        advice: Advice,
        switches: Sequence[Switch],
        sources: Callable[[str], tuple[Holders, int | None]],
    ) -> None:
        self.wanted: list[dict[str, Target]] = [{} for _ in switches]
        """For each site, the rules that would help, by service address."""
        self.declared: list[dict[str, Target]] = [{} for _ in switches]
        """Those within the switch's budget."""
        self.defaults: Sequence[int | None] = [planner.strategy.network.hub] * len(switches)
        """Each site's gateway, where it has just one."""
        self._strategy = strategy = planner.strategy
        self._advice = advice
        self._demand = planner.demand
        self._switches = switches
        self._sources = sources
        self._prefix = strategy.network.cluster.addressing.service_prefix
        self._units_at: dict[str, set[str]] = {}
        self._choices: dict[_Case, list[int | None]] = {}
        self._forgot_choices = False
        self._to_ask: dict[_Case, None] = {}
        self._to_review: dict[str, None] = {}
        self._ranked_at = [-math.inf] * len(switches)

    @property
    def busy(self) -> bool:
        return bool(self._to_review or self._to_ask)

    def address_of(self, unit: str) -> str:
        return str(service_address(unit, self._prefix))

    def review_all(self, defaults: Sequence[int | None]) -> None:
        """The distances or the defaults have changed."""
        self.defaults = defaults
        self._choices.clear()
        self._to_ask.clear()
        self._forgot_choices = False
        self._to_review |= dict.fromkeys(self._units_at)

    def review_lanes(self, lanes: Set[int]) -> None:
        """Some sites now rank the replicas differently in these lanes."""
        if not self._advice.by_lane:
            self.review_all(self.defaults)
            return
        self._choices = {c: chosen for c, chosen in self._choices.items() if c[2] not in lanes}
        self._to_review |= {a: None for a in self._units_at if self._advice.lane_of(a) in lanes}

    def ask_again(self) -> None:
        """The strategy may now choose differently. Rules are reviewed only if it does."""
        if self._forgot_choices:
            self.review_all(self.defaults)
        self._to_ask |= dict.fromkeys(self._choices)

    def update(self, now: float, units: Iterable[str]) -> None:
        """Steer `units` at once, and a few of those under review, so that no turn is long."""
        for unit in units:
            address = self.address_of(unit)
            if self._sources(unit) != (frozenset(), None):
                self._units_at.setdefault(address, set()).add(unit)
            elif address in self._units_at:
                self._units_at[address].discard(unit)
            self._steer(now, address)
        for case in _take(self._to_ask):
            if self._choices.pop(case, None) != self._choose(case):
                self.review_all(self.defaults)
                break
        for address in _take(self._to_review):
            self._steer(now, address)

    def fit_budgets(self, now: float) -> None:
        """Where not every rule fits, keep those that save most. One switch a call."""
        due = [
            site
            for site, switch in enumerate(self._switches)
            if len(self.declared[site]) != len(self.wanted[site])
            or len(self.declared[site]) > switch.budget
        ]
        site = min(due, key=self._ranked_at.__getitem__, default=None)
        if site is None:
            return
        wanted, declared, switch = self.wanted[site], self.declared[site], self._switches[site]
        # Ranking takes time in step with the rules, so a large table is ranked less often.
        interval_s = max(_RANK_INTERVAL_S, len(wanted) * len(due) * 1e-4)
        if len(declared) <= switch.budget and now - self._ranked_at[site] < interval_s:
            return
        self._ranked_at[site] = now

        def worth(address: str) -> float:
            bonus = _INCUMBENT_BONUS if address in declared else 1
            return self._saving(now, site, wanted[address]) * bonus

        best = set(heapq.nlargest(switch.budget, wanted, key=worth))
        for address in best ^ declared.keys():
            self._declare(site, address, wanted[address] if address in best else None)
        switch.reconciler.retry_refused()

    def _saving(self, now: float, site: int, target: Target) -> float:
        network = self._strategy.network
        default_ms = network.distance_ms[network.hub, site]
        if network.hub not in self._sources(target.unit)[0] and math.isfinite(
            network.backhaul_ms.min()
        ):
            default_ms = (network.distance_ms[:, site] + network.backhaul_ms).min()
        saved_ms = min(float(default_ms), 1e6) - min(network.distance_ms[target.replica, site], 1e6)
        demand = self._demand.of(now, target.unit)
        # What other sites want is evidence of what this one will.
        return float((demand[site] + demand.mean()) * max(saved_ms, 1e-3))

    def _steer(self, now: float, address: str) -> None:
        units = self._units_at.get(address)
        if not units:
            self._units_at.pop(address, None)
            unit, choices = "", self._choose((frozenset(), None, None))
        else:
            # Where addresses collide, the busier unit has the rule and the other falls back.
            unit = next(iter(units))
            if len(units) > 1:
                unit = max(units, key=lambda unit: (self._demand.of(now, unit).sum(), unit))
            choices = self._choose((*self._sources(unit), self._advice.lane_of(address)))
        targets: dict[int, Target] = {}
        for site, replica in enumerate(choices):
            wanted, declared = self.wanted[site], self.declared[site]
            if replica is None:
                if wanted.pop(address, None) and address in declared:
                    self._declare(site, address, None)
                continue
            before = wanted.get(address)
            if before and before.replica == replica and before.unit == unit:
                continue
            if replica not in targets:
                rule = unit_rule(address, self._switches[replica].wiring, unit)
                targets[replica] = Target(unit, replica, rule)
            wanted[address] = targets[replica]
            if address in declared or len(declared) < self._switches[site].budget:
                self._declare(site, address, targets[replica])

    def _choose(self, case: _Case) -> list[int | None]:
        """Each site's replica, or None where it needs no rule."""
        if case not in self._choices:
            if len(self._choices) >= _MAX_REMEMBERED_CHOICES:
                self._choices.clear()
                self._forgot_choices = True
            holders, relay, lane = case
            with_relay = holders if relay is None else holders | {relay}
            choices = []
            for site, default in enumerate(self.defaults):
                among = holders if site == relay else with_relay
                needed = among and site not in holders and self._switches[site].wiring.edge
                replica = self._advice.source(site, among, lane) if needed else None
                choices.append(replica if replica != default else None)
            self._choices[case] = choices
        return self._choices[case]

    def _declare(self, site: int, address: str, target: Target | None) -> None:
        reconciler = self._switches[site].reconciler
        if target:
            self.declared[site][address] = target
            reconciler.put(target.rule)
        else:
            reconciler.withdraw(self.declared[site].pop(address).rule)


def _take(queue: dict[_Item, None]) -> list[_Item]:
    """One turn's share of a queue, the oldest first."""
    items = list(itertools.islice(queue, _REVIEWS_PER_TURN))
    for item in items:
        del queue[item]
    return items
