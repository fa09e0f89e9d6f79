"""A viewer who may switch renditions gets a few segments ahead, and no whole unit."""

from dataclasses import replace

import pytest

from hubcache import _messages as msg
from tests.controller.fakes import Lab, diamond, unit


def rung(name, index=0):
    plain = unit("film", index)
    return replace(plain, key=f"{plain.video}#{name}/{index}", rendition=name)


def play(lab, site, wanted, span, ahead=(), user="ann", repeat=False):
    lab.edges[site].report(msg.Demand(user, wanted, ahead, repeat, ladder="video", span=span))
    lab.run(0.2)


def cold(strategy):
    lab = Lab(diamond(controller={"strategy": strategy}))
    for edge in lab.edges.values():
        edge.fills_at_once = False
    return lab


@pytest.mark.parametrize("strategy", ["adaptive", "crcbp"])
def test_prefetch_follows_the_span_and_ends_at_once_with_a_switch(strategy):
    lab, low, following, sound = cold(strategy), rung("low"), rung("low", 1), rung("sound")
    play(lab, "r4", low, (1, 1))
    play(lab, "r4", low, (2, 3), repeat=True)
    play(lab, "r4", low, (3, 5), (following,), repeat=True)
    hub = lab.edges["r0"]
    assert [(order.unit, order.span) for order in hub.sent(msg.Prefetch)] == [
        (low, (2, 3)),
        (low, (3, 4)),
        (following, (0, 1)),
    ]
    assert not any(edge.filling for edge in lab.edges.values())

    lab.edges["r4"].report(msg.Demand("ann", sound))
    lab.run(0.2)
    hub.orders.clear()
    play(lab, "r4", rung("high"), (4, 4))
    assert set(hub.sent(msg.Prefetch)) == {msg.Prefetch(u, span=(0, 0)) for u in (low, following)}
    assert {viewer.unit for viewer in lab.controller.content.viewers} == {sound, rung("high")}


def test_a_replica_that_a_switch_left_partial_is_completed_once_another_site_wants_it():
    lab, low = cold("adaptive"), rung("low")
    play(lab, "r4", low, (1, 1))
    play(lab, "r4", rung("high"), (2, 2))
    assert (low.key in lab.edges["r4"].pinned, lab.edges["r4"].filling) == (True, set())
    play(lab, "r3", low, (1, 1), user="bob")
    assert lab.edges["r4"].filling == {low.key}


def test_a_holding_does_not_take_the_viewers_token_from_later_fills():
    lab, bare = Lab(), unit("film")
    signed = replace(bare, segments=tuple(msg.Segment(f"{s.url}?token=a") for s in bare.segments))
    lab.want("r1", signed)
    lab.edges["r0"].report(msg.Holding(bare, whole=True, pinned=False))
    assert lab.controller.content.catalogue.get(bare.key) == signed
