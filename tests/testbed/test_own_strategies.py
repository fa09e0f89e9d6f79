"""One comparison of strategies from a user's file, of which the first fails, with captures."""

import json

import pytest
import yaml

from tests.testbed.helpers import packets

STRATEGIES = """
from hubcache.placement import Options, Strategy

class Settings(Options):
    divisor: int = 1

class Mine(Strategy):
    options_type = Settings

    def observe(self, caches, now, site, unit, size):
        return size // self.options.divisor and None
"""
SCENARIO = """
cluster:
  hub: r0
  backhaul: {delay_ms: 10}
  sites: [{name: r0}, {name: r1, cache: 1 MB}]
  links: [{from: r0, to: r1, delay_ms: 2, rate_mbps: 20}]
catalogue: {videos: 2, segments: 3, bitrate_kbps: 400}
players: {count: 1, views: 1, ramp_s: 0}
strategies: [{name: "mine.py:Mine", label: sound}]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "study").mkdir()
    (folder / "study" / "mine.py").write_text(STRATEGIES)
    (folder / "study" / "scenario.yaml").write_text(SCENARIO)
    return folder


@pytest.fixture(scope="module")
def done(cli, folder):
    return cli(
        *("emulate", "study/scenario.yaml", "--output", "out", "--json"),
        *("--strategy", "crashing=study/mine.py:Mine", "--strategy", "sound"),
        *("--option", "divisor=2", "--option", "crashing.divisor=0"),
        *("--capture", "r1-r0", "--capture", "backhaul"),
        cwd=folder,
    )


def test_a_strategy_that_raises_fails_the_command_with_its_traceback(done):
    assert done.returncode == 1, done.stderr
    for text in (done.stderr, json.loads(done.stdout)["failures"]["crashing"]):
        assert 'mine.py", line 11, in observe' in text
        assert "ZeroDivisionError" in text


def test_the_next_run_is_kept_and_the_failed_one_is_in_no_table(done, folder):
    result = json.loads((folder / "out" / "results.json").read_text())
    assert list(result["runs"]) == ["sound"]
    assert (result["runs"]["sound"]["segments"], result["runs"]["sound"]["failed"]) == (3, 0)
    assert ">crashing<" not in (report := (folder / "out" / "report.html").read_text())
    assert ">sound<" in report
    assert not (folder / "out" / "crashing" / "fetches.csv").exists()


def test_an_option_goes_to_every_strategy_or_to_one_label(done, folder):
    for label, divisor in (("crashing", "0"), ("sound", "2")):
        cluster = yaml.safe_load((folder / "out" / label / "cluster.yaml").read_text())
        assert cluster["controller"]["options"] == {"divisor": divisor}


def test_each_run_has_its_captures_with_all_that_crossed_the_link(done, folder):
    delivered = json.loads(done.stdout)["runs"]["sound"]["delivered_bytes"]
    for name in ("r1-r0.pcap", "backhaul.pcap"):
        assert packets(folder / "out" / "crashing" / name, "tcp")
        lines = packets(folder / "out" / "sound" / name, "-q", "tcp")
        assert sum(int(line.split()[-1]) for line in lines) > delivered
