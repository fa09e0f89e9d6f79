"""The scenario file: a cluster, its videos and viewers, the strategies to compare, and faults."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hubcache._documents import Document, check_version, read_document, suggestion, validate
from hubcache._errors import InputError
from hubcache.emulation.scenario.access import check_keys
from hubcache.emulation.scenario.catalogue import Catalogue
from hubcache.emulation.scenario.players import Players, Seconds
from hubcache.emulation.scenario.weather import Weather
from hubcache.placement._choice import StrategyChoice, StrategyChoices
from hubcache.topologies import Cluster, load_cluster

FORMAT_VERSION = 1

_BUILT_IN = Path(__file__).with_name("scenarios")

Action = Literal[
    "fail-link",
    "silence-link",
    "fade-link",
    "handover",
    "kill-edge",
    "restart-switch",
    "kill-controller",
]

# The keys that each action needs, and those that it may have.
_EVENT_KEYS: dict[Action, tuple[set[str], set[str]]] = {
    "fail-link": ({"link"}, {"for_s"}),
    "silence-link": ({"link"}, {"for_s"}),
    "fade-link": ({"link"}, {"for_s", "rate_mbps"}),
    "handover": ({"user", "site"}, set()),
    "kill-edge": ({"site"}, {"for_s"}),
    "restart-switch": ({"site"}, {"for_s"}),
    "kill-controller": (set(), {"for_s"}),
}


class Event(Document):
    """Something that happens during playback."""

    at_s: Seconds
    action: Action
    link: Annotated[tuple[str, ...], Field(min_length=2, max_length=2)] | None = None
    """The sites at its two ends."""
    site: str | None = None
    user: str | None = None
    rate_mbps: Annotated[float, Field(gt=0)] | None = None
    """The rate of a faded link. Default: a tenth of the configured one."""
    for_s: Seconds | None = None
    """It is undone after this long. Default: never, but a restarted switch comes back at once."""

    @property
    def target(self) -> str:
        if self.link:
            return "-".join(self.link)
        return f"{self.user} to {self.site}" if self.user else self.site or ""

    @property
    def subject(self) -> object:
        """Equal for events that act on the same thing."""
        return frozenset(self.link) if self.link else (self.action, self.user or self.site)

    @property
    def ends_s(self) -> float:
        """When the fault is undone."""
        if self.for_s is None and self.action not in ("handover", "restart-switch"):
            return float("inf")
        return self.at_s + (self.for_s or 0)

    @model_validator(mode="after")
    def _fits_action(self) -> Self:
        given = self.model_fields_set - {"at_s", "action"}
        check_keys(self.action, given, *_EVENT_KEYS[self.action])
        return self


def _listed(value: object) -> object:
    return [value] if isinstance(value, dict | str) else value


class Scenario(Document):
    """What `hubcache emulate` runs."""

    version: Annotated[int, AfterValidator(lambda v: check_version(v, FORMAT_VERSION))] = 1
    description: str = ""
    cluster: Annotated[Cluster, BeforeValidator(lambda v: v, json_schema_input_type=Cluster | str)]
    """A cluster, or the path of a cluster file from this file's directory."""
    catalogue: Catalogue = Field(default_factory=Catalogue)
    players: Annotated[
        tuple[Players, ...],
        BeforeValidator(_listed, json_schema_input_type=tuple[Players, ...] | Players),
    ] = ()
    strategies: StrategyChoices = ()
    """Each gets a run of its own, from cold caches. Default: the cluster's own strategy."""
    events: tuple[Event, ...] = ()
    radios: Weather = Field(default_factory=Weather)
    seed: int = 1
    warmup_s: Seconds = 0
    """What happens in this first part of a run is left out of its figures."""
    congestion_control: Annotated[str, Field(pattern=r"^\w{1,15}$")] | None = None
    """TCP's algorithm in every host, such as cubic or bbr. Default: the machine's."""
    https: bool = False
    """Players and edges speak TLS, under authorities that the testbed makes for each run."""
    control: Literal["management", "in-band"] = "management"
    """Switches and edges reach the controller by a separate network, or over the radio links."""

    @property
    def user_names(self) -> list[str]:
        return [f"u{n}" for n in range(1, sum(group.count for group in self.players) + 1)]

    @property
    def placed_users(self) -> list[str]:
        """Those whose position sets their cell."""
        groups = [group for group in self.players for _ in range(group.count)]
        return [user for user, group in zip(self.user_names, groups, strict=True) if group.placed]

    @property
    def strategy_names(self) -> list[str]:
        """Their labels."""
        return [choice.label for choice in self.strategies] or [self.cluster.controller.strategy]

    def choice(self, strategy: str) -> StrategyChoice:
        """The listed one with that label, or else what `--strategy` would mean by it."""
        listed = {choice.label: choice for choice in self.strategies}
        if strategy in listed:
            return listed[strategy]
        given = validate(StrategyChoice, strategy, "--strategy")
        return listed.get(given.name, given).model_copy(update={"label": given.label})

    def options_of(self, strategy: str) -> dict[str, Any]:
        """The options under `strategies`, on top of the cluster's own for that strategy."""
        settings, choice = self.cluster.controller, self.choice(strategy)
        return (settings.options if settings.strategy == choice.name else {}) | choice.options

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sites = [site.name for site in self.cluster.sites]
        for index, group in enumerate(self.players):
            group.check(f"players[{index}]", sites, self.catalogue)
            group.check_access(f"players[{index}]", self.cluster)
        self.radios.rates_mbps(self.cluster)
        if self.radios.cell_capacity_mbps and not any(group.shaped for group in self.players):
            raise ValueError(
                "radios.cell_capacity_mbps: it limits viewers with links of their own; "
                "give a group of players an `access_trace` or an `access_model`"
            )
        if len(self.user_names) > self.cluster.addressing.user_prefix.num_addresses - 2:
            raise ValueError("players: there are more than cluster.addressing.user_prefix holds")
        for index, name in enumerate(self.strategy_names):
            if name in self.strategy_names[:index]:
                raise ValueError(
                    f"strategies[{index}]: {name!r} is listed twice; give one a `label`"
                )
        for index, cache in enumerate(site.cache for site in self.cluster.sites):
            if cache and cache < self.catalogue.segment_bytes:
                raise ValueError(
                    f"cluster.sites[{index}].cache: {cache:g} bytes cannot hold one segment; "
                    'give a size such as "20 MB", or 0 for no cache'
                )
        for index in range(len(self.events)):
            self._check_event(index, sites)
        return self

    def _check_event(self, index: int, sites: list[str]) -> None:
        event, field = self.events[index], f"events[{index}]"
        if event.site is not None:
            _require(f"{field}.site", event.site, sites, "site")
            if event.action == "kill-edge" and not self.cluster.site(event.site).has_edge:
                raise ValueError(f"{field}.site: {event.site!r} has no edge to kill")
        if event.user is not None:
            _require(f"{field}.user", event.user, self.user_names, "user")
            if event.user in self.placed_users:
                raise ValueError(f"{field}.user: {event.user} has a position, which sets its cell")
        if event.link:
            for site in event.link:
                _require(f"{field}.link", site, sites, "site")
            links = [k for k in self.cluster.links if {k.source, k.target} == set(event.link)]
            if not links:
                raise ValueError(f"{field}.link: no link joins {' and '.join(event.link)}")
            rated = event.rate_mbps or all(link.rate_mbps for link in links)
            if event.action == "fade-link" and not rated:
                raise ValueError(f"{field}: the link has no rate to fade from; give `rate_mbps`")
        for other_index, other in enumerate(self.events[:index]):
            overlap = event.at_s < other.ends_s and other.at_s < event.ends_s
            if overlap and event.subject == other.subject:
                raise ValueError(
                    f"{field}: it overlaps events[{other_index}], which acts on the same thing; "
                    "end the earlier one first with `for_s`"
                )


