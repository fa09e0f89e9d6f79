"""A picture of a cluster, or of a foreign network with what an import would keep of it."""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from hubcache._errors import InputError
from hubcache.topologies._arrangement import Positions, lay_out
from hubcache.topologies._cluster import Cluster, Link
from hubcache.topologies._importing._survey import (
    Edge,
    Node,
    Place,
    Survey,
    counted,
    positions_m,
    some,
)

_log = logging.getLogger(__name__)

_FORMATS = (".png", ".svg", ".pdf")
_SITE, _HUB, _LINK, _FADED, _INK = "#0072b2", "#d55e00", "#7f93a3", "#c3c8cd", "#1c242b"
_NO_ZONE = "#4d4d4d"
_ZONES = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5195", "#8c6d31", "#9aa83a",
          "#b2182b", "#2f4b4f")  # fmt: skip
_TIERS = {"macro": ("^", 2.8, "macro cell"), "small": ("o", 0.8, "small cell")}
_MOST_LABELS = 80
_STYLE: dict[Any, Any] = {"font.size": 9, "svg.hashsalt": "cluster", "text.parse_math": False}


@dataclass(frozen=True)
class Drawn:
    sites: int
    links: int
    to_scale: bool
    outliers: tuple[str, ...]
    unplaced: tuple[str, ...]
    illegible: tuple[str, ...] = ()
    """The names with a character that no installed font has."""


class _SwitchOnly(Node):
    """A site with no edge."""


class _Multipoint(Edge):
    """A link that shares a port with another."""


def survey_of(cluster: Cluster, source: str) -> Survey:
    nodes = (
        (Node if site.has_edge else _SwitchOnly)(
            site.name,
            place=Place(site.position.x_m, site.position.y_m, "metres") if site.position else None,
            tier=site.tier,
            zone=site.zone,
        )
        for site in cluster.sites
    )
    peers: dict[tuple[str, int | None], set[str]] = {}
    for link in cluster.links:
        peers.setdefault((link.source, link.from_port), set()).add(link.target)
        peers.setdefault((link.target, link.to_port), set()).add(link.source)

    def edge(link: Link) -> Edge:
        ends = (link.source, link.from_port), (link.target, link.to_port)
        kind = _Multipoint if any(end[1] and len(peers[end]) > 1 for end in ends) else Edge
        return kind(link.source, link.target, link.directed, link.delay_ms, link.rate_mbps)

    edges = map(edge, cluster.links)
    return Survey(source, "cluster", tuple(nodes), tuple(edges), ())


def draw(
    survey: Survey,
    hub: str,
    path: Path,
    *,
    left_out: Collection[str] = (),
    use_positions: bool = True,
    labels: bool | None = None,
) -> Drawn:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--output: {path}: the name must end in {', '.join(_FORMATS)}")
    names = [node.name for node in survey.nodes]
    positions = positions_m(survey.nodes) if use_positions else {}
    layout = lay_out(names, [(edge.source, edge.target) for edge in survey.edges], positions)
    labelled = len(names) <= _MOST_LABELS if labels is None else labels
    shown = names if labelled else [hub]
    texts = [*shown, *{node.zone: 0 for node in survey.nodes if node.zone}, _title(survey)]
    families, lacking = _fonts(texts)
    illegible = tuple(text for text in texts if lacking.intersection(text))
    if illegible:
        _log.warning(
            "No installed font can write %s, so boxes stand in. Install one, such as Noto Sans "
            "CJK, and delete the font list in %s.",
            some(illegible, 8),
            mpl.get_cachedir(),
        )
    with mpl.rc_context(_STYLE | {"font.family": families}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        picture = _Picture(survey, hub, layout, set(left_out))
        picture.links()
        picture.sites()
        picture.captions()
        picture.labels(shown)
        undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}.get(path.suffix.lower())
        picture.figure.savefig(path, bbox_inches="tight", pad_inches=0.25, metadata=undated)
    return Drawn(
        len(names), len(survey.edges), layout.to_scale, layout.outliers, layout.unplaced, illegible
    )


def _title(survey: Survey) -> str:
    return survey.source if survey.format == "topohub" else Path(survey.source).name


def _fonts(texts: Iterable[str]) -> tuple[list[str], set[str]]:
    """The families that between them write the texts, and the characters that none has."""

    def without(characters: set[str], file: str) -> set[str]:
        font = font_manager.get_font(file)
        return {character for character in characters if not font.get_char_index(ord(character))}

    families = ["DejaVu Sans"]
    wanted = set(filter(str.isprintable, "".join(texts)))
    lacking = without(wanted, font_manager.findfont(families[0]))
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        # "Last Resort" has a box for every character.
        plain = entry.style == "normal" and entry.weight in (400, 500)
        if lacking and plain and not entry.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):  # it has been removed, or is damaged
                if (left := without(lacking, entry.fname)) != lacking:
                    families.append(entry.name)
                    lacking = left
    return families, lacking


