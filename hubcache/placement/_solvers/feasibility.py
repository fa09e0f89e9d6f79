"""Why replicas do not fit, in the user's terms."""

import numpy as np

from hubcache._errors import HubcacheError, InfeasibleError
from hubcache._units import format_size
from hubcache.placement._capacity import room, slots
from hubcache.placement._model import Flags, Floats, Problem

# A cluster file does not say what unit its sizes are in, but ones this large are surely bytes.
_SURELY_BYTES = 1e5
_ADVICE = "add a `backhaul` to let videos be left out"


def check_room(problem: Problem, replicas: int, allowed: Flags | None = None) -> None:
    """Raise InfeasibleError where counting shows that `replicas` of every video cannot fit.

    `allowed` is set at [r, v] where r has a path to every user of v.
    """
    capacity, size = problem.network.capacity, problem.size
    if not len(size):
        return
    caches = np.count_nonzero(capacity)
    if replicas > caches:
        raise InfeasibleError(
            f"{_count(replicas, 'replica')} of a video {_need(replicas)} "
            f"{_count(replicas, 'site')} with a cache and the cluster has {caches}"
        )
    fits = size <= room(capacity)[:, None]
    _check_videos(problem, replicas, fits, "have room for its {size}")
    if allowed is not None:
        fits &= allowed
        _check_videos(problem, replicas, fits, "have both room for it and a path to all its users")

    count = slots(capacity, size)
    usable = float(np.minimum(capacity if count is None else count * size[0], fits @ size).sum())
    needed = replicas * float(size.sum())
    if needed > room(np.array(usable)):
        need, have = _amounts(size, needed, usable)
        limit = ""
        if usable < capacity.sum() * (1 - 1e-12):
            limit = " that they can use, as a site holds only whole videos and one copy of each"
        raise InfeasibleError(
            f"{_replicas_of(problem, replicas)} {_need(replicas)} {need} "
            f"and the cluster has {have.removesuffix(' units').removesuffix(' unit')}{limit}"
        )


def no_placement(problem: Problem, replicas: int, proven: bool) -> HubcacheError:
    """The error for a solve that passed `check_room` and still found nothing."""
    if not proven:
        return HubcacheError(
            f"no way to fit {_replicas_of(problem, replicas)} was found in "
            f"{problem.time_limit_s:g} s; allow more time, or {_ADVICE}"
        )
    one_way = np.isinf(problem.network.distance_ms).any()
    return InfeasibleError(
        f"there is room in total for {_replicas_of(problem, replicas)}, but no way to divide them "
        f"whole among the caches{' that have a path to their users' if one_way else ''}; "
        f"enlarge a cache, or {_ADVICE}"
    )


def _check_videos(problem: Problem, replicas: int, fits: Flags, lack: str) -> None:
    homes = fits.sum(axis=0)
    video = int(homes.argmin())
    if homes[video] < replicas:
        lack = lack.format(size=_amounts(problem.size, problem.size[video])[0])
        if homes[video] <= 1:
            lack = lack.replace("have", "has", 1)
        sites = f"only {_count(homes[video], 'site')}" if homes[video] else "no site"
        raise InfeasibleError(
            f"the video {problem.videos[video]!r} needs {_count(replicas, 'replica')} "
            f"and {sites} {lack}"
        )


def _amounts(size: Floats, *amounts: float) -> list[str]:
    if size.max() < _SURELY_BYTES:
        return [_count(amount, "unit") for amount in amounts]
    rounded = [format_size(amount) for amount in amounts]
    distinct = len(set(rounded)) == len(rounded)
    return rounded if distinct else [_count(amount, "byte") for amount in amounts]


def _replicas_of(problem: Problem, replicas: int) -> str:
    return f"{_count(replicas, 'replica')} of {_count(len(problem.size), 'video')}"


def _need(replicas: int) -> str:
    return "needs" if replicas == 1 else "need"


def _count(number: float, noun: str) -> str:
    return f"{number:.13g} {noun}{'' if number == 1 else 's'}"
