"""The parts of the testbed that can be checked without root."""

import os
import subprocess
import sys

import pytest

from hubcache import HubcacheError
from hubcache.emulation.cpu import CpuMeter
from hubcache.emulation.testbed import requirements


def test_mininet_loads_without_the_distutils_that_python_3_12_dropped():
    """On Python 3.11 too, the copy in use must be the one that setuptools brings."""
    code = "import hubcache.emulation.agent.network, distutils.version as v; print(v.__file__)"
    assert "setuptools" in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.parametrize(
    ("spare", "forwarding", "bottleneck"), [(0.5, 0.3, False), (0.02, 0.3, True), (0.5, 0.99, True)]
)
def test_a_saturated_machine_or_switch_is_the_bottleneck(spare, forwarding, bottleneck):
    now = 0
    meter = CpuMeter(lambda: now * forwarding, lambda: (now * 200 * spare, now * 200), lambda: now)
    while (now := now + 1) < 10:
        meter.sample()
    assert meter.summary()["bottleneck"] is bottleneck


def test_missing_root_and_missing_packages_are_named(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(requirements, "system_path", lambda: str(tmp_path))
    with pytest.raises(HubcacheError, match=r"apt-get install mininet .* needs root") as raised:
        requirements.require("testbed")
    assert "prometheus" not in str(raised.value)
