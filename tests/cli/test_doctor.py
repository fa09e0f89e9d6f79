"""`hubcache doctor`, on machines that the tests make up."""

import json
import os
import sys

import pytest

from hubcache import HubcacheError, InputError
from hubcache.emulation import audience, doctor
from hubcache.emulation.hosts.browser import LIBRARIES
from hubcache.emulation.testbed import obstacles, requirements


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """A directory in which every program exists and succeeds, as the whole PATH of root."""
    for package in requirements.packages():
        for name in package.programs:
            (tmp_path / name).write_text("#!/bin/sh\n")
            (tmp_path / name).chmod(0o755)
    monkeypatch.setattr(requirements, "system_path", lambda: str(tmp_path))
    monkeypatch.setattr(obstacles, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(obstacles, "_TUN", tmp_path / "tun")
    (tmp_path / "tun").touch()
    for library in LIBRARIES.values():
        (tmp_path / library.script).parent.mkdir(parents=True)
        (tmp_path / library.script).touch()
    monkeypatch.setenv("NODE_PATH", str(tmp_path))
    monkeypatch.setattr(audience, "PROGRAMS", ["sh"])
    write_proc(tmp_path, {"self/status": "CapEff:\t000001ffffffffff\nSeccomp:\t0\n"})
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(sys, "platform", "linux")
    return tmp_path


def write_proc(directory, files):
    for name, text in files.items():
        (directory / "proc" / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / "proc" / name).write_text(text)


def fail_on(program, pattern, error="refused"):
    program.write_text(f'#!/bin/sh\ncase "$*" in {pattern}) echo "{error}" >&2; exit 1;; esac\n')


def findings():
    return {check.name: check for check in doctor.examine() if check.state != "ok"}


def test_a_complete_machine_has_no_findings(programs):
    assert findings() == {}


def test_a_missing_program_names_its_package(programs):
    (programs / "promtool").unlink()
    [check] = findings().values()
    assert (check.purpose, check.state) == ("watch", "missing")
    assert check.fix.endswith("install --no-install-recommends prometheus")


def test_only_players_in_a_browser_need_one(programs, monkeypatch):
    monkeypatch.setattr(audience, "PROGRAMS", ["no-such-browser"])
    assert {check.purpose for check in findings().values()} == {"browser"}
    assert "apt-get install chromium" in findings()["dashjs"].fix


@pytest.mark.parametrize(
    ("program", "pattern", "expected"),
    [
        ("unshare", "*", {"namespaces": "missing"}),
        ("unshare", "*htb*", {"rate limits": "missing"}),
        ("unshare", "*netem*", {"netem": "note"}),
        ("unshare", "*bridge*", {"bridge": "note"}),
        ("unshare", "*tuntap*", {"tap devices": "missing"}),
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


def test_a_user_needs_no_root_where_user_namespaces_work(programs, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    (programs / "unshare").write_text('#!/bin/sh\n[ "$1" = --user ]\n')
    assert findings() == {}
    requirements.require("testbed")


REFUSED = "unshare: unshare failed: Operation not permitted"
NO_MAP = "unshare: write failed /proc/self/uid_map: Operation not permitted"
NO_SPACE = "unshare: unshare failed: No space left on device"
NO_MOUNT = "unshare: mount /proc failed: Operation not permitted"
APPARMOR = {"sys/kernel/apparmor_restrict_unprivileged_userns": "1\n"}
SECCOMP = {"self/status": "CapEff:\t00000000a80425fb\nSeccomp:\t2\n"}
MASKED = {"self/mounts": "cgroup /sys/fs/cgroup cgroup2 rw\ntmpfs /proc/kcore tmpfs rw\n"}


@pytest.mark.parametrize(
    ("uid", "error", "files", "cause"),
    [
        (1000, NO_SPACE, {"sys/user/max_user_namespaces": "0\n"}, "max_user_namespaces is 0"),
        (0, NO_SPACE, {"sys/user/max_net_namespaces": "0\n"}, "max_net_namespaces is 0"),
        (1000, REFUSED, {"sys/kernel/unprivileged_userns_clone": "0\n"}, "userns_clone is 0"),
        (1000, NO_MAP, APPARMOR, "AppArmor"),
        (1000, NO_MAP, APPARMOR | SECCOMP, "AppArmor"),
        (1000, REFUSED, APPARMOR | SECCOMP, "seccomp"),
        (1000, NO_MOUNT, SECCOMP | MASKED, "covers /proc/kcore"),
        (0, REFUSED, APPARMOR | SECCOMP, "CAP_SYS_ADMIN"),
        (1000, REFUSED, {}, REFUSED),
    ],
)
def test_what_forbids_namespaces_is_named(programs, monkeypatch, uid, error, files, cause):
    monkeypatch.setattr(os, "geteuid", lambda: uid)
    fail_on(programs / "unshare", "*", error)
    write_proc(programs, files)
    [check] = findings().values()
    assert cause in check.detail
    with pytest.raises(HubcacheError, match=cause):
        requirements.require("testbed")


@pytest.mark.parametrize(
    ("absent", "name", "cause"),
    [("wirefilter", "vde-wirefilter", "vde-wirefilter"), ("tun", "tap devices", "does not exist")],
)
def test_a_stand_in_is_needed_only_without_netem(programs, absent, name, cause):
    (programs / absent).unlink()
    assert all(check.state == "note" for check in findings().values())
    requirements.require("testbed")
    fail_on(programs / "unshare", "*netem*")
    assert {n: check.state for n, check in findings().items()} == {"netem": "note", name: "missing"}
    with pytest.raises(HubcacheError, match=cause):
        requirements.require("testbed")


def test_a_slow_machine_sets_the_start_up_limit(programs, monkeypatch):
    monkeypatch.delenv("HUBCACHE_START_TIMEOUT_S", raising=False)
    assert requirements.start_timeout_s(10) == 90
    monkeypatch.setenv("HUBCACHE_START_TIMEOUT_S", "600")
    assert requirements.start_timeout_s(10) == 600
    for bad in ("10m", "0", "-1", "nan", "inf"):
        monkeypatch.setenv("HUBCACHE_START_TIMEOUT_S", bad)
        with pytest.raises(InputError, match=f"HUBCACHE_START_TIMEOUT_S: '{bad}' is not"):
            requirements.require("testbed")


def test_other_systems_are_told_the_way(programs, monkeypatch):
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
    assert [name for name in ready if ready[name]] == ["core"]
    assert {"testbed", "watch", "test"} < set(ready)
    text = cli("doctor", env=bare).stdout
    assert "Not ready for demo and emulate." in text
    assert "ffmpeg: sudo apt-get install" in text
