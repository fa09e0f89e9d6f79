"""The built-in `faults` scenario: viewers lose nothing, and every recovery is timed."""

import csv

import pytest

from hubcache.cli._emulation_tables import print_results


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    return tmp_path_factory.mktemp("faults")


@pytest.fixture(scope="module")
def result(cli, output):
    return cli.json("emulate", "faults", "--output", output)


@pytest.fixture(scope="module")
def run(result):
    (only,) = result["runs"].values()
    return only


def test_no_segment_is_lost_or_damaged(run):
    assert run["segments"] > 0
    assert (run["failed"], run["corrupt"]) == (0, 0), run["errors"]


def test_every_event_has_a_recovery_time(run):
    recoveries = {event["action"]: event["recovery_s"] for event in run["events"]}
    assert len(recoveries) == 7
    assert None not in recoveries.values(), recoveries


def test_a_silent_link_takes_probes_to_find(run):
    (silence,) = (event for event in run["events"] if event["action"] == "silence-link")
    assert silence["recovery_s"] > 0.3


def test_the_players_retry_what_the_faults_broke(run):
    assert run["retries"] > 0
    assert run["errors"]


def test_video_flows_through_the_whole_controller_outage(result, run, output):
    (outage,) = (event for event in run["events"] if event["action"] == "kill-controller")
    (strategy,) = result["runs"]
    with (output / strategy / "fetches.csv").open() as rows:
        arrivals = [float(r["at_s"]) + float(r["fetch_ms"]) / 1000 for r in csv.DictReader(rows)]
    for start_s in range(int(outage["at_s"]), int(outage["at_s"] + outage["for_s"]), 4):
        assert any(start_s <= at_s < start_s + 4 for at_s in arrivals), start_s


def test_the_table_lists_the_events(result, run, capsys):
    print_results(result)
    lines = capsys.readouterr().out.splitlines()
    for event in run["events"]:
        assert any(event["action"] in x and f"{event['recovery_s']:.2f} s" in x for x in lines)
