"""A user's strategy in the controller: alone, failing, and edited."""

import pytest

from hubcache import _messages as msg
from hubcache.controller.server.service import Service
from tests.controller.fakes import Lab, diamond, unit

A = unit("a")
OWN = """
from hubcache.placement import Solution, Strategy

class Own(Strategy):
    def {method}(self, *given):
        {body}
"""


def own(folder, method, body):
    (folder / "own.py").write_text(OWN.format(method=method, body=body))
    return f"{folder / 'own.py'}:Own"


@pytest.mark.parametrize("keep_passing", [None, False])
def test_a_scheme_alone_has_no_prefetch_and_no_room_held_back(monkeypatch, keep_passing):
    sites = [{"name": f"r{n}", "cache": 10**8} for n in range(5)]
    settings = {"strategy": "crcbp", "options": {"keep_passing": keep_passing}}
    lab = Lab(diamond(sites=sites, controller=settings))
    monkeypatch.setattr(lab.controller.strategy, "place", lambda problem: None)
    lab.want("r4", A, ahead=[unit("a", 1)])
    usual, hub = keep_passing is None, lab.edges["r0"]
    assert hub.sent(msg.Welcome) == [msg.Welcome(keep_passing=usual)]
    assert bool(hub.sent(msg.Prefetch)) == usual
    assert lab.controller.strategy.network.capacity[0] == (0.98e8 if usual else 1e8)
    assert lab.status()["strategy_failure"] is None


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        *((m, "1 / 0", "ZeroDivisionError") for m in ("place", "observe", "resync", "gateways")),
        ("observe", "raise SystemExit(3)", "SystemExit: 3"),
        (
            "observe",
            "given[0].keep(1, str(given[1]), 300_000)",
            "observe() overfills the cache of r1",
        ),
        ("place", "return Solution(given[0].demand >= 0)", "overfills the cache of r1"),
    ],
)
def test_status_keeps_the_first_failure_and_counts_the_rest(tmp_path, method, body, message):
    lab = Lab(diamond(controller={"strategy": own(tmp_path, method, body)}))
    for number, name in enumerate("abcd", 1):
        lab.want("r1", unit(name), first_user=number)
    failure = lab.status()["strategy_failure"]
    assert message in failure["message"]
    assert failure["message"] in failure["traceback"]
    assert "overfills" in message or f'own.py", line 6, in {method}' in failure["traceback"]
    assert failure["count"] >= (1 if method == "resync" else 2)
    assert lab.dial("r4", unit("z")).path[-1] == "r0"


async def test_a_strategy_beside_the_cluster_file_is_read_again_on_a_reload(tmp_path):
    own(tmp_path, "version", "return 1")
    path = tmp_path / "cluster.yaml"
    path.write_text(
        "{hub: r0, sites: [{name: r0}], backhaul: {delay_ms: 1}, "
        "origins: [{url: 'http://127.0.0.1'}], controller: {strategy: 'own.py:Own'}}"
    )
    service = Service(path)
    try:
        assert service.controller.strategy.version() == 1
        own(tmp_path, "version", "return 2")
        service.reload()
        assert service.controller.strategy.version() == 2
    finally:
        service.close()


def test_lru_which_never_prefetches_has_all_of_the_hubs_cache():
    sites = [{"name": f"r{n}", "cache": 10**8} for n in range(5)]
    lab = Lab(diamond(sites=sites, controller={"strategy": "lru"}))
    assert lab.controller.strategy.network.capacity[0] == 1e8
