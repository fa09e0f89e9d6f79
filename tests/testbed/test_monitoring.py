"""A real Prometheus and a real browser watch one testbed. The tests run in order."""

import json
import math
import re
from contextlib import closing
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest

from hubcache.emulation.interactive import Viewing, start_prometheus, usual_or_free_port
from hubcache.emulation.metrics import ViewerMetrics, exported
from tests.telemetry.browser import chromium, program
from tests.telemetry.dashboard import DASHBOARD, TARGETS
from tests.testbed.helpers import Bed

# r2 has no cache, so its video always crosses a link: from r1, until that link fails.
TRIANGLE = {
    "hub": "r0",
    "backhaul": {"delay_ms": 10, "rate_mbps": 20},
    "sites": [{"name": "r0"}, {"name": "r1", "cache": "5 MB"}, {"name": "r2"}],
    "links": [
        {"from": a, "to": b, "delay_ms": delay_ms, "rate_mbps": 20}
        for a, b, delay_ms in [("r0", "r1", 10), ("r1", "r2", 1), ("r0", "r2", 15)]
    ],
}
PLAYERS = {"count": 4, "ramp_s": 1, "views": 20}


class Prometheus:
    def __init__(self, url):
        self._url = url

    def __call__(self, expression):
        """The labels and the value of each series."""
        with urlopen(f"{self._url}/api/v1/query?{urlencode({'query': expression})}") as reply:
            return [(s["metric"], float(s["value"][1])) for s in json.load(reply)["data"]["result"]]


@pytest.fixture(scope="module")
def bed():
    with Bed.of(TRIANGLE, "crcbp", players=PLAYERS) as bed:
        yield bed


@pytest.fixture(scope="module")
def metrics(bed):
    return ViewerMetrics(bed.scenario)


@pytest.fixture(scope="module")
def query(bed, metrics):
    program("prometheus")
    with exported(metrics, 0) as viewers:
        yield Prometheus(start_prometheus(bed, usual_or_free_port(0), viewers))


@pytest.fixture(scope="module")
def browser(query):
    with chromium() as page:
        yield page


@pytest.fixture(scope="module")
def viewing(bed, metrics, query, browser):
    # A rate misses whatever was counted before the first scrape.
    bed.wait_until(lambda: len(query("up == 1")) == 5, "the first scrapes")
    browser.open(bed.api_url)
    with closing(Viewing(bed, metrics)) as viewing:
        yield viewing


@pytest.fixture
def page(browser, viewing):
    viewing.update()
    return browser


def test_one_scrape_config_finds_the_controller_every_edge_and_the_viewers(page, query):
    found = {(s["cluster"], s["role"], s.get("site")) for s, _ in query("up == 1")}
    edges = {("r0", "edge", site) for site in ("r0", "r1", "r2")}
    assert found == {("r0", "controller", None), ("r0", "viewers", None), *edges}
    labels = {label for series, _ in query('{job="hubcache"}') for label in series}
    assert not [label for label in labels if label.startswith("exported_")]
    assert query("ALERTS{severity='critical', alertstate='firing'}") == []


def test_the_map_shows_a_video_and_its_path_moves_when_a_link_fails(bed, page):
    video = bed.wait_until(
        lambda: next((name for name in bed.videos if "r1" in bed.holders(name)), None), "a replica"
    )
    page.click(f".video[title$='/{video}/manifest.mpd']")
    page.until(lambda: page.sites(".site.replica") == bed.holders(video) >= {"r1"})
    page.until(lambda: ("r1", "r2") in page.lanes(".used"))
    assert "r1 → r2" in page.text("#routes")
    page.until(lambda: len(page.each("#graph .user")) == PLAYERS["count"])
    page.until(lambda: re.fullmatch(r"\d+%", page.text("#hit-ratio strong")))
    assert not page.lanes(".down")

    bed.fail_link("r1", "r2")
    page.until(lambda: page.lanes(".down") == {("r1", "r2"), ("r2", "r1")})
    page.until(lambda: ("r0", "r2") in page.lanes(".used"))
    assert ("r1", "r2") not in page.lanes(".used")
    assert "the link from r1 to r2 is down" in page.text("#problems")
    assert page.errors() == []


def test_prometheus_learns_the_bitrate_that_each_viewer_plays(bed, viewing, query):
    def bitrates():
        viewing.update()
        ratio = "hubcache_viewer_played_bytes_total / (hubcache_viewer_played_seconds_total > 0)"
        found = {labels["viewer"]: 8 * value for labels, value in query(ratio)}
        return len(found) == PLAYERS["count"] and found

    expected = dict.fromkeys(["u1", "u2", "u3", "u4"], 400_000)
    assert bed.wait_until(bitrates, "every viewer to play") == pytest.approx(expected)


def test_every_dashboard_query_gets_data(bed, viewing, query):
    variable = DASHBOARD["templating"]["list"][1]["query"]
    selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable).groups()
    [cluster] = {labels[label] for labels, _ in query(selector)}
    for target in TARGETS:
        expression = target["expr"].replace("$cluster", cluster).replace("$__rate_interval", "5m")

        def numbers(expression=expression):
            return [labels for labels, value in query(expression) if math.isfinite(value)]

        for labels in bed.wait_until(numbers, f"data from {expression}"):
            assert set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"])) <= set(labels)


def test_the_doctor_agrees_that_this_machine_can_run_it(bed, cli):
    result = cli.json("doctor")
    states = {check["name"]: check["state"] for check in result["checks"]}
    assert result["ready"]["testbed"]
    assert (states["netem"] == "ok") == (bed.platform["delay"] == "netem")
    assert (states["kernel datapath"] == "ok") == (bed.platform["datapath"] == "kernel")


def test_an_alert_fires_for_the_downed_link(bed, page, query):
    bed.fail_link("r1", "r2")

    def firing():
        alerts = query("ALERTS{alertname='HubcacheLinkDown', alertstate='firing'}")
        return {(labels["cluster"], labels["from"], labels["to"]) for labels, _ in alerts}

    both_ways = {("r0", "r1", "r2"), ("r0", "r2", "r1")}
    bed.wait_until(lambda: firing() == both_ways, "the alert", 60)
