"""The generated demand."""

import numpy as np
import pytest

from hubcache import InputError
from hubcache.evaluation.traces.workload import DAY_S, Workload
from hubcache.evaluation.traces.workload_statistics import MEASURED, statistics


def figures(**settings):
    return statistics(*Workload(requests=40_000, titles=5000, days=4, **settings).columns()[:3])


def test_the_defaults_have_the_statistics_of_the_measured_trace():
    time_s, site, title, _ = Workload(seed=7).columns()
    found = statistics(time_s, site, title)
    for name, measured in MEASURED.items():
        assert found[name] == pytest.approx(measured, rel=0.3 if "gap" in name else 0.08), name
    by_site = np.bincount(site)
    assert (by_site.min(), by_site.max()) == pytest.approx((28_000, 103_000), rel=0.2)
    by_hour = np.bincount((time_s % DAY_S // 3600).astype(int))
    assert by_hour.max() > 3 * by_hour.min()


def test_statistics_of_a_case_worked_by_hand():
    time_s = np.array([0, 10, 30, DAY_S + 30, DAY_S + 40])
    found = statistics(time_s, np.array([0, 1, 0, 0, 0]), np.array([0, 0, 1, 1, 2]))
    assert found["titles"] == 3
    assert found["requested_once"] == found["at_several_sites"] == 1 / 3
    assert found["top_500_next_day"] == 1 / 2
    assert found["gap_p50_s"] == (10 + DAY_S) / 2


def test_the_seed_decides_everything():
    first, again, other = (list(Workload(requests=500, titles=99, seed=n)) for n in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("count", [1, 2, 20_001])
def test_requests_are_ordered_and_as_described(count):
    workload = Workload((2, 5), count, 300, 0.5, burstiness=0.9, size=1000, size_spread=1)
    requests = list(workload)
    times = [request[0] for request in requests]
    assert len(requests) == count
    assert times == sorted(times)
    assert 0 <= times[0] <= times[-1] <= DAY_S / 2
    assert {request[1] for request in requests} <= {2, 5}
    assert len({request[2:] for request in requests}) == len({request[2] for request in requests})


def test_each_setting_moves_its_statistic():
    usual = figures()
    assert figures(lifetime_days=0)["top_500_next_day"] > usual["top_500_next_day"] + 0.1
    assert figures(locality=0.9)["at_several_sites"] < usual["at_several_sites"] - 0.1
    assert figures(burstiness=0.7)["gap_p50_s"] < usual["gap_p50_s"] / 2
    assert figures(zipf=1.5)["top_percent_share"] > usual["top_percent_share"] + 0.1


@pytest.mark.parametrize("setting", [{"requests": 0}, {"locality": 1.5}, {"days": float("nan")}])
def test_a_setting_out_of_range_is_named(setting):
    with pytest.raises(InputError, match=f"{next(iter(setting))}: should be from"):
        Workload(**setting)
