"""A real scheduler and two worker processes on loopback."""

import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from hubcache import HubcacheError
from hubcache.emulation.testbed.sandbox import wait_until
from hubcache.experiments import run
from tests.experiments.dask_cluster import dask_cluster
from tests.experiments.test_runs import TRACED, journal_of


def test_a_sweep_that_loses_a_worker_gives_the_table_of_a_local_run(study, tmp_path):
    journal = tmp_path / "journal"
    path = study(
        f"{TRACED}strategies: [mine.py:Fifo, adaptive]\noptions: {{journal: {journal}}}\nseeds: 2\n"
        "grid: {options.tag: [1, 2], options.fault: [no, raise]}"
    )
    (hold := tmp_path / "journal.hold2").touch()
    with ThreadPoolExecutor() as pool, dask_cluster(tmp_path / "dask", 2) as (address, workers):
        sweep = pool.submit(run, path, scheduler=address)

        def held():
            assert not sweep.done(), sweep.result().failures
            return [int(pid) for tag, pid, _ in journal_of(journal) if tag == "2"]

        try:
            wait_until(lambda: len(held()) == 2, "a run on each worker", 120)
            workers[0].kill()
        finally:
            hold.unlink()
        shared = sweep.result(120)
    entries = journal_of(journal)
    assert len(entries) == 8 + 1, "the lost run was done again"
    assert {int(pid) for _, pid, _ in entries} == {worker.pid for worker in workers}
    assert all(file.startswith(str(tmp_path / "dask")) for *_, file in entries), "their own copies"
    local = run(path)
    assert (shared.rows, shared.summary) == (local.rows, local.summary)
    assert [f["error"] for f in shared.failures] == ["ZeroDivisionError: a bug of my own"] * 4


def test_a_scheduler_that_is_not_there_is_named(study, monkeypatch):
    monkeypatch.setattr("hubcache.experiments._dask._CONNECT_S", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(HubcacheError, match="no Dask scheduler answers at tcp:"):
            run(study(TRACED), scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_only_a_scheduler_needs_dask(study):
    code = f"""
import sys
sys.modules.update(dask=None, distributed=None)
from hubcache.experiments import run
print(run({str(study(TRACED))!r}))
run({str(study(TRACED))!r}, scheduler="tcp://127.0.0.1:1")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "5 rows, 0 failed" in done.stdout
    assert "install hubcache with its `dask` extra" in done.stderr
