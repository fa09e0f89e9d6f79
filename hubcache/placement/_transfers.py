"""What a new replica has to save, so that its transfer over the radio is repaid."""

from dataclasses import dataclass

import numpy as np

from hubcache.placement._delays import Delays
from hubcache.placement._model import Flags, Floats, Problem

_BREAK_EVEN = 0.999
"""A replica on the way to its one viewer saves just what it costs. The objective wins that tie."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RunningProblem(Problem):
    """The problem of a running cluster or a replay, where each new replica is a transfer."""

    passing: Flags
    """[r, v] is set where v is on its way to a viewer at r anyway."""
    repayments: float
    """How many times over the demand must pay for a transfer."""


def transfer_costs_ms(problem: RunningProblem, delays: Delays) -> Floats:
    """[r, v] is the charge for bringing v to r: the path from its nearest copy, or a gateway."""
    network, held = problem.network, problem.current
    assert held is not None
    gateways = np.isfinite(network.backhaul_ms)
    gateways[network.hub] = True
    # A gateway without a limit still has whatever has come through it.
    keeping = gateways & np.isinf(network.capacity)
    distance_ms = delays.distance_ms
    cost_ms = np.tile(distance_ms[gateways].min(axis=0), (held.shape[1], 1))
    units, sites = np.nonzero(held.T)
    if len(units):
        cached, starts = np.unique(units, return_index=True)
        nearest_ms = np.minimum.reduceat(distance_ms[sites], starts)
        cost_ms[cached] = np.minimum(nearest_ms, distance_ms[keeping].min(axis=0, initial=np.inf))
    cost_ms[problem.passing.T] = 0
    charges_ms: Floats = cost_ms.T * (problem.repayments * _BREAK_EVEN)
    return charges_ms
