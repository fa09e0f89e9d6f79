"""Seeded clusters, complete with caches, rates, a backhaul and demand."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hubcache._documents import Document, Size
from hubcache.topologies import _layouts
from hubcache.topologies._cluster import Cluster, Delay
from hubcache.topologies._layouts import MAX_SITES, Layout, Node
from hubcache.topologies._requests import LEAST_IN_BYTES, zipf_requests

LAYOUTS: Mapping[str, Callable[..., Layout]] = {
    "mesh": _layouts.mesh,
    "disc": _layouts.disc,
    "zones": _layouts.zones,
    "hexagons": _layouts.hexagons,
    "tree": _layouts.tree,
    "ring": _layouts.ring,
    "chain": _layouts.chain,
}

# One video of the testbed's default catalogue. The default cache holds three, with their headers.
_VIDEO_BYTES = 800e3

_Count = Annotated[int, Field(ge=1, le=MAX_SITES)]
_RateOrNone = Annotated[float, Field(ge=0)]


class Shape(Document):
    """What only some layouts take. Each has its own defaults."""

    sites: _Count | None = None
    edge_probability: Annotated[float, Field(gt=0, le=1)] | None = None
    radius_m: Annotated[float, Field(ge=1, le=1e6)] | None = None
    density: Annotated[float, Field(gt=0, le=1e9)] | None = None
    grid: _Count | None = None
    small_cells: _Count | None = None
    macro_cells: _Count | None = None
    branching: _Count | None = None


class Recipe(Shape):
    """What a generated cluster is to be like."""

    layout: Literal["mesh", "disc", "zones", "hexagons", "tree", "ring", "chain"]
    seed: Annotated[int, Field(ge=0)] = 0
    cache: Size = 2.5e6
    hub_cache: Size | None = None
    macro_cache: Size | None = None
    unlimited_hub: bool = False
    delay_ms: Delay | None = None
    rate_mbps: _RateOrNone = 30
    backhaul: bool = True
    backhaul_delay_ms: Delay = 30
    backhaul_mbps: _RateOrNone = 20
    small_backhaul_mbps: _RateOrNone | None = None
    videos: Annotated[int, Field(ge=0, le=100_000)] = 20
    video_size: Annotated[Size, Field(gt=0)] | None = None
    users: Annotated[int, Field(ge=0, le=1_000_000)] = 100
    zipf: Annotated[float, Field(ge=0, le=10)] = 0.8

    @property
    def shape(self) -> dict[str, Any]:
        return self.model_dump(include=set(Shape.model_fields), exclude_none=True)

    @property
    def counts_videos(self) -> bool:
        return 0 < self.cache < LEAST_IN_BYTES

    @model_validator(mode="after")
    def _suits_the_layout(self) -> Self:
        takes = {name: inspect.signature(draw).parameters for name, draw in LAYOUTS.items()}
        users = {key: [name for name in LAYOUTS if key in takes[name]] for key in self.shape}
        if self.macro_cache is not None:
            users["macro_cache"] = ["zones", "hexagons"]
        if self.small_backhaul_mbps is not None:
            users["small_backhaul_mbps"] = ["hexagons"]
        for key, layouts in users.items():
            if self.layout not in layouts:
                raise ValueError(f"{key}: it is for {', '.join(layouts)}, not for {self.layout}")
        if self.layout == "disc" and self.sites and self.density:
            raise ValueError("density: it draws the number of sites, which is given too")
        if self.unlimited_hub and self.hub_cache is not None:
            raise ValueError("hub_cache: the hub is also said to be unlimited")
        return self


def generate(recipe: Recipe) -> Cluster:
    """The same recipe gives the same cluster. Demand draws apart from the layout."""
    layout = LAYOUTS[recipe.layout](recipe.seed, **recipe.shape)
    hub = layout.nodes[0]
    data: dict[str, Any] = {
        "hub": hub.name,
        "sites": [_site(recipe, node, node is hub) for node in layout.nodes],
        "links": [
            {
                "from": hop.source,
                "to": hop.target,
                "delay_ms": hop.delay_ms if recipe.delay_ms is None else recipe.delay_ms,
                "rate_mbps": recipe.rate_mbps or None,
                "directed": hop.directed or None,
            }
            for hop in layout.hops
        ],
        "backhaul": _backhaul(recipe, hub),
    }
    if recipe.videos:
        data |= _demand(recipe, layout.nodes)
    return Cluster.model_validate(data)


def _site(recipe: Recipe, node: Node, is_hub: bool) -> dict[str, Any]:
    cache = recipe.cache * node.room if math.isfinite(node.room) else math.inf
    if node.tier == "macro" and recipe.macro_cache is not None:
        cache = recipe.macro_cache
    if is_hub and recipe.hub_cache is not None:
        cache = recipe.hub_cache
    elif is_hub and (recipe.unlimited_hub or not recipe.backhaul):
        cache = math.inf
    site = {
        "name": node.name,
        "cache": round(cache, 0 if cache >= LEAST_IN_BYTES else 6) if cache < math.inf else None,
        "tier": node.tier,
        "zone": node.zone,
        "backhaul": _backhaul(recipe, node) if node.backhaul and not is_hub else None,
    }
    if node.point is None:
        return site
    x_m, y_m = (round(float(metres), 1) + 0.0 for metres in node.point)  # never -0.0
    return {**site, "position": {"x_m": x_m, "y_m": y_m}}


def _backhaul(recipe: Recipe, node: Node) -> dict[str, float | None] | None:
    if not recipe.backhaul:
        return None
    rate_mbps = recipe.backhaul_mbps
    if node.tier == "small":
        given = recipe.small_backhaul_mbps
        rate_mbps = rate_mbps / 4 if given is None else given
    return {"delay_ms": recipe.backhaul_delay_ms, "rate_mbps": rate_mbps or None}


def _demand(recipe: Recipe, nodes: Sequence[Node]) -> dict[str, Any]:
    """Users are at the small cells, where there are any."""
    homes = [node.name for node in nodes if node.tier == "small"] or [node.name for node in nodes]
    size = recipe.video_size or (1 if recipe.counts_videos else _VIDEO_BYTES)
    return zipf_requests(homes, recipe.videos, size, recipe.users, recipe.zipf, recipe.seed)
