"""The two ways to start an experiment from Python."""

import json
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hubcache._documents import read_document
from hubcache._errors import InputError
from hubcache.experiments._grid import points
from hubcache.experiments._output import write_results
from hubcache.experiments._plan import plan
from hubcache.experiments._results import Results
from hubcache.experiments._runner import Runner
from hubcache.placement import Strategy
from hubcache.placement._registry import name_of_class
from hubcache.topologies import Cluster

_Path = str | os.PathLike[str]


def run(
    experiment: _Path | Mapping[str, Any],
    output: _Path | None = None,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Results:
    """Run an experiment file, or the same keys in a dict. Raises InputError before any run.

    With `output`, each run is saved there as it ends and is not done again, and the tables, the
    report and the figures are written. A run that fails is listed in `Results.failures`. With
    `jobs` above 1, a script needs the usual `if __name__ == "__main__":`.
    """
    return run_with(experiment, _runner(output, jobs, scheduler, stop_at_failure=False))


def replay(
    cluster: Cluster | _Path,
    trace: _Path | None = None,
    strategies: Iterable[str | type[Strategy] | Mapping[str, Any]] = (),
    *,
    jobs: int = 1,
    **keys: Any,
) -> Results:
    """Replay a trace, or a `workload`. `keys` are any others of an experiment file.

    A strategy that fails raises HubcacheError, with its traceback.
    """
    given = {"cluster": cluster, "trace": trace, "strategies": list(strategies), "run": "replay"}
    return run_with(given | keys, _runner(None, jobs, None, stop_at_failure=True))


def run_with(experiment: _Path | Mapping[str, Any], runner: Runner) -> Results:
    source = "experiment" if isinstance(experiment, Mapping) else _file_of(experiment)
    data = read_document(source) if isinstance(source, Path) else _with_classes_named(experiment)
    found = points(data, source)
    results = runner.run(plan(found, source, runner.say))
    results.record["experiment"] = json.loads(json.dumps(data, default=_as_json))
    if runner.output:
        title = found[0].experiment.description or f"Experiment {getattr(source, 'name', '')}"
        write_results(runner.output, results, title.strip())
    return results


def _file_of(name: _Path) -> Path:
    built_in = Path(__file__).with_name("built_in") / f"{name}.yaml"
    return built_in if Path(name).name == str(name) and built_in.is_file() else Path(name)


def _runner(
    output: _Path | None, jobs: int, scheduler: str | None, stop_at_failure: bool
) -> Runner:
    if jobs < 1:
        raise InputError(f"jobs: should be 1 or more, got {jobs}")
    folder, processes = None if output is None else Path(output), jobs if jobs > 1 else None
    return Runner(
        folder, processes, scheduler, stop_at_failure, lambda text: print(text, file=sys.stderr)
    )


def _with_classes_named(value: Any, key: str = "") -> Any:
    if isinstance(value, type) and issubclass(value, Strategy):
        name = name_of_class(value)
        return name if key == "name" else {"name": name, "label": value.__name__}
    if isinstance(value, Mapping):
        named = value.get("name")
        label = {"label": named.__name__} if isinstance(named, type) else {}
        return label | {k: _with_classes_named(inner, k) for k, inner in value.items()}
    return (
        [_with_classes_named(inner) for inner in value]
        if isinstance(value, list | tuple)
        else value
    )


def _as_json(value: Any) -> Any:
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json", exclude_unset=True)
    return list(value) if isinstance(value, range) else getattr(value, "tolist", value.__str__)()
