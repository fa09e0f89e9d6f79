"""Figures 3 to 5 of the redundancy paper, arXiv:1703.10794."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import poisson

from hubcache.evaluation.papers.figures import COLOURS, Claim, Reproduction
from hubcache.placement._analytic.redundancy import EqualSites, swarm
from hubcache.placement._analytic.zipf import running_total, zipf
from hubcache.placement._model import Floats

# The paper scatters 200 sites per km² over a disc with a radius of 100 m.
_MEAN_SITES = 200 * math.pi * 0.1**2
_SITES = range(1, 41)
_CHANCES = poisson.pmf(_SITES, _MEAN_SITES) / poisson.pmf(_SITES, _MEAN_SITES).sum()
_REQUESTS = 100
_SIMULATED_RATIOS = np.linspace(0, 1, 11)
_NOWHERE = -1


@dataclass(frozen=True)
class _Sweep:
    figure: int
    parameter: str
    title: str
    symbol: str
    values: tuple[float, ...]

    def models(self) -> list[EqualSites]:
        return [EqualSites.model_validate({self.parameter: value}) for value in self.values]


_COST_RATIOS = _Sweep(3, "cost_ratio", "the cost ratio", "μ", (2, 4, 6))
_EXPONENTS = _Sweep(4, "zipf", "the Zipf exponent", "s", (0.6, 0.8, 1.0, 1.2))
_CACHES = _Sweep(5, "cache", "the cache size", "M", (30, 50, 70))


def reproduce(directory: Path, samples: int) -> dict[str, Any]:
    report, random = Reproduction("redundancy", directory), np.random.default_rng(0)
    errors = [
        error
        for sweep in (_COST_RATIOS, _EXPONENTS, _CACHES)
        for error in _draw(report, sweep, samples, random)
    ]
    report.claims += [
        *_saving_claims(),
        *_trend_claims(),
        Claim(
            "Simulation agrees with the model",
            paper="yes",
            ours=f"within {max(errors):.1f} standard errors at {len(errors)} points",
            reproduced=max(errors) < 4,
            value=max(errors),
        ),
        _printed_cost_claim(),
        *_swarm_claims(report),
    ]
    return {**report.finish(), "samples": samples}


def _with_sites(model: EqualSites, sites: int) -> EqualSites:
    return model.model_copy(update={"sites": sites})


def expected_costs(model: EqualSites) -> Floats:
    """The cost of each R, averaged over the Poisson number of sites, given that there is one."""
    costs: Floats = _CHANCES @ np.array([_with_sites(model, sites).costs() for sites in _SITES])
    return costs


def simulate(
    model: EqualSites, redundant: int, samples: int, random: np.random.Generator
) -> tuple[float, float]:
    """The mean cost of requests in random clusters stocked by the snake, and its standard error."""
    popularity, means = zipf(model.files, model.zipf), []
    for sites, clusters in zip(_SITES, random.multinomial(samples, _CHANCES), strict=True):
        if not clusters:
            continue
        home = np.full(model.files + 1, _NOWHERE)
        for site, ranks in enumerate(_with_sites(model, sites).own_ranks(redundant)):
            home[ranks] = site
        rank = 1 + random.choice(model.files, (clusters, _REQUESTS), p=popularity)
        local = (rank <= redundant) | (home[rank] == random.integers(sites, size=rank.shape))
        cost = np.where(local, 0, np.where(home[rank] == _NOWHERE, model.cost_ratio, 1))
        means.append(cost.mean(axis=1))
    each = np.concatenate(means)
    return float(each.mean()), float(each.std(ddof=1) / math.sqrt(samples))


def _draw(
    report: Reproduction, sweep: _Sweep, samples: int, random: np.random.Generator
) -> list[float]:
    """Returns how far each simulated point is from the model, in standard errors."""
    rows: list[dict[str, object]] = []
    errors = []
    title = f"Figure {sweep.figure}: cost against redundancy, by {sweep.title}"
    with report.figure(f"figure{sweep.figure}", title, rows) as (axes,):
        for value, model, colour in zip(sweep.values, sweep.models(), COLOURS, strict=False):
            costs = expected_costs(model)
            ratios, best = np.arange(len(costs)) / model.cache, int(costs.argmin())
            counts = np.round(_SIMULATED_RATIOS * model.cache).astype(int).tolist()
            runs = {count: simulate(model, count, samples, random) for count in counts}
            axes.plot(ratios, costs, color=colour, label=f"{sweep.symbol} = {value:g}")
            axes.plot(ratios[counts], [run[0] for run in runs.values()], "o", color=colour, mfc="w")
            axes.plot(ratios[best], costs[best], "v", color=colour, markersize=7)
            errors += [abs(mean - costs[count]) / error for count, (mean, error) in runs.items()]
            for count, cost in enumerate(costs):
                row = {sweep.parameter: value, "redundant": count, "ratio": ratios[count]}
                run = dict(zip(("simulated", "standard_error"), runs.get(count, ()), strict=False))
                rows.append({**row, "cost": cost, **run})
        axes.plot([], [], "o", color="grey", mfc="w", label="simulated")
        axes.plot([], [], "v", color="grey", markersize=7, label="optimum")
        axes.set(xlabel="redundancy ratio R/M", ylabel="cost per request", ylim=(0, None))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return errors


def _saving(costs: Floats, against: int) -> float:
    return float(100 * (1 - costs.min() / costs[against]))


def _saving_claims() -> Iterator[Claim]:
    """A saving reproduces where it lies between those of 6 and 7 sites, as the mean is 6.28."""
    for ratio, against, stated in ((4, -1, 44), (6, -1, 54), (4, 0, 57)):
        model = EqualSites(cost_ratio=ratio)
        six, seven = (_saving(_with_sites(model, sites).costs(), against) for sites in (6, 7))
        mean = _saving(expected_costs(model), against)
        yield Claim(
            f"Saving against {'R = M' if against else 'R = 0'} at μ = {ratio}",
            paper=f"{stated}%",
            ours=f"{six:.1f}% at 6 sites, {seven:.1f}% at 7, {mean:.1f}% over the Poisson disc",
            reproduced=min(six, seven) <= stated <= max(six, seven),
            value=six,
        )


def _trend_claims() -> Iterator[Claim]:
    for sweep, figure, trend in (
        (_COST_RATIOS, "ratio", "falls"),
        (_EXPONENTS, "ratio", "rises"),
        (_EXPONENTS, "cost", "falls"),
        (_CACHES, "ratio", "rises"),
        (_CACHES, "cost", "falls"),
    ):
        curves = [(expected_costs(model), model.cache) for model in sweep.models()]
        values = [c.min() if figure == "cost" else c.argmin() / cache for c, cache in curves]
        rising = values if trend == "rises" else values[::-1]
        # R is a whole number, so a ratio can dip by up to one file against the trend.
        slack = 1 / max(cache for _, cache in curves) if figure == "ratio" else 0
        steady = all(a <= b + slack for a, b in pairwise(rising))
        settings = ", ".join(f"{value:g}" for value in sweep.values)
        yield Claim(
            f"The best {figure} as {sweep.symbol} grows",
            paper=trend,
            ours=f"{', '.join(f'{v:.3f}' for v in values)} at {sweep.symbol} = {settings}",
            reproduced=bool(steady and rising[0] < rising[-1]),
        )


def _printed_cost_claim() -> Claim:
    model = EqualSites()
    top = running_total(zipf(model.files, model.zipf))
    distinct = [model.distinct(redundant) for redundant in range(model.cache + 1)]
    own, uncached = top[distinct] - top[: model.cache + 1], 1 - top[distinct]
    best = int((model.sites * own + model.cost_ratio * uncached).argmin())
    return Claim(
        "Equation 3 as printed has its optimum inside the range",
        paper="yes",
        ours=f"R = {best} of {model.cache}",
        reproduced=0 < best < model.cache,
        value=best,
        note="It weighs site-to-site fetches by N. We use (N − 1)/N, which gives the curves.",
    )


def _swarm_claims(report: Reproduction) -> Iterator[Claim]:
    rows = []
    cases = product((2, 6, 20), (10, 50, 1000), (0.4, 0.8, 1.2), (1, 2, 4, 6))
    for seed, (sites, cache, exponent, ratio) in enumerate(cases):
        model = EqualSites(
            sites=sites, cache=cache, files=10 * cache, zipf=exponent, cost_ratio=ratio
        )
        costs = model.costs()
        found = {"scan": costs.argmin(), "swarm": swarm(costs, seed)}
        rows.append({**model.model_dump(), **found, "as_printed": swarm(costs, seed, True)})
    report.table("swarm", rows)
    for column, name in (("swarm", "started evenly"), ("as_printed", "as printed")):
        agreed = sum(row[column] == row["scan"] for row in rows)
        yield Claim(
            f"The swarm, {name}, finds the optimum",
            paper="yes" if column == "as_printed" else "",
            ours=f"in {agreed} of {len(rows)} settings",
            reproduced=bool(agreed == len(rows)),
            value=agreed / len(rows),
        )
