import math
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any

import typer

from hubcache._errors import InputError
from hubcache.cli._output import JsonFlag, print_json, print_table

_FIGURES = {
    "capacity": "capacity, users per km²",
    "capacity_without_cache": "capacity with no cache",
    "small_cache": "files at each small cell",
    "macro_cache": "files at each macro cell",
    "steering": "share of misses through small cells",
    "small_hit_rate": "small-cell hit rate",
    "macro_hit_rate": "macro-cell hit rate",
    "budget_min": "budget at which capacity levels off",
    "budget_max": "budget at which every miss uses a small cell",
    "equivalent_backhaul_gbps": "small-cell backhaul that does as well with no cache, Gbit/s",
}


def command(
    context: typer.Context,
    budget: Annotated[float, typer.Option(metavar="C", help="Files cached per km².")],
    small_backhaul_gbps: Annotated[float, typer.Option(metavar="U", help="0 for none.")] = 1,
    small_density: Annotated[float, typer.Option(help="Small cells per km².")] = 50,
    small_power_w: float = 2,
    small_bandwidth_mhz: float = 10,
    small_path_loss: Annotated[float, typer.Option(help="The path-loss exponent.")] = 4,
    small_interference: Annotated[float, typer.Option(help="Its mean, over the noise.")] = 1000,
    macro_backhaul_gbps: float = 100,
    macro_radius_m: Annotated[float, typer.Option(help="The side of a hexagon.")] = 500,
    macro_power_w: float = 10,
    macro_bandwidth_mhz: float = 100,
    macro_path_loss: Annotated[float, typer.Option(help="The path-loss exponent.")] = 3.5,
    macro_interference: Annotated[float, typer.Option(help="Its mean, over the noise.")] = 1000,
    min_distance_m: Annotated[
        float, typer.Option(help="Nearer than this to a macro cell, the signal gets no better.")
    ] = 0,
    noise_dbm: Annotated[float, typer.Option(help="Over the whole band.")] = -105,
    radio_rate_mbps: Annotated[float, typer.Option(help="What a user needs over the air.")] = 5,
    backhaul_rate_mbps: Annotated[
        float, typer.Option(help="What a miss needs over a backhaul.")
    ] = 50,
    files: Annotated[int, typer.Option(help="Files in the catalogue.")] = 1000,
    zipf: Annotated[float, typer.Option(help="The exponent of popularity.")] = 0.56,
    deployment_cost: Annotated[
        float | None,
        typer.Option(help="Also find the best density for this cost per km², in bare small cells."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Divide a cache budget between small and macro cells, for the most users."""
    from hubcache.cli._parameters import from_flags
    from hubcache.placement._analytic.densities import best_density, caching_stations, with_backhaul
    from hubcache.placement._analytic.hetnet import HetNet
    from hubcache.placement._analytic.hierarchy import Hierarchy

    if not 0 <= budget < math.inf:
        raise InputError(f"--budget: should be 0 or more files per km², got {budget:g}")
    if deployment_cost is not None and not 1e-3 <= deployment_cost <= 1e6:
        raise InputError(
            f"--deployment-cost: should be from 0.001 to 1000000, got {deployment_cost:g}"
        )
    net = from_flags(HetNet, context.params)
    model = Hierarchy(net)
    plan = model.plan(budget)
    result = {
        **asdict(plan),
        "budget_min": model.budget_min,
        "budget_max": model.budget_max,
        "capacity_without_cache": model.plan(0).capacity,
        "equivalent_backhaul_gbps": model.backhaul_for(plan.capacity),
        "limits": asdict(model.limits),
        "spectral_efficiency": {"macro": net.macro_efficiency, "small": net.small_efficiency},
    }
    if cost := deployment_cost:
        result["best_density"] = {
            "with_backhaul": asdict(best_density(partial(with_backhaul, net, cost, budget), cost)),
            "caching_stations": asdict(best_density(partial(caching_stations, net, cost), cost)),
        }
    if as_json:
        print_json(result)
    else:
        _show(budget, result)


def _show(budget: float, result: dict[str, Any]) -> None:
    print_table(
        f"A budget of {budget:g} files per km², by {result['rule']}",
        ["figure", "value"],
        [(label, _number(result[key])) for key, label in _FIGURES.items()],
    )
    limits = [(part.replace("_", " "), _number(users)) for part, users in result["limits"].items()]
    print_table("Load limits", ["part", "users per km²"], limits)
    if designs := result.get("best_density"):
        print_table(
            "The best density for the deployment cost",
            ["small cells", "per km²", "backhaul, Gbit/s", "files each", "capacity"],
            [(name.replace("_", " "), *map(_number, d.values())) for name, d in designs.items()],
        )


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.1f}" if value >= 10 else f"{value:.3f}"
