"""Fills and prefetch use what viewers leave of each link, and none waits for ever."""

import pytest

from hubcache import _messages as msg
from tests.controller.fakes import Lab, diamond, unit

BUSY = {("r1", "r3"): 18}
OBJECTS = [unit(f"o{n}", size=20_000, segments=1) for n in range(6)]
FILM = unit("film")


@pytest.fixture
def lab():
    """The middle link of the hub's path to r4 is nearly full."""
    lab = Lab()
    for edge in lab.edges.values():
        edge.fills_at_once = False
    lab.carry(8, BUSY)
    return lab


def ask(lab, site, *units):
    lab.edges[site].report(*(msg.Demand("a user", wanted) for wanted in units))


def test_fills_wait_for_every_link_on_their_path_and_then_go_two_at_a_time(lab):
    edge = lab.edges["r4"]
    ask(lab, "r4", *OBJECTS)
    ask(lab, "r2", elsewhere := unit("elsewhere", segments=1))
    lab.carry(5, BUSY)
    assert (len(edge.pinned), edge.filling) == (6, set())
    assert lab.edges["r2"].filling == {elsewhere.key}
    lab.edges["r2"].finish(elsewhere.key)
    lab.carry(0.3, BUSY)
    assert not lab.status()["settled"]

    lab.run(3)
    for _ in range(3):
        assert len(edge.filling) == 2
        for key in sorted(edge.filling):
            edge.finish(key)
        lab.run(0.1)
    assert (len(edge.whole), lab.status()["settled"]) == (6, True)


def test_a_link_that_is_never_quiet_gives_fills_a_twentieth_of_its_time(lab):
    ask(lab, "r4", *(unit(f"o{n}", size=125_000, segments=1) for n in range(2)))  # 50 ms each
    lab.carry(29.5, BUSY)
    started = [len(lab.edges["r4"].filling)]
    for _ in range(2):
        lab.carry(1.2, BUSY)
        started.append(len(lab.edges["r4"].filling))
    assert started == [0, 1, 2]


def test_a_fill_for_a_viewer_at_its_site_yields_only_briefly(lab):
    ask(lab, "r4", FILM)
    lab.carry(1, BUSY)
    assert lab.edges["r4"].sent(msg.Pin) == [msg.Pin(FILM, fill=False)]
    lab.carry(1.5, BUSY)
    assert lab.edges["r4"].filling == {FILM.key}


def test_a_fill_that_the_last_whole_copy_waits_on_yields_only_briefly(lab):
    moved = OBJECTS[0]
    ask(lab, "r1", moved)
    lab.carry(0.3, BUSY)
    lab.edges["r1"].finish(moved.key)
    ask(lab, "r4", *[moved] * 5)
    lab.carry(1, BUSY)
    assert (lab.edges["r4"].pinned.keys(), lab.edges["r4"].filling) == ({moved.key}, set())
    lab.carry(1.5, BUSY)
    assert (lab.edges["r4"].filling, lab.holders(moved)) == ({moved.key}, ["r1"])


def test_prefetch_waits_for_a_quiet_backhaul(monkeypatch):
    lab = Lab(diamond(backhaul={"delay_ms": 100, "rate_mbps": 10}))
    monkeypatch.setattr(lab.controller.strategy, "place", lambda problem: None)
    lab.carry(8, {(None, "r0"): 9.5})
    ask(lab, "r4", FILM)
    lab.carry(2, {(None, "r0"): 9.5})
    assert lab.edges["r0"].sent(msg.Prefetch) == []
    lab.run(3)
    assert lab.edges["r0"].sent(msg.Prefetch) == [msg.Prefetch(FILM)]
