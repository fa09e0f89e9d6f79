import math
import signal
import time
import traceback
from pathlib import Path
from typing import Annotated, Any

import typer

from hubcache._errors import HubcacheError, InputError
from hubcache.cli._options import OptionFlag, parse_options
from hubcache.cli._output import JsonFlag, print_json, print_table


def command(
    file: Annotated[
        Path, typer.Argument(metavar="CLUSTER", help="A cluster file with videos and requests.")
    ],
    strategy: Annotated[
        str,
        typer.Option(help="The strategy that plans: a name or file.py:Class, after any LABEL=."),
    ] = "crcbp",
    replicas: Annotated[
        int | None,
        typer.Option(
            metavar="T",
            help="Replicas of each video: T for crcbp (default 1), at most T for nearest.",
        ),
    ] = None,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="Then settle for the best placement found.")
    ] = 60.0,
    option: OptionFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Place a cluster file's videos for its requests."""
    from hubcache._documents import validate
    from hubcache.placement import Problem, create_strategy
    from hubcache.placement._choice import StrategyChoice
    from hubcache.placement._model import checked_placement
    from hubcache.topologies import load_cluster

    if not time_limit > 0:
        raise InputError(f"--time-limit: give more than 0 seconds, not {time_limit:g}")
    choice = validate(StrategyChoice, strategy, "--strategy")
    options = parse_options(option)
    if replicas is not None:
        if "replicas" in options:
            raise InputError("give --replicas or --option replicas=T, not both")
        options["replicas"] = replicas
    cluster = load_cluster(file)
    problem = Problem.of(cluster, time_limit)
    if not cluster.videos:
        raise InputError(f"{file}: videos: there are none to place; add `videos` and `requests`")

    # Python cannot interrupt HiGHS, and there is nothing to clean up.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        planner = create_strategy(choice.name, problem.network, options)
        started = time.perf_counter()
        solution = planner.place(problem)
        solve_ms = (time.perf_counter() - started) * 1000
        if solution is not None:
            placement = checked_placement(problem, solution.placement, problem.network)
    except InputError as error:
        raise type(error)(f"{file}: {error}") from None
    except (Exception, SystemExit) as error:  # a strategy may be anyone's code
        raise HubcacheError(
            f"{choice.label} failed: {type(error).__name__}: {error}\n"
            f"{traceback.format_exc().rstrip()}"
        ) from error
    if solution is None:
        raise InputError(
            f"the strategy {choice.label!r} makes no plan in advance; "
            "run it on a trace with `hubcache replay`, or solve with crcbp or nearest"
        )

    total_delay = problem.total_delay(placement)
    result = {
        "strategy": choice.label,
        "status": solution.status,
        "objective": _number(total_delay if solution.objective is None else solution.objective),
        "total_delay": _number(total_delay),
        "gap": _number(0.0 if solution.status == "optimal" else solution.gap),
        "placement": problem.holders(placement),
        "details": {name: _number(value) for name, value in solution.details.items()},
        "solve_ms": round(solve_ms, 3),
    }
    if as_json:
        print_json(result)
    else:
        _show(result)


def _number(value: float | None) -> float | None:
    """JSON has no infinity, and the last digits of a long sum are noise."""
    if value is None or not math.isfinite(value):
        return None
    rounded = float(f"{value:.13g}")
    return int(rounded) if rounded.is_integer() else rounded


def _show(result: dict[str, Any]) -> None:
    rows = [(video, ", ".join(at) or "(left out)") for video, at in result["placement"].items()]
    print_table(f"Placement by {result['strategy']}", ["video", "sites"], rows)
    status = result["status"]
    if status != "optimal" and result["gap"] is not None:
        status += f", at most {result['gap']:.2%} above the optimum"
    figures = {
        "status": status,
        "objective": result["objective"],
        "total delay, ms": result["total_delay"],
        **result["details"],
        "solve time, ms": f"{result['solve_ms']:.1f}",
    }
    width = max(map(len, figures))
    for name, value in figures.items():
        print(f"{name:<{width}}  {'infinite' if value is None else value}")
