"""Marks every test here `testbed`, and skips them where no testbed can run, except in CI."""

import os
from pathlib import Path

import pytest

from hubcache import HubcacheError
from hubcache.emulation.testbed.requirements import require


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.testbed)


@pytest.fixture(scope="session", autouse=True)
def _machine_can_emulate():
    try:
        require("testbed")
        if os.geteuid() != 0:
            raise HubcacheError("the testbed's tests need root")
    except HubcacheError as error:
        if os.environ.get("CI") == "true":
            raise
        pytest.skip(str(error))
