"""HiGHS in a child process, and beside a caller who uses it too."""

import math
import subprocess
import sys
from dataclasses import replace

import pytest

from hubcache.placement._solvers import highs, highs_run
from tests.placement.problems import chain, fits, random_tree, solve


@pytest.fixture
def in_child(monkeypatch):
    monkeypatch.setattr(highs, "_LARGE", 0)


def test_a_child_proves_the_same_optimum(in_child):
    task = random_tree(0, 5, 14, sized=True, hub=False)
    child, here = solve("crcbp", task), solve("crcbp", replace(task, time_limit_s=math.inf))
    assert (child.status, child.objective) == ("optimal", here.objective)


def test_a_child_that_overruns_is_stopped_and_what_it_reported_counts(
    in_child, monkeypatch, tmp_path
):
    stuck = tmp_path / "stuck.py"
    stuck.write_text(
        "import os, pickle, time\n"
        "os.write(1, pickle.dumps((None, 0.0)) + pickle.dumps((None, 1e9))[:-3])\n"
        "time.sleep(1000)\n"
    )
    monkeypatch.setattr(highs_run, "__file__", str(stuck))
    # Only the ends have room, so the bound before any search is 10 ms for each of the two users.
    task = chain([1, 0, 0, 1], [1], [[0], [1], [1], [0]], time_limit_s=1.5)
    solution = solve("nearest", task, replicas=1)
    assert fits(task, solution.placement)
    assert (solution.status, solution.gap) == ("feasible", pytest.approx(30 / 20 - 1))


def test_a_caller_may_have_used_highs_with_other_threads():
    script = """
import highspy
from hubcache.evaluation.papers.crcbp_runs import solve, toy_problem
theirs = highspy.Highs()
theirs.silent()
theirs.setOptionValue("threads", 2)
theirs.minimize(theirs.addVariable())
print(solve("nearest", toy_problem(), 2)[0].status)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "optimal\n"
