"""The random directed mesh of the CRCBP paper's simulations."""

from collections import Counter

import networkx as nx
import numpy as np

from hubcache._errors import InputError
from hubcache.topologies._cluster import Cluster

_DRAWS = 200


def random_mesh(
    sites: int = 35,
    edge_probability: float = 0.9,
    *,
    users: int = 0,
    videos: int = 0,
    delay_ms: tuple[int, int] = (1, 10),
    cache: tuple[int, int] = (3, 6),
    seed: int = 0,
) -> Cluster:
    """Sites r0, r1 and so on, where r0 is a hub with unlimited room.

    Each ordered pair has a link with `edge_probability`, and the draw is repeated until every site
    reaches every other. Delays and caches are whole numbers, uniform over their ranges, ends
    included. Each user picks a site and a video of size 1 uniformly. Links, caches and users draw
    from separate streams, so a sweep over one of them leaves the others as they are.
    """
    if sites < 1:
        raise InputError(f"a mesh needs at least one site, not {sites}")
    if not 0 < edge_probability <= 1:
        raise InputError(f"the edge probability must be in (0, 1], not {edge_probability:g}")
    if users and not videos:
        raise InputError("users need at least one video to ask for")
    if seed < 0:
        raise InputError(f"the seed cannot be negative, got {seed}")
    for_links, for_caches, for_users = np.random.default_rng(seed).spawn(3)
    delays = for_links.integers(*delay_ms, size=(sites, sites), endpoint=True)
    links = _connected_links(sites, edge_probability, for_links)
    caches = for_caches.integers(*cache, size=sites, endpoint=True).tolist()
    wishes = for_users.integers((sites, max(videos, 1)), size=(users, 2)).tolist()
    data = {
        "hub": "r0",
        "sites": [
            {"name": "r0"},
            *({"name": f"r{r}", "cache": caches[r]} for r in range(1, sites)),
        ],
        "links": [
            {"from": f"r{r}", "to": f"r{s}", "delay_ms": int(delays[r, s]), "directed": True}
            for r, s in links
        ],
    }
    if videos:
        data["videos"] = [{"name": f"v{v}"} for v in range(videos)]
        data["requests"] = [
            {"site": f"r{s}", "video": f"v{v}", "count": count}
            for (s, v), count in sorted(Counter(map(tuple, wishes)).items())
        ]
    return Cluster.model_validate(data)


def _connected_links(
    sites: int, probability: float, random: np.random.Generator
) -> list[list[int]]:
    for _ in range(_DRAWS):
        linked = (random.random((sites, sites)) < probability) & ~np.eye(sites, dtype=bool)
        if nx.is_strongly_connected(nx.from_numpy_array(linked, create_using=nx.DiGraph)):
            links: list[list[int]] = np.argwhere(linked).tolist()
            return links
    raise InputError(
        f"an edge probability of {probability:g} leaves some of the {sites} sites cut off; raise it"
    )
