"""Where to draw each site, when positions may be missing, shared or wildly wrong."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np
from numpy.typing import NDArray

Point = tuple[float, float]

_FAR = 3
"""An outlier is this many times farther from the middle than nine sites in ten."""
_MOST_FOR_STRESS = 400


@dataclass(frozen=True)
class Positions:
    points: Mapping[str, Point]
    to_scale: bool = False
    """Whether the points are positions, or only an arrangement of the links."""
    outliers: tuple[str, ...] = ()
    """Drawn at the rim, in their true direction."""
    unplaced: tuple[str, ...] = ()
    """Drawn beside their neighbours."""


def lay_out(
    names: Sequence[str], links: Sequence[tuple[str, str]], positions: Mapping[str, Point]
) -> Positions:
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from((a, b) for a, b in links if a != b)
    if 2 * len(positions) < len(names) or len(set(positions.values())) < 2:
        return Positions(_by_links(graph))
    placed = np.array(list(positions.values()), dtype=float)
    far = _pull_in(placed)
    points = dict(zip(positions, placed, strict=True))
    _place_the_rest(graph, points)
    return Positions(
        {name: (float(x), float(y)) for name, (x, y) in points.items()},
        to_scale=True,
        outliers=tuple(name for name, is_far in zip(positions, far, strict=True) if is_far),
        unplaced=tuple(name for name in names if name not in positions),
    )


def _pull_in(points: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Move outliers to just outside the box around the others, and tell which they were."""
    middle = np.median(points, axis=0)
    reach = np.linalg.norm(points - middle, axis=1)
    usual = np.quantile(reach, 0.9, method="lower")
    far: NDArray[np.bool_] = (reach > _FAR * usual) & (usual > 0)
    margin = 0.07 * np.ptp(points[~far], axis=0).max()
    low, high = points[~far].min(axis=0) - margin, points[~far].max(axis=0) + margin
    for index in np.flatnonzero(far):
        way = points[index] - middle
        room = np.where(way > 0, high, low) - middle
        points[index] = middle + way * min(1, *(room[way != 0] / way[way != 0]))
    return far


def _place_the_rest(graph: "nx.Graph[str]", points: dict[str, NDArray[np.float64]]) -> None:
    known = np.array(list(points.values()))
    step = 0.03 * np.ptp(known, axis=0).max()
    for layer in list(nx.bfs_layers(graph, list(points)))[1:]:
        for name in layer:
            beside = np.mean([points[other] for other in graph[name] if other in points], axis=0)
            angle = len(points) * math.pi * (3 - math.sqrt(5))  # The golden angle never repeats.
            points[name] = beside + step * np.array([math.cos(angle), math.sin(angle)])
    # Whole components with no position go in rows below the map.
    rest = [name for name in graph if name not in points]
    for index, name in enumerate(rest):
        row, column = divmod(index, 30)
        points[name] = known.min(axis=0) + step * np.array([column, -2 - row])


def _by_links(graph: "nx.Graph[str]") -> dict[str, Point]:
    """Each component on its own, sized by its count of sites, and packed in rows."""
    parts = sorted(nx.connected_components(graph), key=len, reverse=True)
    width = 1.45 * math.sqrt(len(graph))
    points: dict[str, Point] = {}
    left = top = row_height = 0.0
    for names in parts:
        # Built in the file's order, since a set's order would change the picture on each run.
        part: nx.Graph[str] = nx.Graph()
        part.add_nodes_from(name for name in graph if name in names)
        part.add_edges_from(graph.edges(list(part)))
        if len(part) <= _MOST_FOR_STRESS:
            spots = np.array(list(nx.kamada_kawai_layout(part).values()))
        else:
            spots = np.array(list(nx.spring_layout(part, seed=0).values()))
        spots -= spots.mean(axis=0)
        if len(part) > 1:
            spots = spots @ np.linalg.svd(spots, full_matrices=False)[2].T  # The long way across.
            spots *= math.sqrt(len(part)) / np.ptp(spots, axis=0).max()
        size = np.ptp(spots, axis=0) + 0.8
        if left and left + size[0] > width:
            left, top, row_height = 0.0, top - row_height, 0.0
        spots += (left - spots[:, 0].min(), top - spots[:, 1].max())
        points |= {name: (float(x), float(y)) for name, (x, y) in zip(part, spots, strict=True)}
        left, row_height = left + size[0], max(row_height, size[1])
    return points
