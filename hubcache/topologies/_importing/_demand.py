"""Seeded Zipf demand, so that an imported network can be solved."""

import statistics
from dataclasses import dataclass
from typing import Any

from hubcache._units import format_size
from hubcache.topologies._importing._survey import counted
from hubcache.topologies._requests import LEAST_IN_BYTES, zipf_requests

_USERS_PER_SITE = 3
_VIDEOS_PER_CACHE = 5


@dataclass(frozen=True)
class Demand:
    videos: int
    users: int | None = None
    zipf: float = 0.8
    seed: int = 1


def describe_size(size: float) -> str:
    """A small number counts videos, and a large one bytes."""
    return format_size(size) if size >= LEAST_IN_BYTES else f"{size:g}"


def add_demand(cluster: dict[str, Any], demand: Demand) -> str:
    """Give a cluster's data `videos` and `requests`, and say how they were made."""
    others = [site for site in cluster["sites"] if site["name"] != cluster["hub"]]
    sites = [site["name"] for site in others] or [cluster["hub"]]
    cache = statistics.median_low([site["cache"] for site in others if site["cache"]] or [0])
    size = cache // _VIDEOS_PER_CACHE if cache >= LEAST_IN_BYTES else 1
    users = demand.users or _USERS_PER_SITE * len(sites)
    cluster |= zipf_requests(sites, demand.videos, size, users, demand.zipf, demand.seed)
    return (
        f"Demand: {counted(users, 'user')} at random sites, and {counted(demand.videos, 'video')} "
        f"of size {describe_size(size)} with Zipf exponent {demand.zipf:g}, seed {demand.seed}."
    )
