from typing import Annotated, Literal

import typer

from hubcache._errors import InputError
from hubcache.cli._output import JsonFlag, print_json, print_table

_MOST_LISTED = 1_000_000


def command(
    context: typer.Context,
    sites: Annotated[int, typer.Option(metavar="N", help="Base stations.")] = 6,
    cache: Annotated[int, typer.Option(metavar="M", help="Files that each one holds.")] = 50,
    files: Annotated[int, typer.Option(metavar="F", help="Files in the catalogue.")] = 500,
    zipf: Annotated[float, typer.Option(metavar="S", help="The exponent of popularity.")] = 0.8,
    cost_ratio: Annotated[
        float, typer.Option(metavar="MU", help="A backhaul fetch's cost over a site-to-site one's.")
    ] = 4,
    method: Annotated[
        Literal["scan", "swarm"], typer.Option(help="The exact scan, or the paper's swarm.")
    ] = "scan",
    seed: Annotated[int, typer.Option(min=0, help="Seeds the swarm.")] = 0,
    ranks: Annotated[
        bool, typer.Option("--ranks", help="Also list the ranks that only one site holds.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """How many of the top files every site should hold."""
    from hubcache.cli._parameters import from_flags
    from hubcache.placement._analytic.redundancy import EqualSites, cheapest

    model = from_flags(EqualSites, context.params)
    costs = model.costs()
    redundant = cheapest(costs, method, seed)
    cost, distinct = float(costs[redundant]), model.distinct(redundant)
    if ranks and distinct > _MOST_LISTED:
        raise InputError(f"--ranks: {distinct:,} files are too many to list")
    result = {
        "redundant": redundant,
        "ratio": redundant / cache,
        "cost": cost,
        "distinct": distinct,
        "cost_all_redundant": float(costs[-1]),
        "cost_none_redundant": float(costs[0]),
        "method": method,
    }
    own = model.own_ranks(redundant) if ranks else []
    if as_json:
        print_json({**result, "ranks": own} if ranks else result)
        return
    splits = (("best", redundant), ("all redundant", len(costs) - 1), ("none redundant", 0))
    print_table(
        f"Hold the top {redundant} at every site: a redundancy ratio of {redundant / cache:.3g}",
        ["split", "redundant", "distinct files", "cost per request", "the best saves"],
        [
            (name, r, model.distinct(r), f"{costs[r]:.6f}", _saving(cost, costs[r]))
            for name, r in splits
        ],
    )
    for site, held in enumerate(own, 1):
        print(f"site {site} alone: {' '.join(map(str, held))}")


def _saving(cost: float, other: float) -> str:
    return f"{1 - cost / other:.1%}" if other > cost else ""
