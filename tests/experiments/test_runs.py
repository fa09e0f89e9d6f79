"""Experiments run, fail in part, stop and resume."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

from hubcache import HubcacheError, InputError
from hubcache.emulation.testbed.sandbox import wait_until
from hubcache.experiments import load_results, replay, run
from hubcache.placement import Strategy
from tests.evaluation.replays import line

TRACED = "cluster: cluster.yaml\ntrace: trace.csv\n"


def journal_of(path):
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def test_the_command_writes_tables_a_report_figures_and_a_record(cli, study, tmp_path):
    path = study(
        TRACED + "strategies: [lru, mine.py:Fifo, twice=crcbp, {name: crcbp, label: once}]\n"
        "options: {twice.replicas: 2}\nseeds: 3\nreplan_s: 50\n"
        "grid: {cache: [2, 50%], cluster.backhaul.delay_ms: [10, 100]}"
    )
    result = cli.json("experiment", path, "--output", out := tmp_path / "out")
    rows, summary = pd.read_csv(out / "results.csv"), pd.read_csv(out / "summary.csv")
    assert len(rows) == len(result["rows"]) == 4 * 3 * 2 * 2
    assert list(rows.strategy.unique()) == ["lru", "mine.py:Fifo", "twice", "once"]
    assert rows.groupby("strategy").backhaul_bytes.sum().nunique() == 4

    def chosen(table):
        return table[
            (table.strategy == "lru")
            & (table.cache == "50%")
            & (table["cluster.backhaul.delay_ms"] == 100)
        ]

    delays = chosen(rows).mean_delay_ms
    [said] = chosen(summary).query("metric == 'mean_delay_ms'").itertuples()
    interval = stats.t.interval(0.95, 2, delays.mean(), stats.sem(delays))
    assert (said.seeds, said.ci_low, said.ci_high) == pytest.approx((3, *interval))

    report = (out / "report.html").read_text()
    assert "Cache of 50% per site, cluster.backhaul.delay_ms = 100" in report
    figure = (out / "figures" / "mean_delay_ms.pdf").read_bytes()
    assert figure.startswith(b"%PDF") and b"/FontFile2" in figure and b"/Type3" not in figure
    digests = {Path(each["path"]).name: each["sha256"] for each in result["record"]["inputs"]}
    summed = subprocess.check_output(["sha256sum", study.folder / "trace.csv"], text=True)
    assert (digests.keys(), digests["trace.csv"]) == ({"trace.csv", "mine.py"}, summed[:64])
    assert result["record"]["platforms"][0]["hubcache"] == result["record"]["software"]["hubcache"]
    assert load_results(out).rows == result["rows"]


def test_a_run_that_raises_overfills_or_crashes_is_reported_and_stops_no_other(
    cli, study, tmp_path
):
    grid = "grid: {options.fault: [raise, overfill, crash, no]}"
    path = study(f"{TRACED}strategies: [mine.py:Fifo, lru]\n{grid}")
    done = cli("experiment", path, "--output", tmp_path / "out", "--json", "--jobs", 1)
    result = json.loads(done.stdout)
    assert done.returncode == 1
    raised, overfilled, crashed = result["failures"]
    assert 'mine.py", line' in raised["traceback"] and raised["traceback"].strip() in done.stderr
    assert ("overfill" in overfilled["error"], "died" in crashed["error"]) == (True, True)
    assert [r["options.fault"] for r in result["rows"] if r["strategy"] != "lru"] == ["no"]
    assert len(result["rows"]) == 5
    assert "ZeroDivisionError: a bug of my own" in (tmp_path / "out" / "report.html").read_text()
    assert result["record"]["runs_done"] == 5, "lru has no such option, so it runs once"


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_an_experiment_killed_half_way_resumes_without_repeating_a_run(
    study, tmp_path, how, no_report
):
    journal, out = tmp_path / "journal", tmp_path / "out"
    path = study(
        f"{TRACED}strategies: [mine.py:Fifo]\noptions: {{journal: {journal}}}\n"
        "grid: {options.tag: [1, 2, 3, 4]}"
    )
    (hold := tmp_path / "journal.hold3").touch()
    argv = [sys.executable, "-m", "hubcache", "experiment", path, "--output", out, "--jobs", "1"]
    with subprocess.Popen(
        argv,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_until(lambda: len(journal_of(journal)) == 3, "the third run", 90)
        process.send_signal(how)
        # The pipe closes only once the run's own process has ended too.
        assert (b"the same command goes on" in process.communicate(timeout=60)[1]) == (
            how == signal.SIGINT
        )
    hold.unlink()
    results = run(path, out)
    assert [tag for tag, *_ in journal_of(journal)] == ["1", "2", "3", "3", "4"]
    assert [row["options.tag"] for row in results.rows] == [1, 2, 3, 4]


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than these runs do."""
    monkeypatch.setattr("hubcache.experiments._api.write_results", lambda *_: None)


