"""What is exported, against promtool, the manual, the alert rules and the dashboard."""

import itertools
import json
import re
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import urlopen

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from hubcache.edge.authority import Authority
from hubcache.emulation.hosts.records import Played
from hubcache.emulation.interactive import usual_or_free_port
from hubcache.emulation.metrics import ViewerMetrics
from hubcache.emulation.metrics import exported as serving
from hubcache.emulation.scenario.scenario import load_scenario
from hubcache.emulation.testbed.sandbox import wait_until
from hubcache.telemetry._monitoring import MONITORING
from hubcache.topologies import save_cluster
from tests.controller.fakes import diamond
from tests.controller.server.test_process import TOKEN, controller
from tests.telemetry.browser import program
from tests.telemetry.dashboard import DASHBOARD, PANELS, TARGETS

MANUAL = (Path(__file__).parents[2] / "docs" / "metrics.md").read_text(encoding="utf-8")
GROUPS = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"]
ALERTS = {rule["alert"]: rule for group in GROUPS for rule in group["rules"]}
# A gauge with no known value has no series, and so shows no labels.
LABELS_WITH_NO_SERIES = {
    "hubcache_backhaul_capacity_bytes_per_second": {"site"},
    "hubcache_link_estimated_bytes_per_second": {"from", "to"},
    "hubcache_link_radio_info": {"from", "to", "radio"},
}


