"""One HTML page, with nothing outside it, for the results of a replay sweep or an emulation."""

import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from html import escape
from pathlib import Path
from typing import Any

from hubcache import __version__
from hubcache.evaluation.report.data import (
    BOUND,
    SOURCES,
    VIEWING,
    Estimate,
    Metric,
    Point,
    Results,
    Row,
)
from hubcache.evaluation.report.links import WAYS_DRAWN, draw_loads, link_loads
from hubcache.evaluation.report.plots import SOURCE_COLOURS, Plots
from hubcache.evaluation.report.timelines import LINKS_DRAWN, Timelines

_POINTS_DRAWN = 12
_BASELINES = ("lru-nearest", "lru", "none")
# The factor, the decimals and the unit of the changes that are differences.
_CHANGES = {"score": (1, 3, ""), "ratio": (100, 2, " points")}
_EVENT_COLUMNS = {
    "at_s": "At, s",
    "action": "Event",
    "target": "Target",
    "recovery_s": "Recovery, s",
    "retries": "Retries",
    "stalls": "Stalls",
    "slowest_fetch_ms": "Slowest fetch, ms",
}


def write_report(
    path: Path,
    rows: Sequence[Row],
    *,
    title: str,
    notes: Sequence[str] = (),
    about: Mapping[str, object] | None = None,
    grid: Sequence[str] = ("cache",),
) -> None:
    """Write the report of `rows`: one for each strategy, point of the grid and seed.

    A row holds `strategy`, any of the keys of `grid`, `cache_size`, `seed`, `events`, `links`,
    `viewers` and `timeline`, and the figures that it has of those in `data`. `about` says what the
    run was made of.
    """
    results = Results(rows, grid)
    plots = Plots(results)
    sections = [
        f"<h1>{escape(title)}</h1><p>{_scope(results)}</p>",
        _comparison(results, plots),
        _notes(notes),
        _timelines(rows, plots),
        _plots(results, plots),
        _links(rows, results, plots),
        _sources(results, plots),
        _events(rows),
        _viewers(rows, results),
        _all_figures(results),
        _provenance(results, about or {}),
    ]
    style = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
        f"<title>{escape(title)}</title>\n<style>\n{style}</style></head>\n<body><main>\n"
        + "\n".join(filter(None, sections))
        + "\n</main></body></html>\n"
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def write_emulation_report(path: Path, result: Mapping[str, Any]) -> None:
    """The same report for the result of `hubcache emulate`."""
    rows, notes = [], []
    about = {"Scenario": result["scenario"]}
    for strategy, run in result["runs"].items():
        rows.append({"strategy": strategy, **emulation_row(run)})
        about |= {
            key.replace("_", " ").capitalize(): value for key, value in run["platform"].items()
        }
        if run.get("warmup_s"):
            about["Warm-up"] = f"The first {run['warmup_s']:g} s are left out of the figures"
        notes += [f"{strategy}: {note}" for note in emulation_notes(run)]
    write_report(path, rows, title=f"Emulation of {result['scenario']}", notes=notes, about=about)


def emulation_row(run: Mapping[str, Any]) -> dict[str, Any]:
    """A run on packets, with its sources under the names that replay gives them."""
    names = ("local", "peer", "hub", "origin")
    return {**run} | {s.key: run["sources"].get(n, 0) for s, n in zip(SOURCES, names, strict=True)}


def emulation_notes(run: Mapping[str, Any]) -> Iterator[str]:
    if run["failed"] or run["corrupt"]:
        yield f"{run['failed']} segments failed, {run['corrupt']} corrupt."
    if blank := run.get("views_without_picture"):
        yield f"{blank} of the views never got a picture."
    yield from (f"{count} of the fetches met: {error}." for error, count in run["errors"].items())
    if run["cpu"]["bottleneck"]:
        yield (
            f"the CPU was saturated for {run['cpu']['saturated_share']:.0%} of the "
            "run, so fetch times reflect the machine as well as the links."
        )


