"""A pytest plug-in that fails any test whose testbed fell back from what a stock kernel has."""

import pytest

from hubcache.emulation.testbed.testbed import Testbed


@pytest.fixture(scope="session", autouse=True)
def _every_testbed_uses_the_stock_kernel():
    start = Testbed._start

    def checked_start(bed):
        start(bed)
        assert (bed.platform["datapath"], bed.platform["delay"]) == ("kernel", "netem")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Testbed, "_start", checked_start)
        yield
