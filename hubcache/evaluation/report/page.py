"""One HTML page, with nothing outside it, for the results of a replay sweep or an emulation."""

import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from html import escape
from pathlib import Path
from typing import Any

from hubcache import __version__
from hubcache.evaluation.report.data import BOUND, SOURCES, VIEWING, Estimate, Metric, Results, Row
from hubcache.evaluation.report.links import WAYS_DRAWN, draw_loads, link_loads
from hubcache.evaluation.report.plots import SOURCE_COLOURS, Plots
from hubcache.evaluation.report.timelines import LINKS_DRAWN, Timelines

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
) -> None:
    """Write the report of `rows`: one for each strategy, cache size and seed.

    A row holds `strategy`, any of `cache` (a label), `cache_size`, `seed`, `events`, `links`,
    `viewers` and `timeline`, and the figures that it has of those in `data`. `about` says what the
    run was made of.
    """
    results = Results(rows)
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
        names = ("local", "peer", "hub", "origin")
        hits = {s.key: run["sources"].get(name, 0) for s, name in zip(SOURCES, names, strict=True)}
        rows.append({"strategy": strategy, **run, **hits})
        about |= {
            key.replace("_", " ").capitalize(): value for key, value in run["platform"].items()
        }
        if run["failed"] or run["corrupt"]:
            notes.append(f"{strategy}: {run['failed']} segments failed, {run['corrupt']} corrupt.")
        if blank := run.get("views_without_picture"):
            notes.append(f"{strategy}: {blank} of the views never got a picture.")
        if run.get("warmup_s"):
            about["Warm-up"] = f"The first {run['warmup_s']:g} s are left out of the figures"
        notes += [f"{strategy}: {n} of the fetches met: {e}." for e, n in run["errors"].items()]
        if run["cpu"]["bottleneck"]:
            notes.append(
                f"{strategy}: the CPU was saturated for {run['cpu']['saturated_share']:.0%} of the "
                "run, so fetch times reflect the machine as well as the links."
            )
    write_report(path, rows, title=f"Emulation of {result['scenario']}", notes=notes, about=about)


def _scope(results: Results) -> str:
    count = len(results.contenders)
    scope = f"{count} {'strategy' if count == 1 else 'strategies'}"
    if len(results.caches) > 1:
        scope += f" at {len(results.caches)} cache sizes"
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
    # An emulation has the baseline of its table in the terminal.
    preferred = ("lru",) if viewing else _BASELINES
    baseline = next((s for s in (*preferred, *contenders) if s in contenders), BOUND)
    text = "Less is better, but for the score and the bitrate." if viewing else "Less is better."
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
    if any(results.blank_views(s, cache) for s in contenders for cache in results.caches):
        text += " A strategy that left more views without a picture is credited with no gain."
    if BOUND in results.strategies:
        text += f" {BOUND} knows the future and pools all storage: it is a bound, not a strategy."
    parts = [f'<h2>Comparison</h2><p>{text}</p><div class="even">']
    for cache in results.caches:
        if cache is not None or len(results.caches) > 1:
            parts.append(f"<h3>{_cache_title(cache)}</h3>")
        for metrics in filter(None, (viewing, delivery)):
            rows = [
                [
                    _swatch(plots.colour(strategy), strategy),
                    *(_compared(results, strategy, baseline, cache, m) for m in metrics),
                ]
                for strategy in results.strategies
            ]
            parts.append(_table(["Strategy", *(metric.label for metric in metrics)], rows))
    return "".join(parts) + "</div>"


def _compared(
    results: Results, strategy: str, baseline: str, cache: str | None, metric: Metric
) -> str:
    estimate = results.estimate(strategy, cache, metric)
    text = _figure(results, estimate, metric)
    # Serving fewer viewers saves traffic and leaves the rest more, which is no gain.
    blank = {name: results.blank_views(name, cache) for name in results.strategies}
    if strategy != baseline and (change := results.change(strategy, baseline, cache, metric)):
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
    means = [e.mean for s in fit if (e := results.estimate(s, cache, metric))]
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
    figures = _figures((metric.label, plots.metric(metric)) for metric in results.headlines)
    if len(results.caches) == 1:
        viewed = any(metric in VIEWING for metric in results.headlines)
        return f"<h2>{'Viewing, delay' if viewed else 'Delay'} and traffic</h2>{figures}"
    legend = _legend((plots.colour(strategy), strategy) for strategy in results.strategies)
    return f"<h2>Delay and traffic by cache size</h2>{legend}{figures}"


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
    found = {cache: loads for cache in results.caches if (loads := link_loads(rows, cache))}
    if not found:
        return ""
    first = next(iter(found.values()))
    text = "Traffic in each direction of a radio link, with fills, the busiest first."
    if len(first) > WAYS_DRAWN:
        text += f" These are {WAYS_DRAWN} of {len(first)} directions."
    legend = _legend((plots.colour(strategy), strategy) for strategy in next(iter(first.values())))
    swept = len(results.caches) > 1
    figures = (
        (_cache_title(cache) if swept else "", draw_loads(loads, plots, results.in_bytes))
        for cache, loads in found.items()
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
            _cache_title(cache) if len(results.caches) > 1 else "Share of requests",
            plots.sources(cache),
        )
        for cache in results.caches
    )
    return f"<h2>Where requests were served from</h2>{legend}{figures}"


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
    for cache in results.caches:
        rows = [
            [f"Served from: {m.label.lower()}" if m in SOURCES else m.label]
            + [
                f"<td>{_figure(results, results.estimate(strategy, cache, m), m)}</td>"
                for strategy in results.strategies
            ]
            for m in metrics
        ]
        table = _table(["Figure", *results.strategies], rows)
        folded = f"<details><summary>{_cache_title(cache)}</summary>{table}</details>"
        parts.append(folded if len(results.caches) > 1 else table)
    return "".join(parts)


def _notes(notes: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return f"<h2>Notes</h2><ul>{items}</ul>" if notes else ""


def _provenance(results: Results, about: Mapping[str, object]) -> str:
    seeds = ", ".join(str(seed) for seed in results.seeds if seed is not None)
    facts = {
        "Command": shlex.join(["hubcache", *sys.argv[1:]]),
        **about,
        **({"Seeds": seeds} if seeds else {}),
        "Version": f"hubcache {__version__}",
        "Written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    }
    items = "".join(f"<dt>{escape(k)}</dt><dd>{escape(str(v))}</dd>" for k, v in facts.items())
    return f"<h2>How this was produced</h2><dl>{items}</dl>"


def _cache_title(cache: str | None) -> str:
    return (
        "Caches as in the cluster file" if cache is None else f"Cache of {escape(cache)} per site"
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