def _scope(results: Results) -> str:
    count = len(results.contenders)
    scope = f"{count} {'strategy' if count == 1 else 'strategies'}"
    if len(results.points) > 1:
        scope += (
            f" at {len(results.points)} {'cache sizes' if results.grid == ['cache'] else 'points'}"
        )
    if len(results.seeds) == 1:
        return f"{scope}, run once each, so there are no confidence intervals."
    return (
        f"{scope}. Figures are means over {len(results.seeds)} seeds; ± and the whiskers give the "
        "95% confidence interval of the mean, by Student's t."
    )


def _comparison(results: Results, plots: Plots) -> str:
    contenders = results.contenders
    viewing = [metric for metric in results.headlines if metric in VIEWING]
    delivery = [metric for metric in results.headlines if metric not in VIEWING]
    more = [m.label.lower() for m in results.headlines if m.more_is_better and m not in VIEWING]
    more = ["the score and the bitrate"] * bool(viewing) + more[:1]
    text = f"Less is better, but for {' and '.join(more)}." if more else "Less is better."
    # An emulation, or a capacity, has the baseline of its table in the terminal.
    preferred = ("lru",) if more else _BASELINES
    baseline = next((s for s in (*preferred, *contenders) if s in contenders), BOUND)
    text += " Traffic includes cache fills."
    if not results.in_bytes:
        text += " It is counted in the trace's own unit of size."
    if len(contenders) > 1:
        text += f" The best figure is shaded, and changes are from {escape(baseline)}"
        text += (
            ", seed by seed. They are grey where their interval includes zero."
            if (len(results.seeds) > 1)
            else "."
        )
    if any(results.blank_views(s, point) for s in contenders for point in results.points):
        text += " A strategy that left more views without a picture is credited with no gain."
    if BOUND in results.strategies:
        text += f" {BOUND} knows the future and pools all storage: it is a bound, not a strategy."
    parts = [f'<h2>Comparison</h2><p>{text}</p><div class="even">']
    for point in results.points:
        if title := results.title(point):
            parts.append(f"<h3>{escape(title)}</h3>")
        found = ([m for m in metrics if results.has([point], m)] for metrics in (viewing, delivery))
        for metrics in filter(None, found):
            rows = [
                [
                    _swatch(plots.colour(strategy), strategy),
                    *(_compared(results, strategy, baseline, point, m) for m in metrics),
                ]
                for strategy in results.strategies
            ]
            parts.append(_table(["Strategy", *(metric.label for metric in metrics)], rows))
    return "".join(parts) + "</div>"


def _compared(results: Results, strategy: str, baseline: str, point: Point, metric: Metric) -> str:
    estimate = results.estimate(strategy, point, metric)
    text = _figure(results, estimate, metric)
    # Serving fewer viewers saves traffic and leaves the rest more, which is no gain.
    blank = {name: results.blank_views(name, point) for name in results.strategies}
    if strategy != baseline and (change := results.change(strategy, baseline, point, metric)):
        clear = abs(change.mean) > max(change.margin or 0, 0.0005)
        gained = (change.mean > 0) == metric.more_is_better
        clear &= not gained or blank[strategy] <= blank[baseline]
        verdict = ("better" if gained else "worse") if clear else "level"
        scale, decimals, unit = _CHANGES.get(metric.unit, (100, 1, "%"))
        amount = f"{scale * change.mean:+z.{decimals}f}{unit}".replace("-", "−")
        margin = f" ± {scale * change.margin:.{decimals}f}{unit}" if change.margin else ""
        text += f'<small class="change {verdict}">{amount}{margin}</small>'
    # Figures that are written alike share the shading.
    fit = [name for name in results.contenders if blank[name] == min(blank.values())]
    means = [e.mean for s in fit if (e := results.estimate(s, point, metric))]
    written = [results.write(mean, metric) for mean in sorted(means, reverse=metric.more_is_better)]
    contested = strategy in fit and len(set(written)) > 1
    best = estimate and contested and results.write(estimate.mean, metric) == written[0]
    return f'<td class="best">{text}</td>' if best else f"<td>{text}</td>"


