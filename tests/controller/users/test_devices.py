"""Ordinary devices get an address and keep it, and the status says why when they cannot."""

from dataclasses import replace

import pytest

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import CONTROLLER_PORT, ETH_ARP, VLAN_PRESENT
from hubcache.controller.users.dhcp import Kind, read_message
from hubcache.controller.users.frames import BROADCAST_MAC, read_host_frame
from hubcache.controller.users.rules import answers_rule, read_user, user_rules
from hubcache.controller.users.users import User
from tests.controller.fakes import USER_PORT, arp_request
from tests.controller.users.devices import (
    ADDRESS,
    NONE,
    OTHER,
    PHONE,
    RELAY,
    SERVER,
    answer,
    hear,
    ip,
    ipv6,
    packed,
    ping,
    request,
    small_lab,
    tagged,
)
from tests.controller.walk import from_host, tcp

AT_HOME = User(ADDRESS, PHONE, "r2", USER_PORT)


@pytest.fixture
def lab():
    return small_lab()


def tracker(lab):
    return lab.controller.fabric.host_tracker


def holder(lab):
    return tracker(lab).users.get(ADDRESS)


def problems(lab):
    return "\n".join(lab.status()["problems"])


def from_core(lab, frame):
    return hear(lab, "r0", lab.wiring["r0"].router.port, frame)


def dhcp_in(sent, port):
    [frame] = sent.values()
    return read_message(read_host_frame(frame).udp_data(port))


def udp(packet, target, port):
    return packet | {"ipv4_dst": target, "ip_proto": 17, "udp_dst": port}


def run_answering(lab, seconds, user=AT_HOME, each_step=lambda: None):
    """The user answers ARP, which its switch counts if it has a rule to."""
    switch, key = lab.switches[user.site], answers_rule(user).key
    reply = {"in_port": user.port, "eth_src": user.mac, "eth_type": ETH_ARP, "arp_op": 2}
    for _ in range(round(seconds * 10)):
        each_step()
        switch.frames.clear()
        lab.run(0.1)
        for port, frame in switch.frames:
            if (port, read_host_frame(frame).asks_for) == (user.port, user.address):
                assert switch.process(reply | {"arp_spa": user.address}) is None
                switch.packets[key] = switch.packets.get(key, 0) + 1
        if of.Remove(answers_rule(user)) in lab.take_changes():
            switch.packets.pop(key, None)
    switch.packets.pop(key, None)


def test_a_lease_is_relayed_renewed_at_another_site_and_released(lab):
    sent = hear(lab, "r2", USER_PORT, tagged(request(Kind.DISCOVER), 30))
    assert list(sent) == [("r0", lab.wiring["r0"].router.port)]
    assert dhcp_in(sent, 67).relay_address == RELAY
    sent = from_core(lab, answer(Kind.OFFER, options=b"\3\4\x0a\1\0\1"))
    assert (read_host_frame(sent["r2", USER_PORT]).vlan, holder(lab)) == (30, None)
    assert dhcp_in(sent, 68).options == {53: b"\2", 3: packed(RELAY)}
    from_core(lab, answer(Kind.ACK))
    assert holder(lab) == replace(AT_HOME, vlan=30)

    lab.mtus["r0", lab.wiring["r0"].link_ports["r1"]] = 1400
    phone = lab.attach("r1")
    lab.run(9)
    assert lab.walk("r1", udp(phone, SERVER, 67)).end == ("r1", CONTROLLER_PORT)
    hear(lab, "r1", USER_PORT, request(Kind.REQUEST, source=ADDRESS, client=ADDRESS))
    sent = from_core(lab, answer(Kind.ACK, client=ADDRESS))
    assert read_host_frame(sent["r1", USER_PORT]).to_address == ADDRESS
    assert dhcp_in(sent, 68).options[26] == (1400).to_bytes(2)
    assert hear(lab, "r1", USER_PORT, request(Kind.RELEASE, source=ADDRESS, client=ADDRESS))
    assert holder(lab) is None


