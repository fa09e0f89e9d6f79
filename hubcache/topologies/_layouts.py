"""Where sites stand and which are linked, before caches, rates and demand are added."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, count, islice, pairwise, product
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hubcache._errors import InputError
from hubcache.topologies._random_mesh import random_mesh

MAX_SITES = 2_000
_MAX_LINKS = 100_000
_DELAYS_MS = (1, 10)
_RADIO_MS = 2
_ZONE_SIDE_M = 100
# With a backhaul of 30 ms, these give the zone paper's 20, 30 and 60 ms.
_IN_ZONE_MS = 20
_TO_MACRO_MS = 30

Point = tuple[float, float]


@dataclass(frozen=True)
class Node:
    name: str
    point: Point | None = None
    tier: Literal["macro", "small"] | None = None
    zone: str | None = None
    room: float = 1
    """Its cache, as a multiple of the usual one."""
    backhaul: bool = False


@dataclass(frozen=True)
class Hop:
    source: str
    target: str
    delay_ms: float
    directed: bool = False


@dataclass(frozen=True)
class Layout:
    """The first node is the hub."""

    nodes: list[Node] = field(default_factory=list)
    hops: list[Hop] = field(default_factory=list)


def mesh(seed: int, sites: int = 35, edge_probability: float = 0.9) -> Layout:
    """The CRCBP paper's: directed links of 1 to 10 ms, and caches of 3 to 6 videos."""
    _check_size(sites, sites * (sites - 1) * edge_probability)
    cluster = random_mesh(sites, edge_probability, seed=seed)
    return Layout(
        [Node(site.name, room=cluster.capacity_of(site) / 3) for site in cluster.sites],
        [Hop(link.source, link.target, link.delay_ms, directed=True) for link in cluster.links],
    )


def disc(
    seed: int, sites: int | None = None, radius_m: float = 100, density: float = 200
) -> Layout:
    """The redundancy paper's: a Poisson process in a disc, with every pair of sites linked."""
    random, mean = np.random.default_rng(seed), density * math.pi * (radius_m / 1000) ** 2
    _check_size(sites or mean, (sites or mean) ** 2 / 2)
    sites = sites or max(int(random.poisson(mean)), 1)
    radii = radius_m * np.sqrt(np.sort(random.random(sites)))
    angles = random.uniform(0, math.tau, sites)
    nodes = [Node(f"r{r}", _polar(radii[r], angles[r])) for r in range(sites)]
    return Layout(nodes, [Hop(a.name, b.name, _RADIO_MS) for a, b in combinations(nodes, 2)])


def zones(seed: int, grid: int = 3, small_cells: int = 3) -> Layout:
    """The zone paper's: squares with a macro cell at the centre, and small cells anywhere."""
    _check_size(grid**2 * (1 + small_cells), grid**2 * small_cells**2 / 2)
    random, layout = np.random.default_rng(seed), Layout()
    middle = ((grid - 1) / 2,) * 2
    squares = sorted(product(range(grid), repeat=2), key=lambda square: math.dist(square, middle))
    for number, square in enumerate(squares):
        corner = np.array(square) * _ZONE_SIDE_M
        points = corner + random.uniform(1, _ZONE_SIDE_M - 1, (small_cells, 2))
        x_m, y_m = corner + _ZONE_SIDE_M / 2
        macro = Node(f"m{number}", (x_m, y_m), "macro", f"z{number}", room=2, backhaul=True)
        cells = [
            Node(f"s{number * small_cells + index}", (x, y), "small", macro.zone)
            for index, (x, y) in enumerate(points)
        ]
        layout.nodes.extend([macro, *cells])
        layout.hops.extend(Hop(macro.name, cell.name, _TO_MACRO_MS) for cell in cells)
        layout.hops.extend(Hop(a.name, b.name, _IN_ZONE_MS) for a, b in combinations(cells, 2))
    macros = [node for node in layout.nodes if node.tier == "macro"]
    layout.hops.extend(_neighbours(macros, _ZONE_SIDE_M, _TO_MACRO_MS))
    return layout


