"""`hubcache init`."""

import re
import shutil
from pathlib import Path

import pytest

from hubcache._documents import read_document
from hubcache.emulation.run import check_runnable
from hubcache.emulation.scenario.scenario import load_scenario
from hubcache.experiments._grid import points
from hubcache.experiments._plan import plan


@pytest.fixture(scope="module")
def starter(cli, tmp_path_factory):
    directory = tmp_path_factory.mktemp("init") / "new" / "my cluster"
    result = cli.json("init", directory)
    assert result["kept"] == []
    assert set(map(Path, result["written"])) == {p for p in directory.rglob("*") if p.is_file()}
    return directory


def runnable(path):
    scenario = load_scenario(path)
    check_runnable(scenario, scenario.strategy_names, path)
    return scenario


def test_the_starter_files_work_as_they_are(cli, starter):
    assert cli.json("solve", starter / "cluster.yaml")["status"] == "optimal"
    assert runnable(starter / "scenario.yaml").players
    file = starter / "experiment.yaml"
    assert len(plan(points(read_document(file), file), file, print).rows) == 27
    for path in starter.glob("*.yaml"):
        assert (starter / re.search(r"\$schema=(\S+)", path.read_text())[1]).is_file()
    for name in ("prometheus.yml", "alerts.yml", "dashboard.json"):
        assert (starter / "monitoring" / name).stat().st_size


def test_the_commented_settings_work_too(starter, tmp_path):
    for path in starter.glob("*.yaml"):
        text = re.sub(r"(?m)^( *)# (?=\w+:( \S+)?$|  - )", r"\1", path.read_text())
        (tmp_path / path.name).write_text(text)
    scenario = runnable(tmp_path / "scenario.yaml")
    assert len(scenario.events) == 4
    assert scenario.cluster.origins
    assert scenario.cluster.controller.token_file == tmp_path / "token"


def test_nothing_is_overwritten_and_what_is_missing_is_added(cli, starter, tmp_path):
    shutil.copytree(starter / "schemas", tmp_path / "schemas")
    (tmp_path / "cluster.yaml").write_text("mine")
    (tmp_path / "scenario.yaml").symlink_to("elsewhere")
    done = cli("init", cwd=tmp_path)
    assert done.returncode == 0
    assert "kept  cluster.yaml" in done.stdout
    assert "wrote monitoring/alerts.yml" in done.stdout
    assert (tmp_path / "cluster.yaml").read_text() == "mine"
    assert not (tmp_path / "elsewhere").exists()


def test_a_file_in_place_of_the_directory_is_bad_input(cli, tmp_path):
    (tmp_path / "file").touch()
    assert "file: cannot make this directory" in cli.error("init", tmp_path / "file")
