"""The experiment file."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    create_model,
    model_validator,
)

from hubcache._documents import Document, LocalPath, Size, check_version
from hubcache.evaluation.traces.keys import TraceKeys
from hubcache.evaluation.traces.reader import TraceFormat
from hubcache.evaluation.traces.workload import Workload
from hubcache.placement._choice import StrategyChoices
from hubcache.topologies import Cluster, load_cluster

FORMAT_VERSION = 1

Kind = Literal["replay", "capacity", "solve", "testbed"]


class TraceFile(TraceKeys):
    """A trace, with what the flags of `hubcache replay` would say of it. A path alone will do."""

    path: LocalPath

    @classmethod
    def of(cls, path: Path, how: TraceFormat) -> Self:
        return cls.model_validate(
            dataclasses.asdict(how) | {"path": path, "columns": dict(how.columns)}
        )


if TYPE_CHECKING:
    from hubcache.emulation.scenario.scenario import Scenario

    Generated = Document
else:
    Scenario = Any  # so that an experiment with no scenario loads nothing of the testbed
    Generated = create_model(
        "Generated",
        __base__=Document,
        __doc__="Generated demand, as `hubcache trace generate` makes it.",
        **{
            field.name: (Size if field.name == "size" else field.type, field.default)
            for field in dataclasses.fields(Workload)
            if field.name not in ("sites", "seed")
        },
    )


def inlined(key: str, value: object, source: object) -> object:
    """What a file's name stands for under one of the experiment's keys. A scenario is checked."""
    folder = source.parent if isinstance(source, Path) else Path()
    if key == "trace":
        return {"path": value} if isinstance(value, str | Path) else value
    if key == "cluster" and isinstance(value, str | Path):
        return load_cluster(folder / str(value).strip())
    return _scenario(value, source, folder) if key == "scenario" and value is not None else value


def _scenario(value: object, source: object, folder: Path) -> object:
    from hubcache.emulation.scenario import scenario

    if isinstance(value, str | Path):
        name = str(value).strip()
        as_given = name in scenario.built_in_scenarios() or folder == Path()
        return scenario.load_scenario(name if as_given else folder / name)
    if isinstance(value, dict):
        value = {k: inlined(str(k).strip().lower(), v, source) for k, v in value.items()}
    return scenario.Scenario.model_validate(value, context=source)


def _inlining(kind: Any) -> BeforeValidator:
    def inline(value: object, info: ValidationInfo) -> object:
        return inlined(info.field_name or "", value, info.context)

    return BeforeValidator(inline, json_schema_input_type=kind | str)


def _counted(value: object) -> object:
    if isinstance(value, int | str) and str(value).strip().isdecimal():
        if int(value) > 10_000:
            raise ValueError("a number here counts the seeds, up to 10,000; to name one, write [N]")
        return range(1, int(value) + 1)
    return value


class Experiment(Document):
    """What `hubcache experiment` runs."""

    version: Annotated[int, AfterValidator(lambda v: check_version(v, FORMAT_VERSION))] = 1
    description: str = ""
    run: Kind | None = None
    """Default: `testbed` for a scenario, and otherwise `replay`."""
    cluster: Annotated[Cluster | None, _inlining(Cluster)] = None
    trace: Annotated[TraceFile | None, _inlining(TraceFile)] = None
    workload: Generated | None = None
    scenario: Annotated[Scenario | None, _inlining(Scenario)] = None
    """It stands for a cluster and its demand."""
    strategies: StrategyChoices = ()
    options: dict[str, Any] = Field(default_factory=dict)
    """Each goes to every strategy that has it, or as `LABEL.KEY` to one."""
    cache: str | None = None
    """A size for every site, or a percentage of the catalogue."""
    hub_cache: str | None = None
    replan_s: Annotated[float, Field(ge=0)] | None = None
    seeds: Annotated[
        tuple[Annotated[int, Field(ge=0)], ...],
        Field(min_length=1),
        BeforeValidator(_counted, json_schema_input_type=tuple[int, ...] | int),
    ] = (1,)
    """How many, or a list of them."""
    grid: dict[str, Any] = Field(default_factory=dict)
    """The path of any key above, with a list of its values. Every combination is run."""

    @property
    def kind(self) -> Kind:
        return self.run or ("testbed" if self.scenario else "replay")

    @model_validator(mode="after")
    def _has_one_demand(self) -> Self:
        given = [key for key in ("trace", "workload", "scenario") if getattr(self, key)]
        if self.scenario and self.cluster:
            raise ValueError("cluster: a scenario has its own; name one or the other")
        if not (self.scenario or self.cluster):
            raise ValueError("it needs a `cluster` or a `scenario`")
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each give the demand; keep one")
        if not given and not (self.kind == "solve" and self.cluster and self.cluster.requests):
            raise ValueError(
                "it needs demand: a `trace`, or a `workload` such as {requests: 50000}"
            )
        if self.kind == "testbed" and not self.scenario:
            raise ValueError("run: the testbed needs a `scenario`")
        if self.scenario and not self.scenario.players:
            raise ValueError("scenario.players: there are none, so there is nothing to run")
        return self
