"""An emulation over time: what each viewer saw, the radios' rates, handovers and events."""

from collections.abc import Sequence

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex

from hubcache.evaluation.report.data import Row
from hubcache.evaluation.report.plots import LINE_COLOURS, WIDE_INCHES, Plots, panel

VIEWERS_DRAWN = 40
LINKS_DRAWN = 8

_WAITS = {
    "start": ("#c9ced3", "Start-up"),
    "seek": ("#f0c36d", "Seek"),
    "stall": ("#d7301f", "Stall"),
    "missed": ("#5c1209", "Missed"),
}
_INK = "#1c242b"
_RUNGS_NAMED = 12


class Timelines:
    """Draws the `timeline` of each row on the same scales, so that they can be compared."""

    def __init__(self, rows: Sequence[Row], plots: Plots) -> None:
        self._plots = plots
        viewers = [viewer for row in rows for viewer in row["timeline"]["viewers"]]
        self._ladder = sorted({kbps for viewer in viewers for _, _, kbps in viewer["played"]})
        self._waits = {cause for viewer in viewers for _, _, cause in viewer["waits"]}
        spans = (span for viewer in viewers for span in (*viewer["played"], *viewer["waits"]))
        ends_s = [row["warmup_s"] + row["duration_s"] for row in rows]
        self._end_s = max(1, *ends_s, *(at_s + length_s for at_s, length_s, _ in spans))
        users = list(dict.fromkeys(viewer["user"] for viewer in viewers))
        count = min(len(users), VIEWERS_DRAWN)
        self.users = [users[index * len(users) // count] for index in range(count)]
        """An even sample of a large audience."""
        self.audience = len(users)

    def legend(self) -> list[tuple[str, str]]:
        step = -(-len(self._ladder) // _RUNGS_NAMED) or 1
        rungs = [(self._colour(kbps), f"{kbps:,.0f} kbit/s") for kbps in self._ladder[::step]]
        return rungs + [entry for cause, entry in _WAITS.items() if cause in self._waits]

    def _colour(self, kbps: float) -> str:
        rank = (self._ladder.index(kbps) + 1) / len(self._ladder)
        return to_hex(mpl.colormaps["Blues"](0.25 + 0.65 * rank))

    def draw(self, row: Row) -> str:
        links = _changing(row["timeline"]["links"])
        heights = [0.3 + 0.22 * len(self.users), *([1.5] if links else [])]
        with panel(sum(heights) + 0.7, WIDE_INCHES, heights) as (figure, top):
            self._viewers(top, row["timeline"])
            if links:
                self._rates(figure.axes[1], links, row["warmup_s"] + row["duration_s"])
            for axes in figure.axes:
                axes.set_xlim(0, self._end_s)
                if row["warmup_s"]:
                    axes.axvspan(0, row["warmup_s"], color="white", alpha=0.6, lw=0, zorder=3)
                for at_s, _ in _marks(row):
                    axes.axvline(at_s, color=_INK, linewidth=0.7, linestyle=":", zorder=4)
            self._name_marks(top, _marks(row))
            figure.axes[-1].xaxis.set_major_formatter("{x:g} s")
            return self._plots.svg(figure)

    def _viewers(self, axes: Axes, timeline: Row) -> None:
        """A lane for each, filled higher and darker as its bitrate rises."""
        lanes = {user: lane for lane, user in enumerate(self.users)}
        boxes, colours = [], []
        for viewer in (viewer for viewer in timeline["viewers"] if viewer["user"] in lanes):
            floor = lanes[viewer["user"]] + 0.4
            spans = [
                (at_s, length_s, 0.25 + 0.55 * kbps / (self._ladder[-1] or 1), self._colour(kbps))
                for at_s, length_s, kbps in viewer["played"]
            ]
            spans += [(at_s, s, 0.8, _WAITS[cause][0]) for at_s, s, cause in viewer["waits"]]
            for at_s, length_s, height, colour in spans:
                end_s, roof = at_s + length_s, floor - height
                boxes.append([(at_s, floor), (at_s, roof), (end_s, roof), (end_s, floor)])
                colours.append(colour)
        axes.add_collection(PolyCollection(boxes, facecolors=colours, linewidths=0))
        for move in (move for move in timeline["handovers"] if move["user"] in lanes):
            axes.annotate(
                f"▸{move['site'][:10]}",
                (move["at_s"], lanes[move["user"]]),
                bbox={"boxstyle": "square,pad=0.1", "fc": "white", "ec": _INK, "lw": 0.5},
                fontsize=7,
                va="center",
                zorder=5,
            ).set_in_layout(False)
        axes.set_yticks(range(len(lanes)), list(lanes))
        axes.set_ylim(max(len(lanes), 1) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0)

    def _rates(self, axes: Axes, links: Sequence[tuple[str, Row]], end_s: float) -> None:
        for (name, link), colour in zip(links, LINE_COLOURS, strict=False):
            times_s, rates = [*link["at_s"], max(end_s, link["at_s"][-1])], link["rate_mbps"]
            axes.step(times_s, [*rates, rates[-1]], where="post", color=colour, label=name)
        axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
        axes.set_ylabel("Link rate, Mbit/s")
        axes.grid(axis="y")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)

    def _name_marks(self, axes: Axes, marks: Sequence[tuple[float, str]]) -> None:
        """Each name goes on the lowest line with room for it. The Events table has them all."""
        free_from_s = [0.0] * 3
        for at_s, name in marks:
            width_s = self._end_s * (len(name) + 2) / 150
            left_s = min(at_s, self._end_s - width_s)
            line = next((n for n, free_s in enumerate(free_from_s) if free_s <= left_s), None)
            if line is not None:
                free_from_s[line] = left_s + width_s
                above = ("data", "axes fraction")
                offset = (0, 3 + 10 * line)
                axes.annotate(name, (left_s, 1), offset, above, "offset points", fontsize=8)


def _marks(row: Row) -> list[tuple[float, str]]:
    events = [(e["at_s"], f"{e['action']} {e['target']}"[:40]) for e in row.get("events", ())]
    return sorted([*events, *([(row["warmup_s"], "warm-up ends")] if row["warmup_s"] else [])])


def _changing(links: Sequence[Row]) -> list[tuple[str, Row]]:
    """Those that fell furthest, by name. Links that kept the same rates share a line."""
    alike: dict[tuple[float, ...], list[Row]] = {}
    for link in (link for link in links if link["rate_mbps"]):
        alike.setdefault((*link["at_s"], *link["rate_mbps"]), []).append(link)

    def depth(group: Sequence[Row]) -> float:
        rates = group[0]["rate_mbps"]
        return float(min(rates) / (max(rates) or 1))

    return [(_name(group), group[0]) for group in sorted(alike.values(), key=depth)[:LINKS_DRAWN]]


def _name(links: Sequence[Row]) -> str:
    arrows: dict[tuple[str, str], str] = {}
    for a, b in ((link["from"], link["to"]) for link in links):
        arrows |= {(b, a): "↔"} if (b, a) in arrows else {(a, b): "→"}
    names = [f"{a} {arrow} {b}" for (a, b), arrow in arrows.items()]
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more"
