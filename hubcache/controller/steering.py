"""Decides which units each switch has a rule for, and where each rule points."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from hubcache._messages import service_address
from hubcache.controller.network.compiler import unit_rule
from hubcache.controller.network.switch import Switch
from hubcache.controller.openflow.rules import Rule
from hubcache.placement._demand import Demand
from hubcache.placement._strategy import Strategy

_REVIEWS_PER_TURN = 100
_MAX_REMEMBERED_CHOICES = 20_000
_RANK_INTERVAL_S = 2.0
_INCUMBENT_BONUS = 1.25

Holders = frozenset[int]


@dataclass(frozen=True, slots=True)
class Target:
    unit: str
    replica: int
    rule: Rule


class Steering:
    def __init__(
        self,
        strategy: Strategy,
        demand: Demand,
        switches: Sequence[Switch],
        holders: Callable[[str], Holders],
    ) -> None:
        self.wanted: list[dict[str, Target]] = [{} for _ in switches]
        """For each site, the rules that would help, by service address."""
        self.declared: list[dict[str, Target]] = [{} for _ in switches]
        """Those within the switch's budget."""
        self._strategy = strategy
        self._demand = demand
        self._switches = switches
        self._holders = holders
        self._prefix = strategy.network.cluster.addressing.service_prefix
        self._units_at: dict[str, set[str]] = {}
        self._defaults: Sequence[int | None] = [strategy.network.hub] * len(switches)
        self._choices: dict[Holders, list[int | None]] = {}
        self._to_review: set[str] = set()
        self._ranked_at = [-math.inf] * len(switches)

    @property
    def busy(self) -> bool:
        return bool(self._to_review)

    def address_of(self, unit: str) -> str:
        return str(service_address(unit, self._prefix))

    def review_all(self, defaults: Sequence[int | None]) -> None:
        """The distances have changed. `defaults` has each site's gateway, where it has just one."""
        self._defaults = defaults
        self._choices.clear()
        self._to_review = set(self._units_at)

    def update(self, now: float, units: Iterable[str]) -> None:
        """Steer `units` at once, and a few of those under review, so that no turn is long."""
        for unit in units:
            address = self.address_of(unit)
            if self._holders(unit):
                self._units_at.setdefault(address, set()).add(unit)
            elif address in self._units_at:
                self._units_at[address].discard(unit)
            self._steer(now, address)
        for _ in range(min(_REVIEWS_PER_TURN, len(self._to_review))):
            self._steer(now, self._to_review.pop())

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
        if network.hub not in self._holders(target.unit) and math.isfinite(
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
            unit, choices = "", self._choose(frozenset())
        else:
            # Where addresses collide, the busier unit has the rule and the other falls back.
            unit = next(iter(units))
            if len(units) > 1:
                unit = max(units, key=lambda unit: (self._demand.of(now, unit).sum(), unit))
            choices = self._choose(self._holders(unit))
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

    def _choose(self, holders: Holders) -> list[int | None]:
        """Each site's replica, or None where it needs no rule."""
        if holders not in self._choices:
            if len(self._choices) >= _MAX_REMEMBERED_CHOICES:
                self._choices.clear()
            choices = []
            for site, default in enumerate(self._defaults):
                needed = holders and site not in holders
                replica = self._strategy.source(site, holders) if needed else None
                choices.append(replica if replica in holders and replica != default else None)
            self._choices[holders] = choices
        return self._choices[holders]

    def _declare(self, site: int, address: str, target: Target | None) -> None:
        reconciler = self._switches[site].reconciler
        if target:
            self.declared[site][address] = target
            reconciler.put(target.rule)
        else:
            reconciler.withdraw(self.declared[site].pop(address).rule)
