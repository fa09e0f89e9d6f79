"""What the `reproduce` commands share: one plot style, figures with their data, and claims."""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hubcache._errors import InputError

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
PAPER_MARKS: dict[str, Any] = {"color": "black", "marker": "*", "markersize": 11, "linestyle": ""}
"""How a value that the paper states is drawn: `axes.plot(x, y, label="paper", **PAPER_MARKS)`."""

_PANEL_INCHES = (4.2, 3.3)
_STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "font.size": 9,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "lines.markersize": 4,
    "savefig.dpi": 130,
}

Row = Mapping[str, object]


@dataclass(frozen=True)
class Claim:
    """One statement of a paper beside what we get."""

    claim: str
    paper: str
    ours: str
    reproduced: bool | None
    """Computed from `value` by a stated rule. None where the paper gives nothing to compare."""
    value: float | None = None
    """Our figure as a number, for scripts."""
    note: str = ""


@dataclass
class Reproduction:
    """Collects one paper's figures, tables and claims, and writes the files into `directory`."""

    paper: str
    directory: Path
    claims: list[Claim] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{self.directory}: a file is in the way; name a directory") from None

    def table(self, name: str, rows: Sequence[Row]) -> None:
        """Write NAME.csv. A row may leave columns out."""
        path = self.directory / f"{name}.csv"
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writeheader()
            writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
        self.files.append(path)

    @contextmanager
    def figure(
        self, name: str, title: str, rows: Sequence[Row], panels: int = 1, across: int = 3
    ) -> Iterator[list[Axes]]:
        """Yield the panels to draw on, then write NAME.png, and `rows` as NAME.csv.

        A panel with labelled lines gets a legend, unless it has one.
        """
        across = min(across, panels)
        down = math.ceil(panels / across)
        width, height = _PANEL_INCHES
        with mpl.rc_context(_STYLE):
            size = (max(width * across, 6.0), height * down + 0.4)
            figure = Figure(figsize=size, layout="constrained")
            figure.suptitle(title, fontweight="bold", wrap=True)
            axes = [figure.add_subplot(down, across, index + 1) for index in range(panels)]
            yield axes
            for panel in axes:
                if panel.get_legend() is None and panel.get_legend_handles_labels()[0]:
                    panel.legend()
            path = self.directory / f"{name}.png"
            figure.savefig(path)
        self.files.append(path)
        self.table(name, rows)

    def finish(self) -> dict[str, Any]:
        """Write claims.csv, and return everything as plain data for `print_reproduction`."""
        claims = [{key: _cell(value) for key, value in asdict(c).items()} for c in self.claims]
        self.table("claims", claims)
        return {"paper": self.paper, "claims": claims, "files": [str(p) for p in self.files]}


def _cell(value: object) -> object:
    """A value that CSV and JSON can hold."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return float(f"{value:.10g}") if math.isfinite(value) else None
    return value
