"""A built-in scenario, as a user runs it."""

import csv
import json

import pytest

from hubcache.cli._emulation_tables import print_results
from hubcache.emulation.scenario.media import encode
from hubcache.emulation.scenario.scenario import load_scenario
from hubcache.emulation.scenario.schedule import segment_requests
from tests.compatibility import surface


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    return tmp_path_factory.mktemp("fixed-rate")


@pytest.fixture(scope="module")
def result(cli, output):
    return cli.json(
        "emulate", "fixed-rate", "--strategy", "none", "--strategy", "crcbp", "--output", output
    )


def fetched(output, strategy):
    with (output / strategy / "fetches.csv").open() as rows:
        return sorted(
            (r["user"], r["path"]) for r in csv.DictReader(rows) if r["kind"] == "segment"
        )


def test_every_segment_arrives_intact(result):
    for run in result["runs"].values():
        assert run["segments"] == len(segment_requests(load_scenario("fixed-rate")))
        assert (run["failed"], run["corrupt"]) == (0, 0), run["errors"]


def test_both_strategies_get_the_scheduled_requests(result, output):
    scheduled = segment_requests(load_scenario("fixed-rate"))
    expected = sorted((r.user, f"/{r.video}/seg-{r.segment + 1}.m4s") for r in scheduled)
    assert fetched(output, "none") == fetched(output, "crcbp") == expected


def test_the_switches_count_what_crossed_the_links(result):
    none, crcbp = result["runs"]["none"], result["runs"]["crcbp"]
    scenario = load_scenario("fixed-rate")
    videos = encode(scenario.catalogue)
    watched = {request.video for request in segment_requests(scenario)}
    each_once = sum(sum(videos[name].sizes.values()) for name in watched)
    # Packets have headers.
    assert 1 < none["backhaul_bytes"] / none["delivered_bytes"] < 1.2
    assert each_once < crcbp["backhaul_bytes"] < 0.5 * none["backhaul_bytes"]
    assert none["radio_bytes"] > none["backhaul_bytes"]
    assert none["steered_packets"] == 0 < crcbp["steered_packets"]
    assert none["sources"] == {"origin": none["segments"]}


def test_the_links_add_up_to_the_radio_traffic_and_video_flows_away_from_the_hub(result):
    for run in result["runs"].values():
        loads = {(link["from"], link["to"]): link["bytes"] for link in run["links"]}
        assert len(loads) == 2 * len(load_scenario("fixed-rate").cluster.links)
        assert sum(loads.values()) == run["radio_bytes"]
        assert loads["r0", "r1"] > loads["r1", "r0"]


def test_the_figures_of_viewing_follow_from_the_played_segments(result, output):
    run = result["runs"]["crcbp"]
    with (output / "crcbp" / "played.csv").open() as file:
        rows = list(csv.DictReader(file))
    starts_s = [float(row["waited_s"]) for row in rows if row["wait"] == "start"]
    waited_s = sum(float(row["waited_s"]) for row in rows)
    assert (len(rows), len(starts_s), len(run["viewers"])) == (run["segments"], 60, 20)
    assert (run["mean_bitrate_kbps"], run["bitrate_switches"]) == (600, 0)
    assert run["startup_ms"] == pytest.approx(1000 * sum(starts_s) / 60, abs=0.2)
    assert run["qoe"] == pytest.approx(0.6 - 0.6 * waited_s / len(rows), abs=1e-3)


def test_the_output_directory_holds_the_results_and_the_logs(result, output):
    assert json.loads((output / "results.json").read_text()) == result
    assert "crcbp" in (output / "report.html").read_text()
    assert {"cluster.yaml", "controller.log", "r3_edge.log"} <= {
        path.name for path in (output / "crcbp").iterdir()
    }


def test_the_tables_show_the_comparison_the_placement_and_rules(result, capsys):
    print_results(result)
    text = capsys.readouterr().out
    crcbp = result["runs"]["crcbp"]
    assert f"{crcbp['mean_fetch_ms']:.0f} ms" in text
    assert " ".join(crcbp["placement"]["v0"]) in text.partition("Placement under crcbp")[2]
    assert "eth_dst=" in text.partition("steering rules under crcbp")[2]


def test_the_released_keys_are_all_there(result):
    released = surface.released("json emulate")
    assert released
    assert released - set(surface.keys("json emulate: ", result["runs"]["crcbp"])) == set()