def test_no_user_speaks_for_another_or_for_the_server(lab):
    lab.attach("r2")
    other = lab.attach("r1", "10.1.0.66", OTHER)
    for forged in (
        request(Kind.DISCOVER, OTHER, mac=PHONE),
        request(Kind.DISCOVER, OTHER, relay="10.1.0.66"),
        request(Kind.RELEASE, OTHER, client=ADDRESS),
        request(Kind.RELEASE, PHONE, client=ADDRESS),
        request(Kind.DECLINE, OTHER, options=b"\x32\4" + packed(ADDRESS)),
    ):
        assert not hear(lab, "r1", USER_PORT, forged)
    as_phone = request(Kind.DISCOVER, OTHER, options=b"\x3d\7\1" + packed(PHONE) + b"\x34\1\3")
    assert dhcp_in(hear(lab, "r1", USER_PORT, as_phone), 67).options == {53: b"\1"}

    hear(lab, "r2", USER_PORT, request(Kind.DISCOVER))
    assert not hear(lab, "r0", USER_PORT, answer(Kind.OFFER))
    assert not hear(lab, "r0", lab.wiring["r0"].edge.port, answer(Kind.OFFER))
    assert not from_core(lab, answer(Kind.OFFER, source="10.200.0.68"))
    assert not from_core(lab, answer(Kind.OFFER, xid=b"else"))
    assert from_core(lab, answer(Kind.OFFER))
    ends = [lab.walk("r1", udp(other, ADDRESS, port)).port for port in (68, 0, 5000)]
    assert ends == [None, None, USER_PORT]
    lab.attach("r1", RELAY, OTHER)
    assert (holder(lab), len(tracker(lab).users)) == (AT_HOME, 2)
    lab.run(11)
    assert not from_core(lab, answer(Kind.OFFER)), "the request is forgotten"


def test_ping_and_dns_work_and_tags_and_broadcasts_stay_at_the_site(lab):
    hear(lab, "r2", USER_PORT, tagged(arp_request(PHONE, ADDRESS, RELAY), 30))
    router = lab.wiring["r0"].router
    untagged = tcp(USER_PORT, PHONE, ADDRESS, str(router.address), 53)
    phone, echo = untagged | {"vlan_vid": VLAN_PRESENT | 30}, {"ip_proto": 1, "icmpv4_type": 8}
    for packet in (phone, phone | echo, udp(phone, str(router.address), 53)):
        walk = lab.walk("r2", packet)
        assert walk.end == ("r0", router.port) and "vlan_vid" not in walk.packet
    assert lab.walk("r2", phone | {"tcp_dst": 22}).port is None
    assert lab.walk("r2", untagged).port == CONTROLLER_PORT
    assert lab.walk("r0", from_host(router, ADDRESS, 999)).packet["vlan_vid"] == phone["vlan_vid"]
    for gateway in ("10.0.0.1", RELAY):
        assert lab.walk("r2", phone | echo | {"ipv4_dst": gateway}).port == CONTROLLER_PORT
        [frame] = hear(lab, "r2", USER_PORT, ping(PHONE, ADDRESS, gateway)).values()
        reply = read_host_frame(frame)
        assert (reply.address, reply.vlan, reply.payload[0]) == (gateway, 30, 0)
    for shout in (
        udp(phone, "255.255.255.255", 137),
        udp(phone, "224.0.0.251", 5353),
        udp(phone, "192.0.2.255", 137) | {"eth_dst": BROADCAST_MAC},
    ):
        assert lab.walk("r2", shout).end == ("r2", None)

    lab.start_controller()
    lab.connect_all()
    lab.run(0.2)
    assert holder(lab) == replace(AT_HOME, vlan=30)
    rules = user_rules(lab.cluster, lab.wiring["r2"], AT_HOME, "r2")
    [rule] = [rule for rule in rules if read_user(rule, "r2")]
    released = replace(rule, match=tuple(pair for pair in rule.match if pair[0] != "vlan_vid"))
    assert read_user(released, "r2") == AT_HOME


def test_on_a_shared_lan_only_what_is_for_the_cluster_is_taken(lab):
    lab.attach("r2")
    router, edge = lab.wiring["r0"].router, str(lab.wiring["r1"].edge.address)
    arp = {
        "in_port": router.port,
        "eth_src": OTHER,
        "eth_dst": BROADCAST_MAC,
        "eth_type": ETH_ARP,
        "arp_op": 1,
    }
    for asker, target, punted, answered in (
        *(("10.0.0.200", ours, True, True) for ours in ("10.0.0.1", edge, ADDRESS, RELAY)),
        ("10.0.0.200", "10.0.0.201", False, False),
        ("192.0.2.1", "192.0.2.2", False, False),
        (NONE, edge, False, False),
        (edge, edge, True, False),
        ("10.0.0.200", "10.1.0.8", True, False),
    ):
        port = lab.walk("r0", arp | {"arp_spa": asker, "arp_tpa": target}).port
        assert port == (CONTROLLER_PORT if punted else None)
        assert bool(from_core(lab, arp_request(OTHER, asker, target))) == answered
    for change in ({"eth_dst": OTHER}, {"vlan_vid": VLAN_PRESENT | 5}, {"eth_type": 0x86DD}):
        assert lab.walk("r0", from_host(router, ADDRESS, 80) | change).end == ("r0", None)