def _figure(results: Results, estimate: Estimate | None, metric: Metric) -> str:
    if estimate is None:
        return "–"
    margin = (
        f" <small>± {results.write(estimate.margin, metric)}</small>" if estimate.margin else ""
    )
    return results.write(estimate.mean, metric) + margin


def _plots(results: Results, plots: Plots) -> str:
    figures = _figures(
        (escape(": ".join(filter(None, (title, metric.label)))), plots.metric(points, metric))
        for title, points in results.panels.items()
        for metric in results.headlines
        if results.has(points, metric)
    )
    viewed = any(metric in VIEWING for metric in results.headlines)
    heading = f"{'Viewing, delay' if viewed else 'Delay'} and traffic"
    if len(results.points) == len(results.panels):
        return f"<h2>{heading}</h2>{figures}"
    legend = _legend((plots.colour(strategy), strategy) for strategy in results.strategies)
    along = "cache size" if results.grid[0] == "cache" else escape(results.grid[0])
    return f"<h2>{heading} by {along}</h2>{legend}{figures}"


def _timelines(rows: Sequence[Row], plots: Plots) -> str:
    if not (rows := [row for row in rows if row.get("timeline")]):
        return ""
    timelines = Timelines(rows, plots)
    text = "Each viewer has a lane, which is taller and darker at a higher bitrate."
    if len(timelines.users) < timelines.audience:
        text += f" These are {len(timelines.users)} of {timelines.audience}, evenly chosen."
    if any(row["timeline"]["handovers"] for row in rows):
        text += " A tag begins at a handover, and names the new site."
    if any(row["timeline"]["links"] for row in rows):
        text += f" Below them are up to {LINKS_DRAWN} link rates, those that fell furthest."
    figures = _figures(((escape(row["strategy"]), timelines.draw(row)) for row in rows), "wide")
    return f"<h2>Timelines</h2><p>{text}</p>{_legend(timelines.legend())}{figures}"


def _links(rows: Sequence[Row], results: Results, plots: Plots) -> str:
    at = {
        p: [row for row in rows if results.point(row) == p] for p in results.points[:_POINTS_DRAWN]
    }
    found = {point: loads for point in at if (loads := link_loads(at[point]))}
    if not found:
        return ""
    first = next(iter(found.values()))
    text = "Traffic in each direction of a radio link, with fills, the busiest first."
    if len(first) > WAYS_DRAWN:
        text += f" These are {WAYS_DRAWN} of {len(first)} directions."
    text += _first_points(results)
    legend = _legend((plots.colour(strategy), strategy) for strategy in next(iter(first.values())))
    swept = len(results.points) > 1
    figures = (
        (escape(results.title(point)) if swept else "", draw_loads(loads, plots, results.in_bytes))
        for point, loads in found.items()
    )
    return f"<h2>Load on each link</h2><p>{text}</p>{legend}{_figures(figures, 'wide')}"


def _viewers(rows: Sequence[Row], results: Results) -> str:
    metrics = [m for m in results.metrics if m in VIEWING or m.key == "stalls"]
    parts = []
    for row in (row for row in rows if row.get("viewers")):
        cells = [
            [escape(viewer["user"])]
            + [f"<td>{_figure(results, Estimate.of([viewer[m.key]]), m)}</td>" for m in metrics]
            for viewer in row["viewers"]
        ]
        table = _table(["Viewer", *(metric.label for metric in metrics)], cells)
        parts.append(f"<details><summary>{escape(row['strategy'])}</summary>{table}</details>")
    text = (
        "The QoE score is the linear one of Yin and others (2015), in Mbit/s for each segment: its "
        "bitrate, less the change from the last one's, less the top bitrate for each second of "
        "waiting. A missed segment counts as a wait of its own length."
    )
    return f"<h2>Each viewer</h2><p>{text}</p>{''.join(parts)}" if parts else ""


