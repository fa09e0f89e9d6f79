"""Fuzzes `Fabric.handle` with frames: `python -m tests.controller.users.fuzz -max_total_time=120`.

An input is a series of frames. Each follows a byte that picks its port and a pause, and its length.
"""

import sys
import tempfile
from pathlib import Path


def seeds():
    from tests.controller.fakes import arp_request
    from tests.controller.users import devices as d

    hello, theft = (arp_request(mac, d.ADDRESS, d.RELAY) for mac in (d.PHONE, d.OTHER))
    for steps in (
        [(0, d.request(1)), (2, d.answer(2)), (0, d.request(3)), (2, d.answer(5))],
        [(0, hello), (0, d.request(7, source=d.ADDRESS, client=d.ADDRESS))],
        [(0, d.tagged(hello, 30)), (0, d.ping(d.PHONE, d.ADDRESS, d.RELAY)), (0xF9, hello)],
        [(0, hello), (0xF9, theft), (2, theft), (3, theft)],
        [(1, d.ipv6(d.PHONE, "2001:db8::1")), (4, bytes(12) + b"\x88\xb5" + bytes(46))],
    ):
        yield b"".join(bytes([how]) + len(frame).to_bytes(2) + frame for how, frame in steps)


def feed(lab, data):
    """Besides raising nothing, the controller must admit only users and keep its status short."""
    from hubcache.controller.openflow.messages import PacketIn

    hub, fabric = lab.wiring["r0"], lab.controller.fabric
    ports = [("r2", 100), ("r1", 100), ("r0", hub.router.port), ("r0", hub.edge.port)]
    ports += [("r0", hub.link_ports["r1"]), ("r0", 100), ("r2", 101), ("r2", 100)]
    while len(data) > 3:
        how, end = data[0], 3 + int.from_bytes(data[1:3])
        site, port = ports[how & 7]
        lab.now += 0.005  # within the limit on packet-ins
        lab.switches[site].tell(PacketIn(port, data[3:end]))
        if how >> 3 == 31:
            lab.run(0.5)
        data = data[end:]
    lab.run(0.1)
    for user in fabric.host_tracker.users:
        assert user.address.startswith("10.1.") and user.address != "10.1.255.254"
        assert user.port >= 100 and not int(user.mac[:2], 16) & 1
    assert len(fabric.host_tracker.users) <= lab.cluster.controller.max_users
    assert len(list(fabric.host_tracker.problems())) <= 8 * len(lab.switches)
    lab.take_changes()
    for switch in lab.switches.values():
        assert all(len(frame) <= 0xFFFF for _, frame in switch.frames)
        switch.frames.clear()


def main():
    import atheris

    with atheris.instrument_imports(include=["hubcache"]):
        from tests.controller.users.devices import small_lab
    lab = small_lab(max_users=20, user_timeout_s=10)
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        limits = ["-max_total_time=120", "-max_len=2000"]
        atheris.Setup([sys.argv[0], *limits, *sys.argv[1:], corpus], lambda data: feed(lab, data))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
