"""The statistics by which generated demand is compared with measured demand."""

from itertools import pairwise

import numpy as np

from hubcache.evaluation.traces.workload import DAY_S, Integers
from hubcache.placement._model import Floats

MEASURED = {
    "titles": 60_790,
    "requested_once": 0.46,
    "at_several_sites": 0.40,
    "top_percent_share": 0.48,
    "zipf": 0.96,
    "top_500_next_day": 0.45,
    "gap_p10_s": 19,
    "gap_p25_s": 108,
    "gap_p50_s": 745,
    "gap_p75_s": 2.4 * 3600,
    "gap_p90_s": 21.6 * 3600,
}
"""Those of a 14-day trace of a video service, with 495,414 requests at seven locations."""


def statistics(time_s: Floats, site: Integers, title: Integers) -> dict[str, float]:
    """The keys of `MEASURED`, less any that the requests are too few to give."""
    counts = np.bincount(title)
    ranked = -np.sort(-counts[counts > 0])
    sites = int(site.max()) + 1
    spread = np.bincount(np.unique(title * sites + site) // sites)
    found = {
        "titles": len(ranked),
        "requested_once": np.mean(ranked == 1),
        "at_several_sites": np.sum(spread > 1) / len(ranked),
        "top_percent_share": ranked[: max(1, len(ranked) // 100)].sum() / len(title),
    }
    if len(middle := ranked[9:5000]) > 1:
        found["zipf"] = -np.polyfit(np.log(np.arange(len(middle)) + 10), np.log(middle), 1)[0]
    days = np.split(title, np.flatnonzero(np.diff(time_s // DAY_S)) + 1)
    if len(days) > 1:
        tops = map(_top_500, days)
        found["top_500_next_day"] = np.mean([len(a & b) / len(a) for a, b in pairwise(tops)])
    order = np.argsort(title, kind="stable")
    if len(gaps_s := np.diff(time_s[order])[np.diff(title[order]) == 0]):
        for percent in (10, 25, 50, 75, 90):
            found[f"gap_p{percent}_s"] = np.percentile(gaps_s, percent)
    return {name: float(value) for name, value in found.items()}


def _top_500(titles: Integers) -> set[int]:
    names, counts = np.unique(titles, return_counts=True)
    return set(names[np.argsort(-counts, kind="stable")[:500]].tolist())
