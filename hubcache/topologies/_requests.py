"""Seeded demand, so that a generated or imported cluster can be solved."""

from collections.abc import Sequence
from typing import Any

import numpy as np

LEAST_IN_BYTES = 100_000
"""A smaller cache counts videos, since no cache of bytes is this small."""


def zipf_requests(
    sites: Sequence[str], videos: int, size: float, users: int, zipf: float, seed: int
) -> dict[str, Any]:
    """A file's `videos` and `requests`. Each user picks a site uniformly, and a video by Zipf."""
    random = np.random.default_rng([seed, 1])
    weights = np.arange(1.0, videos + 1) ** -zipf
    homes = random.integers(len(sites), size=users)
    wishes = random.choice(videos, users, p=weights / weights.sum())
    pairs, counts = np.unique(np.column_stack([homes, wishes]), axis=0, return_counts=True)
    return {
        "videos": [{"name": f"v{video}", "size": size} for video in range(videos)],
        "requests": [
            {"site": sites[site], "video": f"v{video}", "count": count}
            for (site, video), count in zip(pairs.tolist(), counts.tolist(), strict=True)
        ],
    }
