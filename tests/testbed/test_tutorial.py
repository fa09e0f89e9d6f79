"""docs/tutorial.md, followed as written in an empty folder.

HUBCACHE may name the `hubcache` program of another installation, such as a wheel's.
"""

import csv
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "tutorial.md").read_text()
BLOCK = re.compile(r"(?:Save\sthis\sas\s`([^`]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def environment(programs):
    """One in which `hubcache` is the program under test."""
    variables = dict(os.environ)
    if installed := variables.get("HUBCACHE"):
        argv = [str(Path(installed).absolute())]
        variables.pop("PYTHONPATH", None)
    else:
        argv = [sys.executable, "-m", "hubcache"]
    (programs / "hubcache").write_text(f'#!/bin/sh\nexec {shlex.join(argv)} "$@"\n')
    (programs / "hubcache").chmod(0o755)
    return variables | {"PATH": f"{programs}{os.pathsep}{variables['PATH']}"}


def lines(text):
    """Without their spacing, since a column's width depends on rows that the page leaves out."""
    return [" ".join(line.split()) for line in text.splitlines()]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def outputs(folder, tmp_path_factory):
    """Follows the page. Gives each output that it shows, with what was really printed."""
    variables = environment(tmp_path_factory.mktemp("programs"))
    pairs, printed = [], ""
    for name, language, text in BLOCK.findall(PAGE):
        if name:
            (folder / name).write_text(text)
        elif language == "text":
            pairs.append((text, printed))
        else:
            assert language == "sh", f"the page does not say what to do with:\n{text}"
            # The demo takes minutes, and test_demo.py plays it. Here its flags are only parsed.
            script = re.sub(r"(?m)^hubcache demo\b.*", r"\g<0> --help", text)
            done = subprocess.run(
                ["sh", "-ec", script],
                cwd=folder,
                env=variables,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                check=False,
            )
            printed = done.stdout
            assert done.returncode == 0, f"{text}\n{printed}"
    return pairs


def test_every_output_on_the_page_is_printed_by_the_commands_above_it(outputs):
    assert len(outputs) == PAGE.count("```text") > 0
    for shown, printed in outputs:
        assert [line for line in lines(printed) if line in lines(shown)] == lines(shown), printed


def test_the_commands_make_the_pictures_and_the_reports(outputs, folder):
    for picture in ("network.png", "results/figures/demand_multiple.png"):
        assert f"(images/{Path(picture).name})" in PAGE
        assert (folder / picture).read_bytes().startswith(b"\x89PNG")
    assert "second chance" in (folder / "results" / "report.html").read_text()
    assert "SecondChance" in (folder / "packets" / "report.html").read_text()


def test_the_strategies_rank_at_every_cache_size_as_the_figure_shows(outputs, folder):
    with (folder / "results" / "results.csv").open() as file:
        rows = sorted(csv.DictReader(file), key=lambda row: float(row["demand_multiple"]))
    for cache in ("100 MB", "200 MB", "400 MB"):
        ranking = [row["strategy"] for row in rows if row["cache"] == cache]
        assert ranking == ["lru", "lru-nearest", "second chance", "adaptive"]


def test_the_strategy_on_the_page_is_the_shipped_example():
    example = (ROOT / "examples" / "own-strategy" / "second_chance.py").read_text()
    assert ("second_chance.py", "python", example) in BLOCK.findall(PAGE)


def test_the_pictures_on_the_page_exist_and_are_small():
    for picture in re.findall(r"\((images/.+?)\)", PAGE):
        assert (ROOT / "docs" / picture).stat().st_size < 150_000, picture
