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


def test_the_demo_needs_neither_root_nor_the_stand_in_for_netem(checkout):
    checkout.packages.write_text("testbed dash sh\ndelay stand-in no-such\n")
    done, calls = checkout.run("demo", uid=1000)
    assert done.returncode == 0, done.stderr
    assert calls.endswith("hubcache demo\n")


@pytest.mark.parametrize("job", ["setup", "demo", "test"])
def test_python_3_10_is_refused_before_anything_is_installed(checkout, job):
    checkout.packages.write_text("testbed absent no-such\n")
    for name in ("python3", *(f"python3.{minor}" for minor in range(11, 15))):
        checkout.stub(name, '#!/bin/sh\n[ "$1" = --version ] && echo Python 3.10.12\n')
    done, calls = checkout.run(job)
    assert (done.returncode, calls) == (1, "")
    assert "needs Python 3.11 or later, and python3 is Python 3.10.12" in done.stderr


def test_a_system_that_would_install_python_3_10_is_refused_too(checkout):
    for name in ("python3", *(f"python3.{minor}" for minor in range(11, 15))):
        checkout.stub(name, "#!/bin/sh\nexit 127\n")
    checkout.stub("apt-cache", "#!/bin/sh\necho Version: 3.10.6-1~22.04\n")
    done, calls = checkout.run("setup")
    assert (done.returncode, calls) == (1, "")
    assert "this system offers 3.10;" in done.stderr
    checkout.stub("apt-cache", "#!/bin/sh\necho Version: 3.11.2-1\n")
    assert checkout.run("setup", uid=1000)[0].stderr.endswith("recommends python3-venv\n")


def test_the_guest_and_its_packages_come_only_with_stock_kernel(checkout):
    calls = checkout.run("test", "-k", "a b", "--stock-kernel")[1]
    assert calls.endswith("python -m tests.stock_kernel -k a b\n")
    assert "ruff" not in calls
    checkout.packages.write_text("guest emulator no-such\n")
    assert checkout.run("test", uid=1000)[0].returncode == 0
    assert checkout.run("test", "--stock-kernel", uid=1000)[0].stderr.endswith(" emulator\n")


def test_setup_installs_a_browser_and_its_players_only_when_asked(checkout):
    assert "npm" not in checkout.run("setup")[1]
    assert "npm install" in checkout.run("setup", "--browser")[1]
    checkout.packages.write_text("browser viewer no-such\n")
    assert checkout.run("setup", uid=1000)[0].returncode == 0
    assert checkout.run("setup", "--browser", uid=1000)[0].stderr.endswith(" viewer\n")


def test_the_demo_installs_tcpdump_only_to_capture(checkout):
    checkout.packages.write_text("capture sniffer no-such\n")
    assert checkout.run("demo", uid=1000)[0].returncode == 0
    for arguments in (
        ["demo", "--capture", "r0-r1"],
        ["demo", "--capture=u1"],
        ["setup"],
        ["test"],
    ):
        assert checkout.run(*arguments, uid=1000)[0].stderr.endswith(" sniffer\n")


def test_the_package_list_has_only_purposes_that_the_script_installs():
    purposes = {"testbed", "delay", "watch", "capture", "browser", "test", "guest"}
    assert {package.purpose for package in packages()} == purposes
    assert all(package.programs for package in packages())