def _require(field: str, name: str, known: list[str], kind: str) -> None:
    if name not in known:
        raise ValueError(f"{field}: unknown {kind} {name!r}{suggestion(name, known)}")


def built_in_scenarios() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.yaml"))


def scenario_path(name: str | os.PathLike[str]) -> Path:
    """The built-in scenario of that name, or else the file. `./demo` is always a file."""
    path, known = Path(name), built_in_scenarios()
    if name in known:
        return _BUILT_IN / f"{name}.yaml"
    if not (path.is_file() or path.suffix or os.sep in str(name)):
        raise InputError(
            f"{name}: there is no such file, and the built-in scenarios are {', '.join(known)}"
        )
    return path


def load_scenario(name: str | os.PathLike[str]) -> Scenario:
    """Read a scenario file or a built-in scenario. Raises InputError."""
    path = scenario_path(name)
    return scenario_of(read_document(path), path)


def scenario_of(data: object, source: Path | str) -> Scenario:
    """Paths start beside `source` if it is a file, and otherwise in the current directory."""
    path = Path(source)
    if isinstance(data, dict):
        keys = {str(key).strip().lower(): key for key in data}
        if "hub" in keys and "cluster" not in keys:
            raise InputError(
                f"{path}: this is a cluster file; a scenario names one, as in "
                f"`{{cluster: {path.name}, players: {{count: 12}}}}`"
            )
        if isinstance(cluster := data.get(keys.get("cluster")), str | Path):
            data[keys["cluster"]] = load_cluster(path.parent / str(cluster).strip())
    return validate(Scenario, data, path)
