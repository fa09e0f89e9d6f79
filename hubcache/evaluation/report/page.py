"""One HTML page, with nothing outside it, for the results of a replay sweep or an emulation."""

import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from html import escape
from pathlib import Path
from typing import Any

from hubcache import __version__
from hubcache.evaluation.report.data import BOUND, SOURCES, Estimate, Metric, Results, Row
from hubcache.evaluation.report.plots import SOURCE_COLOURS, Plots

_BASELINES = ("lru-nearest", "lru", "none")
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

    A row holds `strategy`, any of `cache` (a label), `cache_size`, `seed` and `events`, and the
    figures that it has of those in `_report_data`. `about` says what the run was made of.
    """
    results = Results(rows)
    plots = Plots(results)
    sections = [
        f"<h1>{escape(title)}</h1><p>{_scope(results)}</p>",
        _comparison(results, plots),
        _plots(results, plots),
        _sources(results, plots),
        _events(rows),
        _all_figures(results),
        _notes(notes),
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
        about |= {key.capitalize(): value for key, value in run["platform"].items()}
        if run["failed"] or run["corrupt"]:
            notes.append(f"{strategy}: {run['failed']} segments failed, {run['corrupt']} corrupt.")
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
    baseline = next((s for s in (*_BASELINES, *contenders) if s in contenders), BOUND)
    text = "Less is better. Traffic includes cache fills."
    if not results.in_bytes:
        text += " It is counted in the trace's own unit of size."
    if len(contenders) > 1:
        text += f" The lowest figure is shaded, and percentages compare with {escape(baseline)}"
        text += (
            ", seed by seed. They are grey where their interval includes zero."
            if (len(results.seeds) > 1)
            else "."
        )
    if BOUND in results.strategies:
        text += f" {BOUND} knows the future and pools all storage: it is a bound, not a strategy."
    parts = [f'<h2>Comparison</h2><p>{text}</p><div class="even">']
    for cache in results.caches:
        rows = [
            [
                _swatch(plots.colour(strategy), strategy),
                *(_compared(results, strategy, baseline, cache, m) for m in results.headlines),
            ]
            for strategy in results.strategies
        ]
        if cache is not None or len(results.caches) > 1:
            parts.append(f"<h3>{_cache_title(cache)}</h3>")
        parts.append(_table(["Strategy", *(metric.label for metric in results.headlines)], rows))
    return "".join(parts) + "</div>"


def _compared(
    results: Results, strategy: str, baseline: str, cache: str | None, metric: Metric
) -> str:
    estimate = results.estimate(strategy, cache, metric)
    text = _figure(results, estimate, metric)
    if strategy != baseline and (change := results.change(strategy, baseline, cache, metric)):
        clear = abs(change.mean) > max(change.margin or 0, 0.0005)
        verdict = ("better" if change.mean < 0 else "worse") if clear else "level"
        margin = f" ± {change.margin:.1%}" if change.margin else ""
        percent = f"{change.mean:+z.1%}".replace("-", "−")
        text += f'<small class="change {verdict}">{percent}{margin}</small>'
    # Figures that are written alike share the shading.
    means = sorted(e.mean for s in results.contenders if (e := results.estimate(s, cache, metric)))
    written = [results.write(mean, metric) for mean in means]
    contested = strategy != BOUND and len(set(written)) > 1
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
        return f"<h2>Delay and traffic</h2>{figures}"
    legend = _legend((plots.colour(strategy), strategy) for strategy in results.strategies)
    return f"<h2>Delay and traffic by cache size</h2>{legend}{figures}"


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


def _figures(figures: Iterable[tuple[str, str]]) -> str:
    items = (
        f"<figure><figcaption>{caption}</figcaption>{svg}</figure>" for caption, svg in figures
    )
    return f'<div class="plots">{"".join(items)}</div>'


def _swatch(colour: str, label: str) -> str:
    return f'<span class="swatch" style="background: {colour}"></span>{escape(label)}'


def _legend(entries: Iterable[tuple[str, str]]) -> str:
    return f'<ul class="legend">{"".join(f"<li>{_swatch(*e)}</li>" for e in entries)}</ul>'