def test_an_address_goes_to_a_new_mac_only_once_its_holder_is_silent(lab):
    lab.attach("r2")
    rules = set(lab.switches["r2"].entries)
    lab.attach("r2", mac=OTHER)

    def flood():
        for _ in range(40):
            lab.switches["r2"].tell(of.PacketIn(USER_PORT, ping(OTHER, ADDRESS, RELAY)))

    run_answering(lab, 4, each_step=flood)
    assert lab.metric("packet_ins_total", outcome="limited") and holder(lab) == AT_HOME
    assert f"is refused {ADDRESS}: {PHONE} on port 100 of r2 has it" in problems(lab)

    switch = lab.switches["r2"]
    for step in range(45):  # it sends, though its answers are lost
        switch.packets = dict.fromkeys(rules, step)
        lab.attach("r2", mac=OTHER)
        lab.run(0.1)
    assert holder(lab) == AT_HOME
    for _ in range(7):
        lab.attach("r2", mac=OTHER)
        lab.run(1)
    assert (holder(lab).mac, problems(lab)) == (OTHER, "")
    assert len(switch.entries) == len(rules)


def test_an_address_stays_where_its_holder_cannot_be_asked_or_the_core_put_it(lab):
    lab.attach("r2")
    tracker(lab).attach(lab.now, announced := User("10.1.0.8", PHONE, "r0", 9, announced=True))
    lab.switches["r2"].close()
    lab.attach("r1", mac=OTHER)
    lab.attach("r0", announced.address, OTHER)
    lab.run(9)
    assert list(tracker(lab).users) == [AT_HOME, announced]
    assert "r2 cannot ask its holder" in problems(lab) and "the mobile core" in problems(lab)


def test_a_copy_of_a_live_user_loses_the_address_but_handovers_never_wait(lab):
    for site in ("r2", "r1", "r2", "r0", "r2"):
        lab.attach(site)
        assert holder(lab).site == site
        lab.run(1)
    lab.run(4)
    assert (holder(lab), problems(lab)) == (AT_HOME, "")

    lab.attach("r1")
    assert not hear(lab, "r1", USER_PORT, request(Kind.RELEASE, source=ADDRESS, client=ADDRESS))
    run_answering(lab, 4)
    assert f"of r1 copies the MAC and address of {ADDRESS}" in problems(lab)

    def copy_again():
        lab.attach("r1")
        assert holder(lab) == AT_HOME

    run_answering(lab, 5, each_step=copy_again)
    for _ in range(7):
        lab.attach("r1")
        lab.run(1)
    assert holder(lab).site == "r1", "the user itself can still move"


def test_a_copy_cannot_hide_behind_other_claims_or_the_users_own_return(lab):
    lab.attach("r2")
    for number in range(70):
        for site, mac in (("r0", PHONE), ("r1", OTHER)):
            lab.switches[site].tell(of.PacketIn(9, arp_request(mac, f"10.1.1.{number}", RELAY)))
    lab.attach("r1")
    lab.attach("r2")
    run_answering(lab, 4)
    lab.attach("r1")
    assert holder(lab) == AT_HOME and "copies" in problems(lab)


def test_dhcp_that_fails_is_listed_until_it_works(lab):
    hear(lab, "r2", USER_PORT, request(Kind.DISCOVER))
    lab.run(3.5)
    assert not problems(lab), "a server may take 3 s"
    lab.run(2)
    assert f"of r2 gets no answer from the DHCP server {SERVER}" in problems(lab)
    assert not from_core(lab, answer(Kind.OFFER, "192.168.1.5"))
    [line] = lab.status()["problems"]
    assert "192.168.1.5 is outside addressing.user_prefix" in line
    from_core(lab, answer(Kind.ACK))
    assert not problems(lab)


def test_hosts_that_cannot_work_are_listed_in_few_lines_that_clear():
    lab = small_lab(dhcp_server=None, max_users=1)
    lab.attach("r2")
    hear(lab, "r2", USER_PORT, ipv6(PHONE, "ff02::2"))
    hear(lab, "r2", USER_PORT, ip(PHONE, "100.64.0.9", "192.0.2.1", 6, b""))
    assert not problems(lab) and "has IPv6 on" in lab.status()["notes"][0]

    lab.attach("r0", "10.1.0.8", OTHER)
    hear(lab, "r2", USER_PORT, ipv6(PHONE, "2001:db8::1"))
    hear(lab, "r1", 9, request(Kind.DISCOVER, OTHER))
    for number in range(2, 150):
        lab.attach("r1", f"10.0.0.{number}", f"02:00:00:00:01:{number:02x}")
    lab.run(6)
    full, six, dhcp, outside = lab.status()["problems"]
    assert "max_users" in full and "IPv6 to 2001:db8::1" in six and "addressing.dhcp_server" in dhcp
    assert "(and at least 31 more there)" in outside and "ipBase='10.1.0.0/16'" in outside

    tracker(lab).detach(ADDRESS)
    lab.attach("r1", "10.1.0.8", OTHER)
    assert lab.status()["problems"] == [six, outside]
    lab.run(10)
    assert not problems(lab)
