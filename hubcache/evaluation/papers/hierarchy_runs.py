"""Monte-Carlo checks of the hierarchy paper's mean radio rates, in Mbit/s.

Signals fade by Rayleigh. Interference stays at its mean, as the paper gives no more of it.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from hubcache.placement._analytic.hetnet import CELL_SHAPE, HetNet
from hubcache.placement._model import Floats
from hubcache.topologies._layouts import in_hexagon

Random = np.random.Generator

_FEWEST_CELLS = 1000


def macro_drawn(net: HetNet, users: float, samples: int, random: Random) -> float:
    """From the paper's own distributions: a round cell with a Poisson number of other users."""
    distance_m = net.macro_radius_m * np.sqrt(random.random(samples))
    sharing = 1 + random.poisson(users / net.macro_density, samples)
    return float(np.mean(_macro_mbps(net, distance_m, random) / sharing))


def macro_placed(net: HetNet, users: float, samples: int, random: Random) -> float:
    """From users placed in hexagons."""
    mean = users / net.macro_density
    crowds = random.poisson(mean, max(math.ceil(samples / mean), _FEWEST_CELLS))
    sharing = np.repeat(crowds, crowds)
    distance_m = np.hypot(*in_hexagon(random, len(sharing), net.macro_radius_m).T)
    return float(np.mean(_macro_mbps(net, distance_m, random) / sharing))


def small_drawn(net: HetNet, users: float, samples: int, random: Random) -> float:
    """From the paper's own distributions: a cell's area and a distance, drawn apart."""
    area_km2 = random.gamma(CELL_SHAPE, 1 / (CELL_SHAPE * net.small_density), samples)
    distance_m = 1000 * np.sqrt(random.exponential(1 / (math.pi * net.small_density), samples))
    sharing = 1 + random.poisson(users * area_km2)
    return float(np.mean(_small_mbps(net, distance_m, random) / sharing))


def small_placed(net: HetNet, users: float, samples: int, random: Random) -> float:
    """From cells and users placed on a square that wraps round, each user at its nearest cell."""
    cells = max(math.ceil(samples * net.small_density / users), _FEWEST_CELLS)
    side_km = math.sqrt(cells / net.small_density)
    tree = KDTree(random.random((cells, 2)) * side_km, boxsize=side_km)
    distance_km, cell = tree.query(random.random((random.poisson(users * side_km**2), 2)) * side_km)
    return float(np.mean(_small_mbps(net, 1000 * distance_km, random) / np.bincount(cell)[cell]))


def _macro_mbps(net: HetNet, distance_m: Floats, random: Random) -> Floats:
    power_w = net.macro_power_w * np.maximum(distance_m, net.min_distance_m) ** -net.macro_path_loss
    return net.macro_bandwidth_mhz * _bits(net, power_w / (1 + net.macro_interference), random)


def _small_mbps(net: HetNet, distance_m: Floats, random: Random) -> Floats:
    power_w = net.small_power_w * distance_m**-net.small_path_loss
    return net.small_bandwidth_mhz * _bits(net, power_w / (1 + net.small_interference), random)


def _bits(net: HetNet, power_w: Floats, random: Random) -> Floats:
    return np.log2(1 + power_w * random.exponential(size=len(power_w)) / net.noise_w)