def test_a_changed_input_or_a_damaged_file_is_run_again(study, tmp_path, no_report):
    path, out = study(f"{TRACED}strategies: [lru, mine.py:Fifo]"), tmp_path / "out"

    def done_after(file, more):
        with file.open("a") as opened:
            opened.write(more)
        return run(path, out).record["runs_done"]

    assert [done_after(path, "\n# a remark") for _ in range(2)] == [2, 0]
    assert done_after(next(out.glob("runs/*.json")), "cut") == 1
    assert done_after(study.folder / "beside.py", "# edited") == 1
    assert done_after(study.folder / "trace.csv", "900,v1\n") == 2
    assert done_after(path, "\nseeds: 2") == 2


def test_an_edited_strategy_is_loaded_afresh(study):
    def backhaul():
        given = study.folder / "cluster.yaml", study.folder / "trace.csv"
        return replay(*given, [f"{study.folder}/mine.py:Fifo"]).rows[0]["backhaul_bytes"]

    before = backhaul()
    newest = "def oldest(caches, site):\n    return list(caches.contents(site))[-1]  # edited\n"
    (study.folder / "beside.py").write_text(newest)
    assert backhaul() != before


def test_replay_takes_a_notebooks_class_and_raises_what_it_raises(tmp_path):
    class Idle(Strategy):
        keeps_passing = False

    class Buggy(Strategy):
        def observe(self, *_):
            raise KeyError("mine")

    keys = {"workload": {"requests": 100}, "seeds": 2}
    table = pd.DataFrame(replay(line(1, 1), strategies=[Idle, "none"], **keys).rows)
    assert table.groupby("strategy").backhaul_bytes.sum().to_dict() == {"Idle": 200, "none": 200}
    with pytest.raises(HubcacheError, match=r"(?s)Buggy, seed 1 failed: KeyError.*in observe"):
        replay(line(1, 1), strategies=[Buggy], **keys)
    with pytest.raises(InputError, match="Idle exists only in this process"):
        run({"cluster": line(1, 1), "strategies": [Idle], **keys}, tmp_path)


def test_capacity_and_solve_give_what_their_commands_give(cli, study):
    rated = line(3, 2, 2, 2).model_dump(mode="json", exclude_unset=True)
    rated["links"][0]["rate_mbps"] = 1
    rated |= {
        "videos": [{"name": "a"}],
        "requests": [{"site": s, "video": "a"} for s in ("r1", "r3")],
    }
    (cluster := study.folder / "cluster.yaml").write_text(json.dumps(rated))
    said = cli.json(
        "capacity", cluster, study.folder / "trace.csv", "--strategy", "adaptive", "--jobs", 1
    )
    ours, bound = run(study(TRACED + "run: capacity\nstrategies: [adaptive, belady]")).rows
    assert ours["demand_multiple"] == said["runs"]["adaptive"]["demand_multiple"]
    assert bound["demand_multiple"] == said["bound"]["demand_multiple"]
    solved = run(
        study(
            "cluster: cluster.yaml\nrun: solve\nstrategies: nearest\n"
            "grid: {options.replicas: [1, 2]}"
        )
    )
    assert [row["mean_delay_ms"] for row in solved.rows] == [5, 0]


def test_a_key_that_changes_nothing_is_pointed_out(study):
    path = study(f"{TRACED}strategies: [lru]\ngrid: {{description: [a, b]}}")
    assert "The values of description all give the same runs." in run(path).notes


def test_replay_saves_and_resumes_as_an_experiment_does(cli, study, tmp_path):
    journal = tmp_path / "journal"
    flags = ["--strategy", "mine.py:Fifo", "--option", f"journal={journal}", "--jobs", 1]
    for more in (["--cache", 2], ["--cache", 2, "--cache", 3]):
        given = ["cluster.yaml", "trace.csv", *flags, *more, "--output", "out"]
        result = cli.json("replay", *given, cwd=study.folder)
    assert (list(result["runs"]), len(journal_of(journal))) == (
        ["mine.py:Fifo@2", "mine.py:Fifo@3"],
        2,
    )