def hexagons(seed: int, macro_cells: int = 7, radius_m: float = 500, density: float = 50) -> Layout:
    """The hierarchy paper's: hexagonal macro cells, and small cells from a Poisson process."""
    mean = density * 3 * math.sqrt(3) / 2 * (radius_m / 1000) ** 2
    _check_size(macro_cells * (1 + mean), 0)
    random, layout = np.random.default_rng(seed), Layout()
    spacing_m, numbers = math.sqrt(3) * radius_m, count()
    for number, centre in enumerate(islice(_spiral(spacing_m), macro_cells)):
        macro = Node(f"m{number}", centre, "macro", f"z{number}", room=2, backhaul=True)
        points = centre + in_hexagon(random, int(random.poisson(mean)), radius_m)
        cells = [
            Node(f"s{next(numbers)}", (x, y), "small", macro.zone, backhaul=True) for x, y in points
        ]
        layout.nodes.extend([macro, *cells])
        layout.hops.extend(Hop(macro.name, cell.name, _RADIO_MS) for cell in cells)
    macros = [node for node in layout.nodes if node.tier == "macro"]
    layout.hops.extend(_neighbours(macros, spacing_m, _RADIO_MS))
    return layout


def tree(seed: int, sites: int = 8, branching: int | None = None) -> Layout:
    """Each site hangs from a random earlier one, or with `branching`, fills the tree by level."""
    _check_size(sites, 0)
    random = np.random.default_rng(seed)
    pairs = [
        ((r - 1) // branching if branching else random.integers(r), r) for r in range(1, sites)
    ]
    return _plain(random, sites, pairs)


def ring(seed: int, sites: int = 8) -> Layout:
    _check_size(sites, 0)
    if sites < 3:
        raise InputError(f"a ring needs at least 3 sites, not {sites}")
    return _plain(np.random.default_rng(seed), sites, list(pairwise([*range(sites), 0])))


def chain(seed: int, sites: int = 8) -> Layout:
    _check_size(sites, 0)
    return _plain(np.random.default_rng(seed), sites, list(pairwise(range(sites))))


def in_hexagon(random: np.random.Generator, points: int, radius_m: float) -> NDArray[np.float64]:
    """Uniform points in a hexagon around the origin, which is three equal rhombuses."""
    corners = np.array([_polar(radius_m, math.tau * (1 / 12 + k / 3)) for k in range(3)])
    rhombus, (along, across) = random.integers(3, size=points), random.random((2, points, 1))
    return np.asarray(along * corners[rhombus] + across * corners[(rhombus + 1) % 3])


def _plain(random: np.random.Generator, sites: int, pairs: Sequence[tuple[object, int]]) -> Layout:
    delays = random.integers(*_DELAYS_MS, size=len(pairs), endpoint=True).tolist()
    hops = [Hop(f"r{a}", f"r{b}", delay) for (a, b), delay in zip(pairs, delays, strict=True)]
    return Layout([Node(f"r{r}") for r in range(sites)], hops)


def _polar(radius: float, angle: float) -> Point:
    return radius * math.cos(angle), radius * math.sin(angle)


def _spiral(spacing: float) -> Iterator[Point]:
    """The centres of a hexagonal tiling, ring by ring from the origin."""
    yield 0.0, 0.0
    for lap in count(1):
        for side, step in product(range(6), range(lap)):
            x, y = _polar(lap * spacing, math.tau * side / 6)
            dx, dy = _polar(step * spacing, math.tau * (side + 2) / 6)
            yield x + dx, y + dy


def _neighbours(nodes: Sequence[Node], spacing_m: float, delay_ms: float) -> Iterator[Hop]:
    for a, b in combinations(nodes, 2):
        if a.point and b.point and math.dist(a.point, b.point) < 1.01 * spacing_m:
            yield Hop(a.name, b.name, delay_ms)


def _check_size(sites: float, links: float) -> None:
    for number, most, what in ((sites, MAX_SITES, "sites"), (links, _MAX_LINKS, "links")):
        if number > most:
            raise InputError(
                f"this layout would have about {number:,.0f} {what}, and the most is {most:,}"
            )
