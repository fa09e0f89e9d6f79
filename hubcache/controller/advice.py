"""Asks the strategy where fetches should go. It may be anyone's code, so it may fail or change."""

import logging
import math
from collections.abc import Callable, Sequence, Set
from typing import TypeVar

from hubcache.controller.balancing import Balancing
from hubcache.controller.content.planning import Failures
from hubcache.controller.network.state import Gateways
from hubcache.placement._strategy import Strategy
from hubcache.telemetry._controller_metrics import ControllerMetrics

_log = logging.getLogger(__name__)

_RETRY_S = 1.0
_LISTED_S = 60.0

_Answer = TypeVar("_Answer")


class Advice:
    """Where the strategy raises, the default rule answers instead, until it is asked again."""

    def __init__(
        self,
        strategy: Strategy,
        balancing: Balancing,
        metrics: ControllerMetrics,
        failures: Failures,
    ) -> None:
        self.error: str | None = None
        """The latest failure, for long enough that someone can see it."""
        self.varies = type(strategy).source is not Strategy.source
        """Whether a source may depend on more than the network."""
        self._strategy = strategy
        self._balancing = balancing
        self._names = [site.name for site in strategy.network.cluster.sites]
        self._metrics = metrics
        self._failures = failures
        self._now = 0.0
        self._failed_at = -math.inf
        self._retry_at = math.inf

    @property
    def by_lane(self) -> bool:
        """Whether the lanes choose the sources, as they do under load unless the strategy does."""
        return self._balancing.active and not self.varies

    def lane_of(self, address: str) -> int | None:
        return self._balancing.lane_of(address) if self.by_lane else None

    def retry_due(self, now: float) -> bool:
        """Whether answers that stood in for the strategy's should be asked for again."""
        self._now = now
        if now - self._failed_at > _LISTED_S:
            self.error = None
        if due := now >= self._retry_at:
            self._retry_at = math.inf
        return due

    def source(self, site: int, holders: frozenset[int], lane: int | None) -> int | None:
        if lane is not None and (tree := self._balancing.tree(site, lane)):
            return tree.source(holders)
        return self._ask(
            "source",
            lambda: source if (source := self._strategy.source(site, holders)) in holders else None,
            lambda: Strategy.source(self._strategy, site, holders),
        )

    def gateways(self, site: int, live_edges: Set[str]) -> Gateways:
        def named(shares: Sequence[tuple[int, float]]) -> Gateways:
            return [(self._names[gateway], float(share)) for gateway, share in shares if share]

        shares = self._balancing.gateways(site, live_edges) or self._ask(
            "gateways",
            lambda: named(self._strategy.gateways(site)),
            lambda: named(Strategy.gateways(self._strategy, site)),
        )
        working = [(gateway, share) for gateway, share in shares if gateway in live_edges]
        if working and len(working) == len(shares):
            return working
        # With no gateway left, an edge asks the origin itself.
        return [(working[0][0] if working else self._names[site], 1.0)]

    def _ask(
        self, name: str, ask: Callable[[], _Answer], default: Callable[[], _Answer]
    ) -> _Answer:
        try:
            return ask()
        except (Exception, SystemExit) as error:
            self._failures.note(error)
            message = f"the strategy's {name}() failed: {type(error).__name__}: {error}"
            if self.error is None:
                _log.error("%s", message, exc_info=True)
            if math.isinf(self._retry_at):
                self._metrics.solve_failures.inc()
                self._retry_at = self._now + _RETRY_S
            self.error, self._failed_at = message, self._now
            return default()
