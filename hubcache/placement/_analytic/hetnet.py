"""The load that each part of a two-tier network can carry: sections III and V of arXiv:1707.04179.

Macro cells are hexagons and small cells a Poisson process. Densities are per square kilometre.
"""

import math
from collections.abc import Callable
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.optimize import brentq

from hubcache._documents import Document
from hubcache._errors import InputError
from hubcache.placement._analytic.load_limits import Limits
from hubcache.placement._analytic.zipf import Exponent, Files

CELL_SHAPE = 3.575
"""κ: the area of a Poisson-Voronoi cell is close to a gamma distribution of this shape."""

_Positive = Annotated[float, Field(ge=1e-6, le=1e6)]
_NotNegative = Annotated[float, Field(ge=0, le=1e9)]
_PathLoss = Annotated[float, Field(ge=1, le=10)]


class HetNet(Document):
    """The defaults are the paper's Table III."""

    macro_radius_m: _Positive = 500
    macro_power_w: _Positive = 10
    macro_bandwidth_mhz: _Positive = 100
    macro_path_loss: _PathLoss = 3.5
    macro_interference: _NotNegative = 1000
    """Mean interference over noise."""
    macro_backhaul_gbps: _NotNegative = 100
    min_distance_m: _NotNegative = 0
    """Nearer than this to a macro cell, the signal gets no better."""
    small_density: _Positive = 50
    small_power_w: _Positive = 2
    small_bandwidth_mhz: _Positive = 10
    small_path_loss: _PathLoss = 4
    small_interference: _NotNegative = 1000
    small_backhaul_gbps: _NotNegative = 1
    noise_dbm: Annotated[float, Field(ge=-300, le=100)] = -105
    """Over the whole band."""
    radio_rate_mbps: _Positive = 5
    """The mean rate that a user must get over the air."""
    backhaul_rate_mbps: _Positive = 50
    """The mean rate that a miss must get over a backhaul."""
    files: Files = 1000
    zipf: Exponent = 0.56

    @model_validator(mode="after")
    def _inside_the_cell(self) -> Self:
        if self.min_distance_m > self.macro_radius_m:
            raise ValueError(
                f"min_distance_m: should be at most the macro radius, {self.macro_radius_m:g}, "
                f"got {self.min_distance_m:g}"
            )
        return self

    def but(self, **changes: float) -> Self:
        return self.model_copy(update=changes)

    @property
    def macro_density(self) -> float:
        return 2 / (3 * math.sqrt(3) * (self.macro_radius_m / 1000) ** 2)

    @property
    def noise_w(self) -> float:
        return math.pow(10, self.noise_dbm / 10 - 3)

    @property
    def macro_efficiency(self) -> float:
        """τm, in bit/s per hertz: Lemma 1."""
        at_edge_w = self.macro_power_w * self.macro_radius_m**-self.macro_path_loss
        outside = 1 - (self.min_distance_m / self.macro_radius_m) ** 2
        nearer = self.macro_path_loss / (2 * math.log(2)) * outside
        return math.log2(at_edge_w / ((1 + self.macro_interference) * self.noise_w)) + nearer

    @property
    def small_efficiency(self) -> float:
        """τs, in bit/s per hertz: Lemma 2."""
        per_m2 = self.small_density / 1e6
        typical_w = self.small_power_w * (math.pi * per_m2) ** (self.small_path_loss / 2)
        nearer = self.small_path_loss * np.euler_gamma / (2 * math.log(2))
        return math.log2(typical_w / ((1 + self.small_interference) * self.noise_w)) + nearer

    def macro_share(self, users: float) -> float:
        """A user's mean share of its macro cell, at this density of users."""
        load = users / self.macro_density
        return -math.expm1(-load) / load if load else 1.0

    def small_share(self, users: float) -> float:
        """A user's mean share of its small cell, at this density of users."""
        load, power = users / (CELL_SHAPE * self.small_density), CELL_SHAPE - 1
        return -math.expm1(-power * math.log1p(load)) / (power * load) if load else 1.0

    def limits(self) -> Limits:
        """The density of users at which each part just gives the required rate."""
        radio, backhaul = self.radio_rate_mbps, self.backhaul_rate_mbps
        macro_mbps = self.macro_efficiency * self.macro_bandwidth_mhz
        small_mbps = self.small_efficiency * self.small_bandwidth_mhz
        for tier, mbps in (("macro", macro_mbps), ("small", small_mbps)):
            if mbps <= radio:
                raise InputError(
                    f"a {tier} cell gives a lone user {max(mbps, 0):.3g} Mbit/s, and each needs "
                    f"{radio:g}; raise its power or bandwidth, or lower the radio rate"
                )
        return Limits(
            macro_radio=_most_users(self.macro_share, macro_mbps / radio),
            macro_backhaul=_most_users(self.macro_share, self.macro_backhaul_gbps * 1e3 / backhaul),
            small_radio=_most_users(self.small_share, small_mbps / radio),
            small_backhaul=_most_users(self.small_share, self.small_backhaul_gbps * 1e3 / backhaul),
        )


def _most_users(share: Callable[[float], float], headroom: float) -> float:
    """`headroom` is a cell's rate over the required one. Below 1, not even one user is served."""
    if headroom <= 1:
        return 0.0
    high = 1.0
    while share(high) * headroom > 1:
        high *= 2
    return float(brentq(lambda users: share(users) * headroom - 1, 0, high, maxiter=500))
