"""Users attach, move and leave."""

import pytest

from hubcache import InputError
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import CONTROLLER_PORT
from hubcache.controller.users.frames import read_host_frame
from hubcache.controller.users.users import User
from tests.controller.fakes import USER_PORT, Lab, arp_request, diamond
from tests.controller.walk import from_host


@pytest.fixture
def lab():
    lab = Lab(diamond(controller={"strategy": "crcbp", "user_timeout_s": 6}))
    lab.take_changes()
    return lab


def users(lab):
    return {user["address"]: user["site"] for user in lab.status()["users"]}


def test_attach_handover_and_departure(lab):
    player = lab.attach("r4")
    [(port, reply)] = lab.switches["r4"].frames
    assert (port, read_host_frame(reply).address) == (USER_PORT, "10.0.0.1")
    downlink = from_host(lab.wiring["r0"].router, "10.1.0.7", 40000)
    assert lab.walk("r0", downlink).end == ("r4", USER_PORT)

    lab.attach("r2")
    assert lab.walk("r0", downlink).end == ("r2", USER_PORT)
    assert lab.walk("r4", player).port == CONTROLLER_PORT

    lab.switches["r2"].tell(of.PortDown(USER_PORT))
    lab.settle()
    assert (users(lab), lab.walk("r0", downlink).port) == ({}, None)
    events = [lab.metric("user_events_total", event=e) for e in ("attach", "handover", "detach")]
    assert events == [1, 1, 1]


def test_a_silent_user_leaves_unless_the_core_announced_them(lab):
    lab.attach("r4", "10.1.0.1", "02:00:00:00:00:01")
    lab.attach("r3", "10.1.0.2", "02:00:00:00:00:02")
    lab.controller.fabric.host_tracker.attach(
        lab.now, User("10.1.0.3", "02:00:00:00:00:03", "r2", 9, True)
    )
    busy = lab.switches["r3"]
    for second in range(1, 11):
        busy.packets = dict.fromkeys(busy.entries, second)
        lab.run(1)
    assert users(lab) == {"10.1.0.2": "r3", "10.1.0.3": "r2"}


def test_a_host_cannot_take_another_address(lab):
    lab.attach("r4")
    for address in ("10.1.0.7", "10.0.0.14", "192.0.2.9"):
        lab.attach("r1", address, "02:00:00:00:00:66")
    assert users(lab) == {"10.1.0.7": "r4"}
    assert lab.metric("packet_ins_total", outcome="rejected") == 3


def test_packet_ins_and_users_are_limited():
    lab = Lab(diamond(controller={"max_users": 10}))
    for number in range(1000):
        request = arp_request(
            "02:00:00:00:00:66", f"10.1.{number // 250}.{number % 250}", "10.0.0.1"
        )
        lab.switches["r4"].tell(of.PacketIn(USER_PORT, request))
    assert lab.metric("packet_ins_total", outcome="limited") == 800
    assert len(users(lab)) == 10
    with pytest.raises(InputError, match="max_users"):
        lab.controller.fabric.host_tracker.attach(
            lab.now, User("10.1.9.9", "02:00:00:00:00:03", "r2", 9)
        )
