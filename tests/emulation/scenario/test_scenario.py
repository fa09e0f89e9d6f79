import codecs

import networkx as nx
import pytest

from hubcache import InputError
from hubcache.emulation.run import check_runnable
from hubcache.emulation.scenario.scenario import built_in_scenarios, load_scenario, scenario_path

CLUSTER = """
hub: r0
sites: [{name: r0}, {name: r1, cache: 1 MB}, {name: r2}]
links:
  - {from: r0, to: r1, delay_ms: 2, rate_mbps: 20}
  - {from: r0, to: r2, delay_ms: 2}
"""


@pytest.fixture
def write(tmp_path):
    def write(text, cluster=CLUSTER):
        (tmp_path / "cluster.yaml").write_text(cluster)
        (tmp_path / "mine.yaml").write_text(f"cluster: cluster.yaml\n{text}")
        return tmp_path / "mine.yaml"

    return write


@pytest.mark.parametrize("name", built_in_scenarios())
def test_built_in_scenarios_can_run(name):
    scenario = load_scenario(name)
    assert scenario.description
    assert scenario.players
    check_runnable(scenario, scenario.strategy_names, name)


def test_the_demo_is_no_easy_case():
    demo = load_scenario("demo")
    cluster, catalogue = demo.cluster, demo.catalogue
    graph = nx.Graph((link.source, link.target) for link in cluster.links)
    assert len(graph) >= 8
    assert nx.eccentricity(graph, cluster.hub) >= 3
    assert nx.cycle_basis(graph)
    assert len(demo.user_names) >= 12
    assert catalogue.videos >= 10
    assert [(group.zipf, group.videos) for group in demo.players] == [(0.8, ())]
    from_hub_mbps = sum(link.rate_mbps for link in cluster.links if link.source == cluster.hub)
    assert from_hub_mbps * 1000 < len(demo.user_names) * max(catalogue.ladder_kbps) / 2
    fifth = catalogue.videos * catalogue.duration_s * sum(catalogue.ladder_kbps) * 125 / 5
    assert all(cluster.capacity_of(s) <= fifth for s in cluster.sites if s.name != cluster.hub)


def test_short_forms_and_a_cluster_beside_the_scenario(write):
    scenario = load_scenario(write("players: {count: 2}\nstrategies: none"))
    assert scenario.cluster.site("r1").cache == 1e6
    assert scenario.user_names == ["u1", "u2"]
    assert scenario.strategy_names == ["none"]


def test_a_strategy_takes_the_clusters_options_only_if_they_are_its_own(write):
    cluster = CLUSTER + "controller: {strategy: crcbp, options: {a: 1, b: 1}}"
    scenario = load_scenario(write("strategies: [none, {name: crcbp, options: {b: 2}}]", cluster))
    assert scenario.options_of("crcbp") == {"a": "1", "b": "2"}
    assert scenario.options_of("none") == {}


@pytest.mark.parametrize(("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (b"", "utf-16")])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, mark, encoding):
    text = scenario_path("faults").read_text().replace("\n", "\r\n").replace("events:", "Events:")
    (tmp_path / "saved.yaml").write_bytes(mark + text.encode(encoding))
    assert load_scenario(tmp_path / "saved.yaml") == load_scenario("faults")


FAIL = "action: fail-link, link: [r0, r1]"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version: 2", "version: this release reads format versions 1 to 1"),
        ("player: {count: 1}", "unknown key 'player'; did you mean 'players'?"),
        ("players: {count: 0}", "count: should be greater than or equal to 1"),
        ("players: {count: 1, sites: [r11]}", "players[0].sites: unknown site 'r11'"),
        ("players: {count: 1, videos: [v10]}", "players[0].videos: unknown video 'v10'"),
        ("strategies: [none, none]", "strategies[1]: 'none' is listed twice"),
        ("strategies: [best]", "unknown strategy 'best'"),
        ("strategies: [{name: none, options: {t: 1}}]", "options of none: unknown key 't'"),
        ("events: [{at_s: 1, action: explode}]", "events[0].action: should be 'fail-link'"),
        ("events: [{at_s: 1, action: kill-edge}]", "events[0]: kill-edge needs `site`"),
        (f"events: [{{at_s: 1, {FAIL}, site: r1}}]", "events[0]: fail-link takes no `site`"),
        (f"events: [{{at_s: -1, {FAIL}}}]", "events[0].at_s: should be greater"),
        (f"events: [{{at_s: 1, {FAIL}}}, {{at_s: 5, {FAIL}}}]", "events[1]: it overlaps events[0]"),
        ("events: [{at_s: 1, action: fail-link, link: [r1, r2]}]", "no link joins r1 and r2"),
        ("events: [{at_s: 1, action: fade-link, link: [r0, r2]}]", "no rate to fade from"),
        ("events: [{at_s: 1, action: handover, user: u1, site: r1}]", "unknown user 'u1'"),
    ],
)
def test_a_mistake_is_named_with_its_file(write, text, message):
    path = write(text)
    with pytest.raises(InputError) as raised:
        scenario = load_scenario(path)
        check_runnable(scenario, scenario.strategy_names, path)
    assert str(raised.value).startswith(f"{path}: ")
    assert message in str(raised.value)


def test_a_cache_counted_in_videos_is_refused(write):
    with pytest.raises(InputError, match=r"sites\[1\].cache: 5 bytes cannot hold one segment"):
        load_scenario(write("", CLUSTER.replace("1 MB", "5")))


def test_a_mistake_in_the_cluster_names_the_cluster_file(write, cli):
    path = write("players: {count: 1}", CLUSTER.replace("to: r2", "to: r9"))
    assert "cluster.yaml: links[1].to: unknown site 'r9'" in cli.error("emulate", path)


def test_what_is_not_a_scenario_gets_directions(write):
    with pytest.raises(InputError, match="this is a cluster file"):
        load_scenario(write("").with_name("cluster.yaml"))
    with pytest.raises(InputError, match=r"the built-in scenarios are .*demo, drive"):
        load_scenario("dmeo")