class _Picture:
    """Draws one cluster."""

    def __init__(self, survey: Survey, hub: str, layout: Positions, left_out: set[str]) -> None:
        self._survey, self._hub, self._layout, self._left_out = survey, hub, layout, left_out
        self._legend: dict[str, Line2D] = {}
        count = len(survey.nodes)
        self._area = float(np.clip(700 / math.sqrt(count), 12, 130))
        self._inches = float(np.clip(5 + 0.45 * math.sqrt(count), 6, 12))
        points = np.array(list(layout.points.values()))
        self._span = float(np.ptp(points, axis=0).max()) or 1.0
        extent = np.maximum(np.ptp(points, axis=0), 0.2 * self._span) + 0.12 * self._span
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        width, height = self._inches * extent / extent.max()
        self.figure = Figure(figsize=(width, height), dpi=140)
        self._axes: Axes = self.figure.add_axes((0, 0, 1, 1))
        self._axes.set_xlim(middle[0] - extent[0] / 2, middle[0] + extent[0] / 2)
        self._axes.set_ylim(middle[1] - extent[1] / 2, middle[1] + extent[1] / 2)
        self._axes.set_axis_off()

    def _key(self, label: str, **style: Any) -> None:
        style.setdefault("linestyle", "")
        style.setdefault("markersize", 7)
        self._legend.setdefault(label, Line2D([], [], **style))

    def links(self) -> None:
        edges, lines = self._survey.edges, self._lines()
        base = 1.5 if len(edges) <= 100 else 0.9 if len(edges) <= 500 else 0.55
        rates = sorted(edge.rate_mbps for edge in edges if edge.rate_mbps)
        usual = rates[len(rates) // 2] if rates else 1

        def width(rate_mbps: float | None) -> float:
            return base * float(np.clip(math.sqrt((rate_mbps or usual) / usual), 0.45, 2.6))

        self._axes.add_collection(
            LineCollection(
                lines,
                linestyles=["--" if isinstance(edge, _Multipoint) else "-" for edge in edges],
                colors=[_FADED if edge.source in self._left_out else _LINK for edge in edges],
                linewidths=[width(edge.rate_mbps) for edge in edges],
                alpha=0.9 if len(edges) <= 100 else 0.6,
                zorder=1,
            )
        )
        if rates and rates[0] < rates[-1]:
            for rate in (rates[0], rates[-1]):
                self._key(f"{rate:g} Mbit/s", color=_LINK, linestyle="-", linewidth=width(rate))
        ways = {(edge.source, edge.target) for edge in edges if edge.directed}
        for edge, line in zip(edges, lines, strict=True):
            if isinstance(edge, _Multipoint):
                self._key("point-to-multipoint", color=_LINK, linestyle="--")
            if edge.directed and (edge.target, edge.source) not in ways:
                start, end = line
                tail, tip = (tuple(start + share * (end - start)) for share in (0.55, 0.6))
                arrow = {"arrowstyle": "-|>", "color": _LINK, "shrinkA": 0, "shrinkB": 0}
                self._axes.annotate("", tip, tail, arrowprops=arrow, zorder=1)
                self._key("one way", color=_LINK, linestyle="-", marker=">")

    def _lines(self) -> list[Any]:
        """Each link's two ends. Parallel links lie side by side, and opposite ones on one line."""
        edges, points = self._survey.edges, self._layout.points
        taken: Counter[tuple[str, str]] = Counter()
        lanes = []
        for edge in edges:
            ways = [(edge.source, edge.target), (edge.target, edge.source)][: 2 - edge.directed]
            lanes.append(max(taken[way] for way in ways))
            for way in ways:
                taken[way] = lanes[-1] + 1
        lines = []
        for edge, lane in zip(edges, lanes, strict=True):
            a, b = sorted((edge.source, edge.target))
            east, north = np.subtract(points[b], points[a])
            across = np.array([-north, east]) / (math.hypot(east, north) or 1)
            shift = (lane - (max(taken[a, b], taken[b, a]) - 1) / 2) * 0.07 / self._inches
            lines.append([points[edge.source], points[edge.target]] + across * shift * self._span)
        return lines

    def sites(self) -> None:
        zones = list(dict.fromkeys(node.zone for node in self._survey.nodes if node.zone))
        colours = {zone: _ZONES[index % len(_ZONES)] for index, zone in enumerate(zones)}
        groups: dict[tuple[str, float, str, bool], list[str]] = {}
        self._key("hub", marker="*", color=_HUB, markersize=13)
        for node in self._survey.nodes:
            if node.name != self._hub:
                groups.setdefault(self._look(node, colours), []).append(node.name)
        for (marker, scale, colour, hollow), names in groups.items():
            east, north = np.transpose([self._layout.points[name] for name in names])
            self._axes.scatter(
                east,
                north,
                s=self._area * scale,
                marker=marker,
                facecolors="white" if hollow else colour,
                edgecolors=colour if hollow else "white",
                linewidths=1 if hollow else 0.6,
                zorder=2,
            )
        x, y = self._layout.points[self._hub]
        self._axes.scatter(
            x, y, 300 + 2 * self._area, _HUB, marker="*", edgecolors="white", zorder=4
        )
        if len(zones) <= len(_ZONES):
            for zone, colour in colours.items():
                label = zone if zone.lower().startswith("zone") else f"zone {zone}"
                self._key(label, marker="s", color=colour)

    def _look(self, node: Node, colours: dict[str, str]) -> tuple[str, float, str, bool]:
        """A site's marker, size, colour and whether it is hollow."""
        marker, scale, label = _TIERS.get(node.tier or "", ("o", 1.0, "site"))
        if isinstance(node, _SwitchOnly):
            marker, scale, label = "X", 1.2, "no edge"
        colour, plain = colours.get(node.zone or "", _SITE), _LINK if colours else _SITE
        if colours and not node.zone:
            colour = _NO_ZONE
            self._key("no zone", marker="s", color=colour)
        hollow = node.name in self._layout.unplaced
        self._key(label, marker=marker, color=plain)
        if node.name in self._left_out:
            colour = _FADED
            self._key("no path to the hub", marker="o", color=_FADED)
        if hollow:
            self._key("position unknown", marker="o", color=plain, markerfacecolor="white")
        if node.name in self._layout.outliers:
            marker, scale, hollow = "D", 1.1, True
            self._key("far off the map", marker="D", color=plain, markerfacecolor="white")
        return marker, scale, colour, hollow

    def captions(self) -> None:
        survey, axes = self._survey, self._axes
        facts = f"{counted(len(survey.nodes), 'site')} and {counted(len(survey.edges), 'link')}"
        if not self._layout.to_scale:
            facts += ", arranged by their links"
        title = _title(survey)
        above: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        axes.annotate(title, (0, 1), (0, 20), fontsize=13, weight="bold", color=_INK, **above)
        axes.annotate(facts, (0, 1), (0, 5), color="#5b6670", **above)
        order = sorted(
            self._legend, key=lambda label: label.endswith(("Mbit/s", "one way", "multipoint"))
        )
        axes.legend(
            [self._legend[label] for label in order],
            order,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            labelspacing=0.8,
        )
        if self._layout.to_scale and any(
            n.place and n.place.unit != "unknown" for n in survey.nodes
        ):
            self._scale_bar()

    def _scale_bar(self) -> None:
        power = 10 ** math.floor(math.log10(self._span / 5))
        length_m = max(step * power for step in (1, 2, 5) if step * power <= self._span / 5 * 1.001)
        left, bottom = self._axes.get_xlim()[0], self._axes.get_ylim()[0]
        bar: dict[str, Any] = {"color": _INK, "linewidth": 1, "marker": "|", "clip_on": False}
        self._axes.plot([left, left + length_m], [bottom, bottom], **bar)
        text = f"{length_m / 1000:g} km" if length_m >= 1000 else f"{length_m:g} m"
        middle = (left + length_m / 2, bottom)
        self._axes.annotate(
            text, middle, (0, -12), textcoords="offset points", ha="center", annotation_clip=False
        )

    def labels(self, names: list[str]) -> None:
        """Each name goes on the first side of its site that is free, or nowhere if none is."""
        points = self._layout.points
        radius = math.sqrt(self._area) / 2
        pixels = radius * self.figure.dpi / 72
        centres = self._axes.transData.transform([points[name] for name in names])
        taken = [
            Bbox.from_bounds(x - pixels, y - pixels, 2 * pixels, 2 * pixels) for x, y in centres
        ]
        sides = ((1, 0, "left", "center"), (0, 1, "center", "bottom"),
                 (-1, 0, "right", "center"), (0, -1, "center", "top"))  # fmt: skip
        for name in sorted(names, key=lambda name: name != self._hub):
            is_hub = name == self._hub
            gap = 12 if is_hub else radius + 3
            text = self._axes.annotate(
                name[:30],
                points[name],
                (0, 0),
                textcoords="offset points",
                fontsize=9 if is_hub or len(names) <= 25 else 7.5,
                weight="bold" if is_hub else "normal",
                color=_INK,
                path_effects=[withStroke(linewidth=2.5, foreground="white")],
                zorder=5,
            )
            for east, north, across, upright in sides:
                text.set(position=(east * gap, north * gap), ha=across, va=upright)
                box = text.get_window_extent()
                if is_hub or not box.count_overlaps(taken):
                    taken.append(box)
                    break
            else:
                text.remove()
