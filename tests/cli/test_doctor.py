"""`hubcache doctor`, on machines that the tests make up."""

import json
import os
import sys

import pytest

from hubcache.emulation import doctor
from hubcache.emulation.testbed import requirements


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """A directory in which every program exists and succeeds, as the whole PATH of root."""
    for package in requirements.packages():
        for name in package.programs:
            (tmp_path / name).write_text("#!/bin/sh\n")
            (tmp_path / name).chmod(0o755)
    for module in (doctor, requirements):
        monkeypatch.setattr(module, "system_path", lambda: str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(sys, "platform", "linux")
    return tmp_path


def fail_on(program, pattern):
    program.write_text(f'#!/bin/sh\ncase "$*" in {pattern}) echo refused >&2; exit 1;; esac\n')


def findings():
    return {check.name: check for check in doctor.examine() if check.state != "ok"}


def test_a_complete_machine_has_no_findings(programs):
    assert findings() == {}


def test_a_missing_program_names_its_package(programs):
    (programs / "promtool").unlink()
    [check] = findings().values()
    assert (check.purpose, check.state) == ("watch", "missing")
    assert check.fix.endswith("install --no-install-recommends prometheus")


@pytest.mark.parametrize(
    ("program", "pattern", "expected"),
    [
        ("unshare", "*", {"namespaces": "missing"}),
        ("unshare", "*tbf*", {"rate limits": "missing"}),
        ("unshare", "*netem*", {"netem": "note"}),
        ("unshare", "*tuntap*", {}),
        ("unshare", "*add-dp*|*tuntap*", {"kernel datapath": "note", "tap devices": "missing"}),
        ("ffmpeg", "*libx264*", {"H.264 encoder": "missing"}),
    ],
)
def test_what_is_installed_is_tried(programs, program, pattern, expected):
    fail_on(programs / program, pattern)
    found = findings()
    assert {name: check.state for name, check in found.items()} == expected
    assert all(check.fix for check in found.values())
    assert all(check.detail == "refused" for check in found.values() if check.state == "missing")


def test_other_users_and_systems_are_told_the_way(programs, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert {name: check.fix for name, check in findings().items()} == {"root": "use sudo"}
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "vagrant up" in findings()["Linux"].fix


def test_a_missing_library_is_named(programs, monkeypatch):
    monkeypatch.setattr(doctor, "_is_installed", lambda name: name != "os-ken")
    assert findings()["Python libraries"].fix.endswith("pip install os-ken")


def test_the_command_fails_where_the_testbed_cannot_run(cli, tmp_path):
    bare = {**os.environ, "PATH": str(tmp_path)}
    done = cli("doctor", "--json", env=bare)
    assert done.returncode == 1
    ready = json.loads(done.stdout)["ready"]
    assert ready == {"core": True, "testbed": False, "watch": False, "test": False}
    text = cli("doctor", env=bare).stdout
    assert "Not ready for demo and emulate." in text
    assert "ffmpeg: sudo apt-get install" in text
