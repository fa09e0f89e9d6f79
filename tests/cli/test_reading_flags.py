"""What the trace reader can do reaches the commands and the radio logs."""

import csv
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from hubcache import InputError
from hubcache.cli._main import _build
from hubcache.emulation.radio.sheets import Sheet
from hubcache.evaluation.replay.sweep_results import write_rows


@pytest.mark.parametrize("command", ["replay", "capacity"])
def test_flags_settle_the_layout_and_the_units(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.yaml").write_text(
        "hub: a\nsites: [{name: a}, {name: b, cache: 1 MB}]\n"
        "links: [{from: a, to: b, delay_ms: 1, rate_mbps: 9}]\n"
    )
    (tmp_path / "t").write_text("0@fog@1\n2@rain@3\n")
    flags = "--separator @ --header no --time-unit min --size-unit kB --strategy lru --json"
    done = CliRunner().invoke(_build(), f"{command} c.yaml t {flags}", catch_exceptions=False)
    assert json.loads(done.stdout)["trace"]["duration_s"] == 120
    assert "size from column 3 in kB" in done.stderr


def test_results_hold_no_formula(tmp_path):
    write_rows(tmp_path / "r.csv", [{"strategy": "=1+1", "gain": -2}])
    assert list(csv.reader((tmp_path / "r.csv").read_text().splitlines()))[1] == ["'=1+1", "-2"]


def test_a_radio_log_takes_the_formats_and_dates_of_a_trace(tmp_path):
    def times():
        return [at_s for at_s, _ in Sheet(path, ["time"]).timed("time")]

    path, rows = tmp_path / "log", [{"time": 20250301105959}, {"time": 20250301110001}]
    pq.write_table(pa.Table.from_pylist(rows), path)
    assert times() == [0, 2]
    path.write_text("\n".join(map(json.dumps, rows)))
    assert times() == [0, 2]
    path.write_text("time,rate_mbps\n45730.4166666667,1\n45730.5417824074,2\n")
    with pytest.raises(InputError, match="spreadsheet's day"):
        times()