def promtool(*arguments, text=None):
    argv = [program("promtool"), *arguments]
    done = subprocess.run(argv, input=text, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def scrape(address):
    with urlopen(f"http://{address}/metrics") as reply:
        return reply.read().decode()


@pytest.fixture(scope="module")
def scrapes(tmp_path_factory):
    """The text from a real controller, a real edge and the testbed's viewers."""
    viewers = ViewerMetrics(load_scenario("demo"))
    viewers.add([Played("u1", 0, "v0", 1, 1, 600, 0.2, "start")])
    with serving(viewers, 0) as address:
        texts = {"viewers": scrape(address)}
    home = tmp_path_factory.mktemp("scrapes")
    with controller(home / "hub.yaml") as hub:
        site = {"name": "r0", "edge": {"metrics": "127.0.0.1:0", "directory": "cache"}}
        api, origins = {"api": hub.addresses["api"]}, [{"url": hub.url}]
        lone = diamond(sites=[site], links=[], controller=api, origins=origins)
        save_cluster(lone, home / "edge.yaml")
        command = [sys.executable, "-m", "hubcache", "edge", home / "edge.yaml", "--site=r0"]
        flags = ["--listen=127.0.0.1:0", "--json"]
        with subprocess.Popen([*command, *flags], stdout=subprocess.PIPE) as edge:
            try:
                edge_address = json.loads(edge.stdout.readline())["metrics"]
                texts["controller"] = scrape(hub.addresses["api"])
                return texts | {"edge": scrape(edge_address)}
            finally:
                edge.kill()


@pytest.fixture(scope="module")
def exported(scrapes):
    """Each metric's type and labels, by its name."""
    found = {}
    for family in itertools.chain(*map(text_string_to_metric_families, scrapes.values())):
        name = family.name + ("_total" if family.type == "counter" else "")
        labels = {label for sample in family.samples for label in sample.labels} - {"le"}
        found[name] = (family.type, labels)
    return found


@pytest.mark.parametrize("role", ["controller", "edge", "viewers"])
def test_promtool_finds_no_fault_in_the_metrics(scrapes, role):
    promtool("check", "metrics", text=scrapes[role])


def test_the_manual_lists_exactly_what_is_exported(exported):
    rows = re.findall(r"^\| `(hubcache_\w+)` \| (\w+) \|([^|]*)\|", MANUAL, re.MULTILINE)
    listed = {name: (kind, set(re.findall(r"`(\w+)`", labels))) for name, kind, labels in rows}
    assert listed.keys() == exported.keys()
    for name, (kind, labels) in exported.items():
        assert listed[name] == (kind, labels or LABELS_WITH_NO_SERIES.get(name, set())), name


def test_no_label_clashes_with_those_of_the_targets(exported):
    for name, (_, labels) in exported.items():
        of_edges = {"site"} if name.startswith("hubcache_edge_") else set()
        assert labels.isdisjoint({"job", "instance", "cluster", "role", *of_edges}), name


def test_alerts_and_panels_ask_only_for_what_is_exported(exported):
    queries = " ".join(entry["expr"] for entry in [*ALERTS.values(), *TARGETS])
    used = {name.removesuffix("_bucket") for name in re.findall(r"hubcache_\w+", queries)}
    assert used - set(exported) == set()


def test_the_alert_rules_pass_their_unit_tests():
    promtool("test", "rules", MONITORING / "alerts.test.yml")


def test_every_alert_is_seen_to_fire_and_is_in_the_manual():
    tests = yaml.safe_load((MONITORING / "alerts.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    assert {case["alertname"] for case in cases if "exp_alerts" in case} == set(ALERTS)
    listed = dict(re.findall(r"^\| `(Hubcache\w+)` \| (\w+) \|", MANUAL, re.MULTILINE))
    assert listed == {name: rule["labels"]["severity"] for name, rule in ALERTS.items()}


def test_prometheus_finds_targets_behind_a_token_and_tls_and_alerts_on_a_problem(tmp_path):
    promtool("check", "config", MONITORING / "prometheus.yml")
    home = shutil.copytree(MONITORING, tmp_path / "copy")
    path = home / "prometheus.yml"
    for name in ("token", "north.token"):
        (home / name).write_text(f"{TOKEN}\n")
    tls = Authority(home).issue("api", "127.0.0.1").model_dump()
    with controller(home / "cluster.yaml", token_file=home / "token", api_tls=tls) as hub:
        text = re.sub(r"# (?=authorization|tls_config|- job_name|  )", "", path.read_text())
        text = re.sub(r"[\w.]+:8470", hub.addresses["api"], text.replace("http://", "https://"))
        path.write_text(text)
        with prometheus(path) as ask:

            def targets():
                found = ask("targets").get("activeTargets", ())
                return found if sum("site" in t["labels"] for t in found) >= 10 else None

            def alerts():
                firing = [a for a in ask("alerts").get("alerts", ()) if a["state"] == "firing"]
                return [alert["annotations"]["summary"] for alert in firing]

            found = wait_until(targets, "Prometheus to discover the edges", 60)
            wait_until(lambda: "In r0, the edge of r3 is not connected." in alerts(), "alerts", 60)
    names = Counter((t["labels"]["cluster"], t["labels"].get("site")) for t in found)
    sites = [None, *(f"r{n}" for n in range(5))]
    assert names == Counter(itertools.product(["r0", "north"], sites))
    ours = [t for t in found if t["scrapePool"] == "hubcache"]
    intervals = {(t["labels"]["role"], t["scrapeInterval"]) for t in ours}
    assert intervals == {("controller", "2s"), ("edge", "15s")}
    for job in yaml.safe_load(path.read_text())["scrape_configs"]:
        assert job["authorization"] == job["http_sd_configs"][0]["authorization"]


@contextmanager
def prometheus(config):
    """Gives a function that reads a real Prometheus's API, and finds nothing until it is up."""
    address = f"127.0.0.1:{usual_or_free_port(0)}"

    def ask(route):
        with suppress(OSError), urlopen(f"http://{address}/api/v1/{route}") as reply:
            return json.load(reply)["data"]
        return {}

    argv = [program("prometheus"), f"--config.file={config}", f"--web.listen-address={address}"]
    with subprocess.Popen(argv, cwd=config.parent) as server:
        try:
            yield ask
        finally:
            server.kill()


def test_panels_tile_the_grid_and_follow_both_variables():
    boxes = [panel["gridPos"] for panel in DASHBOARD["panels"]]
    cells = [
        (box["y"] + down, box["x"] + across)
        for box in boxes
        for down, across in itertools.product(range(box["h"]), range(box["w"]))
    ]
    assert sorted(cells) == list(itertools.product(range(len(cells) // 24), range(24)))
    assert [v["name"] for v in DASHBOARD["templating"]["list"]] == ["datasource", "cluster"]
    assert {panel["datasource"]["uid"] for panel in PANELS} == {"${datasource}"}
    for target in TARGETS:
        selectors = re.findall(r"\b(?:hubcache_\w+|up)\b(\{.*?\})?", target["expr"])
        assert all('cluster="$cluster"' in selector for selector in selectors), target