def _sources(results: Results, plots: Plots) -> str:
    if not results.has_sources:
        return ""
    legend = _legend(zip(SOURCE_COLOURS, (source.label for source in SOURCES), strict=True))
    figures = _figures(
        (
            escape(results.title(point)) if len(results.points) > 1 else "Share of requests",
            plots.sources(point),
        )
        for point in results.points[:_POINTS_DRAWN]
        if results.has([point], SOURCES[0])
    )
    return (
        f"<h2>Where requests were served from</h2><p>{_first_points(results)}</p>{legend}{figures}"
    )


def _events(rows: Sequence[Row]) -> str:
    cells = [
        [escape(row["strategy"])]
        + [f"<td>{'–' if event[k] is None else escape(str(event[k]))}</td>" for k in _EVENT_COLUMNS]
        for row in rows
        for event in row.get("events", ())
    ]
    table = _table(["Strategy", *_EVENT_COLUMNS.values()], cells)
    return f"<h2>Events</h2>{table}" if cells else ""


def _all_figures(results: Results) -> str:
    metrics = [*results.metrics, *(SOURCES if results.has_sources else ())]
    parts = ["<h2>All figures</h2>"]
    for point in results.points:
        rows = [
            [f"Served from: {m.label.lower()}" if m in SOURCES else m.label]
            + [
                f"<td>{_figure(results, results.estimate(strategy, point, m), m)}</td>"
                for strategy in results.strategies
            ]
            for m in metrics
        ]
        table = _table(["Figure", *results.strategies], rows)
        folded = f"<details><summary>{escape(results.title(point))}</summary>{table}</details>"
        parts.append(folded if len(results.points) > 1 else table)
    return "".join(parts)


def _notes(notes: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return f"<h2>Notes</h2><ul>{items}</ul>" if notes else ""


def _provenance(results: Results, about: Mapping[str, object]) -> str:
    seeds = ", ".join(str(seed) for seed in results.seeds if seed is not None)
    program = Path(sys.argv[0]).name.replace("__main__.py", "hubcache")
    facts = {
        "Command": shlex.join([program, *sys.argv[1:]]),
        **about,
        **({"Seeds": seeds} if seeds else {}),
        "Version": f"hubcache {__version__}",
        "Written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    }
    items = "".join(f"<dt>{escape(k)}</dt><dd>{escape(str(v))}</dd>" for k, v in facts.items())
    return f"<h2>How this was produced</h2><dl>{items}</dl>"


def _first_points(results: Results) -> str:
    count = len(results.points)
    return (
        f" The first {_POINTS_DRAWN} of {count} points are drawn." if count > _POINTS_DRAWN else ""
    )


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """`columns` are text. A row is its heading as HTML, and then whole cells."""
    head = "".join(f'<th scope="col">{escape(column)}</th>' for column in columns)
    body = "\n".join(f'<tr><th scope="row">{row[0]}</th>{"".join(row[1:])}</tr>' for row in rows)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _figures(figures: Iterable[tuple[str, str]], layout: str = "plots") -> str:
    items = (
        f"<figure><figcaption>{caption}</figcaption>{svg}</figure>" for caption, svg in figures
    )
    return f'<div class="{layout}">{"".join(items)}</div>'


def _swatch(colour: str, label: str) -> str:
    return f'<span class="swatch" style="background: {colour}"></span>{escape(label)}'


def _legend(entries: Iterable[tuple[str, str]]) -> str:
    return f'<ul class="legend">{"".join(f"<li>{_swatch(*e)}</li>" for e in entries)}</ul>'
