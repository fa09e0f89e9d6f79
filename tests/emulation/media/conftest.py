import shlex
import subprocess

import pytest

from hubcache._documents import validate
from hubcache.emulation.scenario.catalogue import Catalogue


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def catalogue(tmp_path):
    """One video, as a scenario file in `tmp_path` would describe it."""
    return lambda **keys: validate(Catalogue, {"videos": 1, **keys}, tmp_path / "scenario.yaml")


@pytest.fixture
def ffmpeg(tmp_path):
    """Runs in `tmp_path`, and must have nothing to complain of."""

    def run(arguments):
        command = ["ffmpeg", "-nostdin", "-y", "-v", "error", *shlex.split(arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout

    return run
