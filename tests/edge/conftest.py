import logging
import tempfile

import pytest

from tests.edge.rig import Rig


@pytest.fixture
async def rig(tmp_path, caplog):
    # A Unix socket's path is limited to about 100 bytes, which tmp_path may exceed.
    with tempfile.TemporaryDirectory() as short:
        async with Rig(tmp_path, f"{short}/hub") as running:
            yield running
    assert not [r.getMessage() for r in caplog.get_records("call") if r.levelno >= logging.ERROR]


@pytest.fixture
def origin(rig):
    return rig.origin


@pytest.fixture
def hub(rig):
    return rig.hub


@pytest.fixture
async def edge(rig):
    """A lone reverse proxy with unlimited room."""
    return await rig.lone()
