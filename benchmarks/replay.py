"""How fast replay runs beside a bare loop, and how it scales with the length of a trace.

The baseline is lru-nearest written straight on OrderedDicts: the same look-ups, refreshes and
evictions, with no strategy, routes or accounts. Times are of the processor, with the requests
already in memory. For scaling, one trace is streamed once and then ten times over, each in a fresh
process whose peak memory is taken.
"""

import itertools
import multiprocessing
import resource
import time
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor

from hubcache.cli._output import note, print_table
from hubcache.evaluation.replay.engine import Figures, replay
from hubcache.evaluation.traces.rows import Request
from hubcache.evaluation.traces.workload import Workload
from hubcache.placement import Network, create_strategy
from hubcache.topologies import Cluster

TREE = [(0, 1, 3), (0, 2, 4), (1, 3, 2), (1, 4, 5), (2, 5, 3), (2, 6, 2), (3, 7, 4)]
SITES = tuple(range(1, 8))
CACHE = 500
SPEED_TARGETS = {"lru-nearest": 1 / 4, "adaptive": 1 / 20}
SCALING_REQUESTS = 100_000


def network() -> Network:
    cluster = {
        "hub": "r0",
        "backhaul": {"delay_ms": 30},
        "sites": [{"name": f"r{site}", "cache": CACHE} for site in (0, *SITES)],
        "links": [{"from": f"r{a}", "to": f"r{b}", "delay_ms": ms} for a, b, ms in TREE],
    }
    return Network.of(Cluster.model_validate(cluster))


def bare(requests: Iterable[Request], nearest_first: Sequence[Sequence[int]]) -> int:
    """Returns the fetches from the origin."""
    caches: list[OrderedDict[str, None]] = [OrderedDict() for _ in nearest_first]
    others = [[caches[other] for other in order[1:]] for order in nearest_first]
    hub, misses = caches[0], 0
    for _, site, video, _ in requests:
        own = caches[site]
        if video in own:
            own.move_to_end(video)
            continue
        for other in others[site]:
            if video in other:
                other.move_to_end(video)
                break
        else:
            misses += 1
            hub[video] = None
            if len(hub) > CACHE:
                hub.popitem(last=False)
        own[video] = None
        if len(own) > CACHE:
            own.popitem(last=False)
    return misses


def timed(name: str, requests: Iterable[Request]) -> tuple[float, Figures]:
    strategy = create_strategy(name, network())
    started = time.process_time()
    figures = replay(strategy, requests)
    return time.process_time() - started, figures


def speed() -> None:
    requests = list(Workload(SITES))
    order = network().distance_ms.argsort(axis=0, kind="stable").T.tolist()
    seconds: dict[str, list[float]] = {"bare loop": [], "lru-nearest": [], "adaptive": []}
    for _ in range(3):
        started = time.process_time()
        misses = bare(requests, order)
        seconds["bare loop"].append(time.process_time() - started)
        for name in SPEED_TARGETS:
            taken, figures = timed(name, requests)
            seconds[name].append(taken)
            if name == "lru-nearest" and figures.origin_fetches != misses:
                raise SystemExit("the bare loop and lru-nearest disagree")
    rows = []
    for name, times in seconds.items():
        ratio, target = min(seconds["bare loop"]) / min(times), SPEED_TARGETS.get(name)
        verdict = (f"{target:.3f}", "met" if ratio >= target else "missed") if target else ("-", "")
        rows.append((name, f"{len(requests) / min(times):,.0f}", f"{ratio:.3f}", *verdict))
    columns = ["replay", "requests a second", "of the bare loop", "target", ""]
    print_table(f"Speed over {len(requests):,} requests, best of three", columns, rows)


def cost(name: str, repeats: int) -> tuple[float, float]:
    """Seconds, and peak megabytes. Repeating the trace keeps the catalogue the same."""
    requests = list(Workload(SITES, SCALING_REQUESTS, days=3))
    span_s = requests[-1][0]
    stream = (
        (time_s + lap * span_s, site, video, size)
        for lap, (time_s, site, video, size) in itertools.product(range(repeats), requests)
    )
    return timed(name, stream)[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def scaling() -> None:
    rows = []
    context = multiprocessing.get_context("spawn")
    for name in SPEED_TARGETS:
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            (short_s, short_mb), (long_s, long_mb) = pool.map(cost, [name] * 2, [1, 10])
        for what, short, long, most in (
            ("seconds", short_s, long_s, 12),
            ("peak MB", short_mb, long_mb, 1.05),
        ):
            verdict = "met" if long <= most * short else "missed"
            figures = f"{short:.2f}", f"{long:.2f}", f"{long / short:.2f}", f"{most:g}"
            rows.append((f"{name}, {what}", *figures, verdict))
    columns = ["", f"{SCALING_REQUESTS:,} requests", "ten times as many", "ratio", "at most", ""]
    print_table("Scaling", columns, rows)


if __name__ == "__main__":
    # A child's peak memory starts from its parent's, so this goes first.
    note("Measuring scaling")
    scaling()
    note("Measuring speed")
    speed()
