"""Figures 3 to 8 of "Cost-Effective Cache Deployment in Mobile Heterogeneous Networks".

Each function draws one figure, and yields the claims that the paper makes of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import brentq

from hubcache.evaluation.papers import hierarchy_runs
from hubcache.evaluation.papers.figures import COLOURS, PAPER_MARKS, Claim, Reproduction
from hubcache.placement._analytic.densities import (
    Design,
    best_density,
    caching_stations,
    with_backhaul,
)
from hubcache.placement._analytic.hetnet import HetNet
from hubcache.placement._analytic.hierarchy import Hierarchy
from hubcache.placement._model import Floats

Rows = list[dict[str, Any]]

_NET = HetNet()
_MACRO_TRAFFIC = 0.15
_BACKHAULS_GBPS = (1.2, 1.0, 0.9, 0.7)
_STATED_BUDGETS = (870, 930)
_CLOSE = 0.1
"""A value reproduces where ours is within this share of it."""
_BUDGET = "cache budget, files per km²"
_CAPACITY = "capacity, users per km²"


def reproduce(directory: Path, samples: int) -> dict[str, Any]:
    report = Reproduction("hierarchy", directory)
    report.claims += [
        *_rates(report, samples),
        *_optima(report),
        *_split(report),
        *_capacities(report),
        *_trade(report),
        *_densities(report),
    ]
    return {**report.finish(), "samples": samples}


def exhaustive(model: Hierarchy, budget: float, shares: Floats, steerings: Floats) -> Floats:
    """[φ, share] is the capacity with that steering and that share of the budget in small cells."""
    small, macro = model.hit_rates(budget, shares * budget / model.net.small_density)
    return model.limits.capacity(small, macro, steerings[:, None])


def _rates(report: Reproduction, samples: int) -> Iterator[Claim]:
    random, densities = np.random.default_rng(0), np.arange(200, 2001, 100)
    rows: Rows = []
    for density in densities.tolist():
        macro, small = _MACRO_TRAFFIC * density, (1 - _MACRO_TRAFFIC) * density
        macro_mbps = _NET.macro_efficiency * _NET.macro_bandwidth_mhz * _NET.macro_share(macro)
        small_mbps = _NET.small_efficiency * _NET.small_bandwidth_mhz * _NET.small_share(small)
        for tier, users, lemma, draw, place in (
            ("macro", macro, macro_mbps, hierarchy_runs.macro_drawn, hierarchy_runs.macro_placed),
            ("small", small, small_mbps, hierarchy_runs.small_drawn, hierarchy_runs.small_placed),
        ):
            drawn, placed = (run(_NET, users, samples, random) for run in (draw, place))
            row = {"tier": tier, "users_per_km2": density, "lemma_mbps": lemma}
            rows.append({**row, "drawn_mbps": drawn, "placed_mbps": placed})
    with report.figure("figure3", "Figure 3: a user's mean radio rate", rows, panels=2) as panels:
        for axes, tier in zip(panels, ("macro", "small"), strict=True):
            for key, style, label in (
                ("lemma_mbps", "-", "the paper's lemma"),
                ("drawn_mbps", "o", "simulated from its distributions"),
                ("placed_mbps", "x", "simulated by placing cells and users"),
            ):
                values = [row[key] for row in rows if row["tier"] == tier]
                axes.plot(densities, values, style, label=label, markersize=5)
            axes.set(title=f"{tier} cells", xlabel="users per km²", ylabel="Mbit/s", ylim=(0, None))

    def shortfalls(key: str, tiers: tuple[str, ...]) -> list[float]:
        return [1 - row[key] / row["lemma_mbps"] for row in rows if row["tier"] in tiers]

    drawn_gaps = shortfalls("drawn_mbps", ("macro", "small"))
    for claim, gaps in (
        ("The lemmas match rates drawn from their distributions", drawn_gaps),
        ("Lemma 1 matches users placed in hexagons", shortfalls("placed_mbps", ("macro",))),
        ("Lemma 2 matches cells and users placed at random", shortfalls("placed_mbps", ("small",))),
    ):
        ours = f"{min(gaps):.0%} to {max(gaps):.0%} below"
        mean = float(np.mean(gaps))
        yield Claim(claim, "very close", ours, abs(mean) <= _CLOSE, mean)
    above = sum(gap <= 0 for gap in drawn_gaps)
    yield Claim(
        "The lemmas are lower bounds",
        paper="yes",
        ours=f"at {above} of {len(drawn_gaps)} points",
        reproduced=above == len(drawn_gaps),
        value=above,
        note="The lemmas leave out fading, which costs 0.83 bit/s per hertz. Lemma 2 also takes a "
        "user's cell to be of typical size, but more users are in large cells.",
    )


def _optima(report: Reproduction) -> Iterator[Claim]:
    model = Hierarchy(_NET)
    # The paper's 900 and 1000 both lie under our lower threshold, so they would show one case.
    cases = ((50, 0.0), (1160, 0.9), (1300, 0.9))
    rows: Rows = []
    title = "Figure 4: capacity by cache split and steering"
    with report.figure("figure4", title, rows, panels=3) as panels:
        for axes, (budget, least_share) in zip(panels, cases, strict=True):
            shares, steerings = np.linspace(least_share, 1, 201), np.linspace(0.7, 1, 201)
            capacity, plan = exhaustive(model, budget, shares, steerings), model.plan(budget)
            filled = axes.contourf(shares, steerings, capacity, levels=20, cmap="viridis")
            axes.figure.colorbar(filled, ax=axes, label=_CAPACITY)
            share = plan.small_cache * _NET.small_density / budget
            marks = {**PAPER_MARKS, "color": "white", "markeredgecolor": "black", "markersize": 14}
            axes.plot(share, plan.steering, clip_on=False, zorder=5, **marks)
            axes.set(xlabel="share of the budget at small cells", ylabel="steering φ")
            axes.set_title(f"C = {budget}; the star is {plan.rule}", pad=14)
            axes.grid(visible=False)
            rows += [
                {"budget": budget, "share": shares[x], "steering": steerings[y], "capacity": value}
                for (y, x), value in np.ndenumerate(capacity)
                if x % 5 == y % 5 == 0
            ]

    grid, leads = np.linspace(0, 1, 401), []
    for gbps, budget in product(_BACKHAULS_GBPS, (0, 50, 500, 1160, 1300, 3000, 6050, 10_000)):
        each = Hierarchy(_NET.but(small_backhaul_gbps=gbps))
        leads.append(each.plan(budget).capacity / exhaustive(each, budget, grid, grid).max() - 1)
    matched = sum(lead > -1e-9 for lead in leads)
    yield Claim(
        "Propositions 2 to 4 give the highest capacity",
        paper="yes",
        ours=f"unbeaten by exhaustive search in {matched} of {len(leads)} settings",
        reproduced=bool(matched == len(leads)),
        value=min(leads),
    )


def _split(report: Reproduction) -> Iterator[Claim]:
    model = Hierarchy(_NET)
    low, high, bare = model.budget_min, model.budget_max, model.plan(0).capacity
    budgets = sorted([*range(10, 2001, 10), low, high])
    plans = [model.search(budget) for budget in budgets]
    shares = [p.small_cache * _NET.small_density / c for p, c in zip(plans, budgets, strict=True)]
    gains = [plan.capacity / bare for plan in plans]
    rows = [
        {"budget": budget, "share": share, "gain": gain, **asdict(plan)}
        for budget, share, gain, plan in zip(budgets, shares, gains, plans, strict=True)
    ]
    title = "Figure 5: the best split, found by search"
    with report.figure("figure5", title, rows, panels=2) as panels:
        labels = ("share of the budget at small cells", "capacity over that with no cache")
        for axes, values, label in zip(panels, (shares, gains), labels, strict=True):
            axes.plot(budgets, values)
            axes.axvspan(low, high, color=COLOURS[0], alpha=0.15, label="Cmin to Cmax")
            axes.axvspan(*_STATED_BUDGETS, color="grey", alpha=0.25, label="the paper's")
            axes.set(xlabel=_BUDGET, ylabel=label, xlim=(0, 2000))
            axes.legend(loc="center left" if values is shares else "upper left", fontsize="small")

    def at(gbps: float) -> Hierarchy:
        return Hierarchy(_NET.but(small_backhaul_gbps=gbps))

    gbps = brentq(lambda gbps: at(gbps).budget_min - _STATED_BUDGETS[0], 0.5, 1.5)
    note = (
        f"The paper does not state the backhaul, and we use 1 Gbit/s. At {gbps:.3f} Gbit/s "
        f"Cmin is {_STATED_BUDGETS[0]}, but Cmax is then {at(gbps).budget_max:.0f}."
    )
    for name, ours, stated in zip(("Cmin", "Cmax"), (low, high), _STATED_BUDGETS, strict=True):
        close = abs(ours / stated - 1) <= _CLOSE
        yield Claim(name, str(stated), f"{ours:.1f}", close, ours, note * (name == "Cmax"))
    at_low, at_high = (shares[budgets.index(budget)] for budget in (low, high))
    yield Claim(
        "The small cells' share at Cmin, at Cmax and beyond",
        paper="1, falls, rises again",
        ours=f"{at_low:.3f}, {at_high:.3f}, {shares[-1]:.3f}",
        reproduced=bool(at_low > 1 - 1e-6 and at_high == min(shares) < shares[-1]),
    )
    yield Claim(
        "Capacity rises until Cmin, then levels off",
        paper="yes",
        ours=f"from {bare:.1f} to {plans[-1].capacity:.1f}",
        reproduced=gains[budgets.index(low) - 1] < gains[-1] < gains[budgets.index(low)] + 1e-6,
        value=plans[-1].capacity,
    )


def _capacities(report: Reproduction) -> Iterator[Claim]:
    models = {gbps: Hierarchy(_NET.but(small_backhaul_gbps=gbps)) for gbps in _BACKHAULS_GBPS}
    budgets = range(0, 7001, 20)
    rows: Rows = []
    with report.figure("figure6", "Figure 6: capacity by budget and backhaul", rows) as (axes,):
        for gbps, model in models.items():
            line = {budget: model.plan(budget).capacity for budget in budgets}
            (drawn,) = axes.plot(budgets, list(line.values()), label=f"{gbps:g} Gbit/s")
            axes.plot(model.budget_min, model.ceiling, "o", color=drawn.get_color(), zorder=5)
            rows += [{"backhaul_gbps": gbps, "budget": c, "capacity": v} for c, v in line.items()]
        axes.plot([], [], "o", color="grey", label="Cmin")
        axes.set(xlabel=_BUDGET, ylabel=_CAPACITY)
        axes.legend(title="small-cell backhaul", loc="lower right")
    turns = [model.budget_min for model in models.values()]
    yield Claim(
        "A slower backhaul needs a larger budget",
        paper="yes",
        ours=", ".join(f"{m.budget_min:.0f} at {gbps:g}" for gbps, m in models.items()) + " Gbit/s",
        reproduced=all(a < b for a, b in pairwise(turns)),
    )
    fast = models[1.2]
    gain = fast.ceiling / fast.plan(0).capacity - 1
    yield Claim(
        "The budget needed at 1.2 Gbit/s",
        paper="none",
        ours=f"{fast.budget_min:.1f}, for {gain:.1%} more users",
        reproduced=fast.budget_min == 0,
        value=fast.budget_min,
        note=f"None is needed from {fast.backhaul_for(fast.ceiling):.3f} Gbit/s.",
    )


def _trade(report: Reproduction) -> Iterator[Claim]:
    shares, curves = np.linspace(0, 1, 51).tolist(), []
    rows: Rows = []
    title = "Figure 7: the cache that makes up for a slow backhaul"
    with report.figure("figure7", title, rows) as (axes,):
        for density in (50, 100):
            net = _NET.but(small_density=density)
            radio_users, budgets = net.limits().small_radio, []
            for share in shares:
                gbps = net.backhaul_rate_mbps / net.small_share(share * radio_users) / 1e3
                budgets.append(Hierarchy(net.but(small_backhaul_gbps=gbps)).budget_min)
                row = {"small_density": density, "backhaul_over_radio": share}
                rows.append({**row, "backhaul_gbps": gbps, "budget_min": budgets[-1]})
            axes.plot(shares, budgets, label=f"{density} small cells per km²")
            curves.append(np.array(budgets))
        axes.set(xlabel="small-cell backhaul's load limit over the radio's", xlim=(0, 1))
        axes.set(ylabel="budget needed, files per km²", ylim=(0, None))
    sparse, dense = curves
    middle = len(shares) // 2
    yield Claim(
        "A denser network needs a larger budget",
        paper="yes",
        ours=f"{sparse[middle]:.0f} at 50 per km² and {dense[middle]:.0f} at 100, at half the load",
        reproduced=bool((dense > sparse)[:-1].all()),
    )


def _densities(report: Reproduction) -> Iterator[Claim]:
    studies: dict[str, list[tuple[str, float, Callable[[float], Design]]]] = {
        "with a backhaul": [
            (f"budget {budget}", 100, partial(with_backhaul, _NET, 100, budget))
            for budget in (0, 2000, 5000, 10_000)
        ],
        "as caching stations": [
            (f"cost {cost}", cost, partial(caching_stations, _NET, cost))
            for cost in (100, 200, 300)
        ],
    }
    rows: Rows = []
    claims = []
    title = "Figure 8: the best small-cell density for a cost"
    with report.figure("figure8", title, rows, panels=2) as panels:
        for axes, (study, lines) in zip(panels, studies.items(), strict=True):
            peaks = [_draw_density(axes, rows, *line) for line in lines]
            axes.set_title(f"small cells {study}")
            axes.set(xlabel="small cells per km²", ylabel=_CAPACITY, ylim=(0, None))
            axes.legend(loc="upper left" if axes is panels[0] else "upper right")
            found = [
                f"{p:.1f} at {label}" for (p, _), (label, *_) in zip(peaks, lines, strict=True)
            ]
            inside = all(between for _, between in peaks)
            claim = f"Capacity peaks at a middle density, {study}"
            claims.append(Claim(claim, "yes", ", ".join(found), inside))
        panels[0].set_title("small cells with a backhaul, at a cost of 100")
    yield from claims


def _draw_density(
    axes: Axes, rows: Rows, label: str, cost: float, design: Callable[[float], Design]
) -> tuple[float, bool]:
    """Returns the best density, and whether it beats both ends of the range."""
    best = best_density(design, cost)
    densities = sorted([*np.linspace(cost / 100, cost, 100).tolist(), best.small_density])
    line = [design(density) for density in densities]
    (drawn,) = axes.plot(densities, [each.capacity for each in line], label=label)
    axes.plot(best.small_density, best.capacity, "o", color=drawn.get_color())
    rows += [{"line": label, "cost": cost, **asdict(each)} for each in line]
    return best.small_density, best.capacity > max(line[0].capacity, line[-1].capacity)
