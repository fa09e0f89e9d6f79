from html.parser import HTMLParser

import pytest

from hubcache import __version__
from hubcache.evaluation.report.data import Estimate
from hubcache.evaluation.report.page import write_emulation_report, write_report

MARKUP = '<img src="x"> $a_{$ id="y"'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.texts.append(data)


def row(strategy, cache, seed, delay_ms):
    return {
        "strategy": strategy,
        "cache": cache,
        "cache_size": 10.0 * len(cache),
        "seed": seed,
        "requests": 100,
        "requested_bytes": 1e8,
        "mean_delay_ms": delay_ms,
        "backhaul_bytes": 4e7,
        "local_hits": 25,
        "origin_fetches": 75,
    }


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    rows = [
        row(strategy, cache, seed, share * delay_ms)
        for strategy, share in ((MARKUP, 0.75), ("lru-nearest", 1))
        for cache in ("1%", "<i>2</i>")
        for seed, delay_ms in enumerate((18, 20, 22))
    ]
    rows.append({**row("belady", "1%", 0, None), "local_hits": None, "origin_fetches": None})
    write_report(path, rows, title=MARKUP, notes=[MARKUP], about={"Trace": MARKUP})
    return Page(path)


def test_the_interval_is_students():
    # t is 2.776 at four degrees of freedom, and the standard error here is the root of a half.
    estimate = Estimate.of([1, 2, 3, 4, 5])
    assert (estimate.mean, estimate.margin) == pytest.approx((3, 2.776 * 0.5**0.5), rel=1e-3)
    assert Estimate.of([7, None]) == Estimate(7, None)
    assert Estimate.of([None]) is None


def test_figures_come_with_intervals_and_changes_are_paired_by_seed(sweep):
    assert "lru-nearest 20.0 ms ± 4.97 ms 40.0 MB" in sweep.text
    assert "15.0 ms ± 3.73 ms −25.0% 40.0 MB" in sweep.text
    assert "Served from: own site 25.0% 25.0% –" in sweep.text


def test_the_page_needs_nothing_outside_itself(sweep):
    assert sweep.tags.count("svg") == 4
    assert not {"script", "link", "img", "image"} & set(sweep.tags)
    ids = [value for name, value in sweep.attributes if name == "id"]
    assert len(ids) == len(set(ids))
    targets = {value for name, value in sweep.attributes if name.endswith(("href", "src"))}
    assert targets <= {f"#{id}" for id in ids}


def test_names_stay_text(sweep):
    assert not {"img", "i"} & set(sweep.tags)
    assert f"Trace {MARKUP}" in sweep.text
    assert "Cache of <i>2</i> per site" in sweep.text


def test_it_says_how_it_was_produced(sweep):
    assert f"Seeds 0, 1, 2 Version hubcache {__version__}" in sweep.text


def test_an_emulation_gets_the_same_report(tmp_path):
    event = {"at_s": 3, "action": "fail-link", "target": "r0-r1", "recovery_s": None}
    run = {
        "segments": 10,
        "failed": 2,
        "corrupt": 0,
        "mean_fetch_ms": 31.5,
        "p95_fetch_ms": None,
        "radio_bytes": 0,
        "sources": {"local": 6, "peer": 2},
        "errors": {"timed out": 2},
        "events": [{**event, "retries": 4, "stalls": 1, "slowest_fetch_ms": 900}],
        "cpu": {"bottleneck": True, "saturated_share": 0.5},
        "platform": {"datapath": "user"},
    }
    write_emulation_report(tmp_path / "r.html", {"scenario": "demo", "runs": {"crcbp": run}})
    text = Page(tmp_path / "r.html").text
    for fact in (
        "no confidence intervals",
        "crcbp 31.5 ms",
        "own site 75.0%",
        "fail-link r0-r1 – 4 1 900",
        "2 segments failed",
        "saturated for 50%",
        "Datapath user",
    ):
        assert fact in text


def viewed(strategy, qoe, rebuffer_ratio):
    seen = {"qoe": qoe, "rebuffer_ratio": rebuffer_ratio}
    rates = {"at_s": [0, 4], "rate_mbps": [8, 2]}
    timeline = {
        "viewers": [
            {"user": "u1", "played": [[1, 4, 300], [6, 2, 900]], "waits": [[5, 1, "stall"]]}
        ],
        "links": [{"from": "r0", "to": "r1", **rates}, {"from": "r1", "to": "r0", **rates}],
        "handovers": [{"user": "u1", "at_s": 3, "site": "<i>r2"}],
    }
    rest = {"viewers": [{"user": "u1", **seen}], "timeline": timeline}
    return {"strategy": strategy, "warmup_s": 2, "duration_s": 8, **seen, **rest}


def test_viewing_is_compared_with_lru_and_drawn_over_time(tmp_path):
    rows = [viewed("none", -2, 0.5), viewed("lru", -0.5, 0.25), viewed("adaptive", 0.25, 0)]
    write_report(tmp_path / "r.html", rows, title="rain")
    page = Page(tmp_path / "r.html")
    assert "adaptive 0.250 +0.750 0.00% −25.00 points" in page.text
    assert '"best">0.250<small class="change better">' in (tmp_path / "r.html").read_text()
    assert "300 kbit/s 900 kbit/s Stall" in page.text
    for drawn in ("r0 ↔ r1", "▸<i>r2", "warm-up ends"):
        assert page.text.count(drawn) == 3
    assert "u1 −0.500 25.00%" in page.text


def test_a_strategy_that_leaves_views_without_a_picture_is_credited_with_nothing(tmp_path):
    rows = [
        {"strategy": "lru", "mean_bitrate_kbps": 300, "views_without_picture": 0},
        {"strategy": "picky", "mean_bitrate_kbps": 900, "views_without_picture": 5},
    ]
    write_report(tmp_path / "r.html", rows, title="rain")
    assert '<td>900 kbit/s<small class="change level">' in (tmp_path / "r.html").read_text()


def test_any_row_with_links_gets_their_loads_with_the_busiest_first(tmp_path):
    def links(scale):
        return [{"from": "r0", "to": f"r{n}", "bytes": scale * n} for n in range(1, 15)]

    rows = [{**row("lru", "1%", seed, 20), "links": links(seed * 1e6)} for seed in (1, 3)]
    write_report(tmp_path / "r.html", rows, title="sweep")
    text = Page(tmp_path / "r.html").text
    assert "Busiest link 28.0 MB" in text
    assert "12 of 14 directions" in text
    assert "r0 → r14 r0 → r13" in text
    assert "r0 → r2 " not in text
