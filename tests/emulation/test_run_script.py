"""`./run` in a copy of its few inputs, with stand-ins for the programs that install things."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from hubcache.emulation.testbed.requirements import packages

ROOT = Path(__file__).parents[2]
# Logs its arguments, and makes a "virtual environment" of copies of itself.
PYTHON = """#!/bin/sh
echo "${0##*/} $*" >>"$LOG"
if [ "$2" = venv ]; then
    mkdir -p "$4/bin"
    echo "$4" >"$4/bin/activate"
    for name in python hubcache ruff mypy pytest; do cp "$0" "$4/bin/$name"; done
fi
"""


class Checkout:
    def __init__(self, directory):
        self.root, self.stubs = directory / "a checkout", directory / "bin"
        self.packages = self.root / "hubcache/emulation/packages.txt"
        self.packages.parent.mkdir(parents=True)
        self.packages.write_text("# comment\ntestbed dash sh\n")
        shutil.copy(ROOT / "run", self.root)
        (self.root / "pyproject.toml").write_text("first")
        self.stubs.mkdir()
        self.stub("python3", PYTHON)
        self.stub("apt-get", PYTHON)
        self.stub("npm", PYTHON)
        (self.root / "package.json").write_text("{}")
        (self.root / "node_modules").mkdir()

    def stub(self, name, text):
        (self.stubs / name).write_text(text)
        (self.stubs / name).chmod(0o755)

    def run(self, *arguments, uid=0):
        """The finished script, and what it called."""
        self.stub("id", f"#!/bin/sh\necho {uid}\n")
        log = self.stubs / "log"
        log.write_text("")
        done = subprocess.run(
            ["bash", self.root / "run", *arguments],
            env={"PATH": f"{self.stubs}:{os.defpath}", "LOG": log},
            capture_output=True,
            text=True,
            check=False,
        )
        return done, log.read_text()


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


def test_it_installs_once_and_again_only_when_the_project_changes(checkout):
    done, calls = checkout.run("demo", "--json")
    assert "installing hubcache" in done.stderr
    assert "pip install" in calls
    assert calls.endswith("hubcache demo --json\n")

    done, calls = checkout.run("demo")
    assert (done.returncode, done.stderr) == (0, "")
    assert "pip install" not in calls

    (checkout.root / "pyproject.toml").write_text("second")
    assert "pip install" in checkout.run("demo")[1]


def test_the_tests_get_their_extra_and_every_check_runs(checkout):
    checkout.run("setup")
    calls = checkout.run("test", "-k", "x")[1]
    assert "checkout[test]" in calls
    checks = ["ruff check", "ruff format --check", "mypy ", "npm exec --no -- eslint"]
    assert calls.splitlines()[-5:] == [*checks, "pytest -n 2 --dist loadfile -k x"]
    assert "pip install" not in checkout.run("demo")[1]


def test_without_root_it_says_what_needs_it(checkout):
    checkout.packages.write_text("testbed dash sh\ntestbed absent sh no-such\ntest other no-such\n")
    done, calls = checkout.run("setup", uid=1000)
    assert done.returncode == 1
    assert done.stderr.endswith("sudo apt-get install --no-install-recommends absent\n")
    assert "apt-get" not in calls
    assert (
        "the demo needs root, to make network namespaces"
        in checkout.run("demo", uid=1000)[0].stderr
    )


def test_the_package_list_has_only_purposes_that_the_script_installs():
    assert {package.purpose for package in packages()} == {"testbed", "watch", "test"}
    assert all(package.programs for package in packages())
