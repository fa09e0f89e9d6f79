"""What the testbed's links do, measured from its hosts, beside what they were told to do.

Rates count whole Ethernet frames, under UDP that offers more than they carry. Delays are one way,
and include the switches. Each figure is one measurement, and should be within 10% of its setting.
tests/testbed/test_links_accuracy.py checks those of MEASUREMENTS.
"""

import itertools
import json
import signal
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from hubcache._documents import validate
from hubcache.cli._output import note, print_table
from hubcache.emulation.agent.spec import FRAME_BYTES, HOST_INTERFACE, ORIGIN, SWITCHES
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.testbed.links import AccessLink
from hubcache.emulation.testbed.testbed import Testbed

SITES = ("hub", "near", "far", "rough", "fast", "slow", "half")
HUB, NEAR, FAR, ROUGH, FAST, SLOW, HALF = (f"u{number + 1}" for number in range(len(SITES)))
VIEWERS = ONE, TWO = ("u8", "u9")
SCENARIO = {
    "cluster": {
        "hub": "hub",
        "backhaul": {"delay_ms": 20, "rate_mbps": 10, "loss_percent": 20},
        "sites": [{"name": name} for name in SITES],
        "links": [
            {"from": "hub", "to": "near", "delay_ms": 4, "rate_mbps": 8},
            {"from": "hub", "to": "far", "delay_ms": 300, "rate_mbps": 2},
            {"from": "hub", "to": "rough", "delay_ms": 20, "jitter_ms": 8, "loss_percent": 20},
            {"from": "hub", "to": "fast", "delay_ms": 17.5, "rate_mbps": 8, "radio": "sector"},
            {"from": "hub", "to": "slow", "delay_ms": 5, "rate_mbps": 2, "radio": "sector"},
            {"from": "hub", "to": "half", "delay_ms": 5, "rate_mbps": 4, "half_duplex": True},
        ],
    },
    "catalogue": {"videos": 4, "segments": 8, "bitrate_kbps": 400},
    "players": {"count": len(SITES), "sites": SITES},
}
DATAGRAMS = (sys.executable, "-IS", Path(__file__).with_name("_datagrams.py"))
PORTS = itertools.count(4000)

Figure = tuple[str, float, float]
"""What it is, its setting and its measurement."""


@dataclass(frozen=True)
class Stream:
    sender: str
    receiver: str
    per_s: float
    frame_bytes: int = FRAME_BYTES


@dataclass(frozen=True)
class Arrival:
    number: int
    sent_s: float
    at_s: float

    @property
    def delay_ms(self) -> float:
        return (self.at_s - self.sent_s) * 1000


class BareLinks(Testbed):
    """Learning switches and no services, so that it starts soon even on an emulated CPU."""

    def _start(self) -> None:
        blueprint, agent = self.blueprint, self.sandbox.agent
        self.cluster = blueprint.cluster(self.strategy, self.directory)
        spec = blueprint.spec(self.cluster)
        origin = spec.hosts[0]
        agent.prepare()
        self.platform = agent.build(replace(spec, hosts=(origin, *blueprint.users.values())))
        agent.network.start_switches(list(spec.switches))
        changes = (f"-- del-controller {name} -- del-fail-mode {name}" for name in spec.switches)
        self.run(SWITCHES, "ovs-vsctl", *" ".join(changes).split())
        _, uplink = blueprint.backhauls["hub"].ends
        users = self.cluster.addressing.user_prefix
        self.run(ORIGIN, "ip", "route", "replace", users, "dev", uplink.interface)
        for _ in VIEWERS:
            self.add_user("hub", shaped=True)
        for user in blueprint.users:
            self.run(user, "ip", "route", "replace", "default", "dev", HOST_INTERFACE)

    def _tell_controller(self, way: tuple[str, str], rate_mbps: float | None) -> bool:
        return False


def load(sender: str, receiver: str, rate_mbps: float) -> Stream:
    return Stream(sender, receiver, rate_mbps * 1e6 / 8 / FRAME_BYTES)


def carry(
    bed: Testbed, streams: Sequence[Stream], seconds: float, linger_s: float = 0.1
) -> list[list[Arrival]]:
    """Send the streams at once, and give what arrived of each."""
    ports = [next(PORTS) for _ in streams]
    ends = list(zip(streams, ports, strict=True))
    receivers = [bed.spawn(s.receiver, *DATAGRAMS, "receive", port) for s, port in ends]
    bed.wait_until(lambda: all(receiver.stdout.read_text() for receiver in receivers))
    senders = []
    for stream, port in ends:
        pace = (round(stream.per_s * seconds), stream.frame_bytes, 1 / stream.per_s)
        address = bed.address_of(stream.receiver)
        senders.append(bed.spawn(stream.sender, *DATAGRAMS, "send", address, port, *pace))
    for sender in senders:
        sender.output()
    time.sleep(linger_s)
    for receiver in receivers:
        receiver.send_signal(signal.SIGTERM)
    rows = (map(str.split, receiver.output().splitlines()[1:]) for receiver in receivers)
    return [[Arrival(int(n), float(sent), float(at)) for n, sent, at in lines] for lines in rows]


def steady_rates_mbps(streams: list[list[Arrival]]) -> list[float]:
    """Over the time in which all of them were both sent and received."""
    if not all(streams):
        return [0.0] * len(streams)
    start_s = max(stream[0].at_s for stream in streams) + 0.1
    end_s = min(stream[-1].at_s for stream in streams)
    counts = (sum(start_s < arrival.at_s <= end_s for arrival in stream) for stream in streams)
    return [count * FRAME_BYTES * 8 / 1e6 / (end_s - start_s) for count in counts]


def rates_mbps(bed: Testbed, *streams: Stream, seconds: float = 0.8) -> list[float]:
    return steady_rates_mbps(carry(bed, streams, seconds))


def median_delay_ms(arrivals: Sequence[Arrival]) -> float:
    return statistics.median([arrival.delay_ms for arrival in arrivals] or [0])


def reach(bed: Testbed, *users: str) -> None:
    """Have ARP done before a measurement begins."""
    ping = ("ping", "-c1", "-i0.1", "-W1", bed.address_of(HUB))
    for user in users:
        bed.wait_until(lambda user=user: not bed.spawn(user, *ping).wait().returncode, user)


@contextmanager
def running() -> Iterator[Testbed]:
    with BareLinks(validate(Scenario, SCENARIO, "benchmark")) as bed:
        reach(bed, ORIGIN, *bed.blueprint.users)
        yield bed


@contextmanager
def repeating(change: Callable[[int], None], interval_s: float) -> Iterator[None]:
    """Call `change` with 0, 1 and so on, in the background."""
    done, start_s = threading.Event(), time.monotonic()

    def repeat() -> None:
        for step in itertools.count():
            if done.wait(max(start_s + step * interval_s - time.monotonic(), 0)):
                return
            change(step)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def rates(bed: Testbed) -> Iterator[Figure]:
    bed.set_backhaul_rate("hub", 3)
    near, backhaul = rates_mbps(bed, load(HUB, NEAR, 12), load(ORIGIN, HUB, 6))
    bed.set_backhaul_rate("hub", 10)
    yield "Rate of a link, Mbit/s", 8, near
    yield "Rate of the backhaul once changed, Mbit/s", 3, backhaul


def delays(bed: Testbed) -> Iterator[Figure]:
    bed.set_access({ONE: AccessLink(10, 50)})
    ways = {
        "a shared radio": (HUB, FAST, 17.5),
        "the backhaul": (ORIGIN, HUB, 20),
        "a viewer's downlink": (HUB, ONE, 50),
        "a viewer's uplink": (ONE, HUB, 50),
    }
    return delays_of(bed, ways)


def short_delays(bed: Testbed) -> Iterator[Figure]:
    """The switches' own time shows here, and that depends on the machine."""
    ways = {"a short link": (HUB, NEAR, 4), "a short half-duplex link": (HUB, HALF, 5)}
    return delays_of(bed, ways)


def delays_of(bed: Testbed, ways: dict[str, tuple[str, str, float]]) -> Iterator[Figure]:
    streams = [Stream(sender, receiver, 50, 64) for sender, receiver, _ in ways.values()]
    for name, arrivals in zip(ways, carry(bed, streams, 0.5), strict=True):
        yield f"Delay of {name}, ms", ways[name][2], median_delay_ms(arrivals)


def jitter(bed: Testbed) -> Iterator[Figure]:
    """Packets are too far apart to wait for each other."""
    [arrivals] = carry(bed, [Stream(HUB, ROUGH, 60, 64)], 2.5)
    delays_ms = [arrival.delay_ms for arrival in arrivals]
    low, *_, high = statistics.quantiles(delays_ms, n=20)
    yield "Mean delay under jitter, ms", 20, statistics.mean(delays_ms)
    yield "Jitter, from the middle 90% of delays, ms", 8, (high - low) / 0.9 / 2


def loss(bed: Testbed) -> Iterator[Figure]:
    streams = [Stream(HUB, ROUGH, 2000, 64), Stream(ORIGIN, HUB, 2000, 64)]
    link, backhaul = carry(bed, streams, 1.5)
    yield "Loss of a link, %", 20, 100 - len(link) / 30
    yield "Loss of the backhaul, %", 20, 100 - len(backhaul) / 30
    overtaken = sum(a.number > b.number for a, b in itertools.pairwise(link))
    yield "Packets reordered by jitter", 0, overtaken


def long_link(bed: Testbed) -> Iterator[Figure]:
    [small] = carry(bed, [Stream(HUB, FAR, 1000, 64)], 0.5, linger_s=0.4)
    yield "Small packets delivered over 300 ms at a quarter of the rate, %", 100, len(small) / 5
    [full] = carry(bed, [load(HUB, FAR, 4)], 0.6, linger_s=0.45)
    yield "Rate at 300 ms, Mbit/s", 2, steady_rates_mbps([full])[0]
    waited_ms = median_delay_ms(full[len(full) // 2 :]) - median_delay_ms(small)
    yield "Its full queue, ms", 100, waited_ms


def changing_rate(bed: Testbed) -> Iterator[Figure]:
    """A bucket that a change refilled would run fast."""

    def change(step: int) -> None:
        rate_mbps = (0.6, 1.4)[step % 2]
        bed.set_link_rates({("hub", "near"): rate_mbps, ("hub", "fast"): rate_mbps}, report=False)

    with repeating(change, 0.05):
        plain, shared = rates_mbps(bed, load(HUB, NEAR, 2), load(HUB, FAST, 2), seconds=1)
    bed.set_link_rates({("hub", "near"): 8, ("hub", "fast"): 8}, report=False)
    yield "Mean of a rate that changes 20 times a second, Mbit/s", 1, plain
    yield "The same on a shared radio, Mbit/s", 1, shared


def restored_link(bed: Testbed) -> Iterator[Figure]:
    bed.fade_link("hub", "rough", 2)
    yield "A link with no rate, faded, Mbit/s", 2, rates_mbps(bed, load(HUB, ROUGH, 4))[0]
    bed.restore_link("hub", "rough")
    [restored] = rates_mbps(bed, load(HUB, ROUGH, 10))
    yield "Restored, offered 10 Mbit/s and losing 20%, Mbit/s", 8, restored


def shared_airtime(bed: Testbed) -> Iterator[Figure]:
    sector = (load(HUB, FAST, 6), load(HUB, SLOW, 2))
    fast, slow, out, back = rates_mbps(bed, *sector, load(HUB, HALF, 3), load(HALF, HUB, 3))
    yield "Airtime used by links of 8 and 2 Mbit/s on one radio", 1, fast / 8 + slow / 2
    yield "The faster one's share of it", 0.5, fast / 8
    yield "Airtime used by both directions of a half-duplex link", 1, (out + back) / 4
    fast, _ = rates_mbps(bed, load(HUB, FAST, 9), load(HUB, SLOW, 0.5))
    yield "The faster one, while the other takes a quarter, Mbit/s", 6, fast


def cells(bed: Testbed) -> Iterator[Figure]:
    both = (load(HUB, ONE, 6), load(HUB, TWO, 3))
    bed.set_access({ONE: AccessLink(6, 5), TWO: AccessLink(1, 5)})
    bed.set_cell_capacity("hub", 4, share_airtime=False)
    one, two = rates_mbps(bed, *both)
    yield "A viewer's own rate, Mbit/s", 1, two
    yield "What it leaves another of a 4 Mbit/s cell, Mbit/s", 3, one
    bed.set_access({TWO: AccessLink(2, 5)})
    bed.set_cell_capacity("hub", None, share_airtime=True)
    one, two = rates_mbps(bed, *both)
    yield "Airtime used by viewers of 6 and 2 Mbit/s", 1, one / 6 + two / 2
    bed.set_cell_capacity("near", 3, share_airtime=True)
    bed.handover(ONE, "near")
    reach(bed, ONE)
    one, two = rates_mbps(bed, *both)
    yield "One of them, handed over to a 3 Mbit/s cell, Mbit/s", 3, one
    yield "The other, now alone, Mbit/s", 2, two
    bed.handover(ONE, "hub")
    reach(bed, ONE)


def tcp_on_a_mobile_link(bed: Testbed) -> Iterator[Figure]:
    """A rate for each second, with an outage, and a round trip of 100 ms."""
    log_mbps = (1.2, 1.6, 0.4, 0.1, 0, 0.8, 2.2, 1.5, 0.6, 1.6)

    def change(step: int) -> None:
        bed.set_access({TWO: AccessLink(log_mbps[step % len(log_mbps)], 50)})

    for algorithm in ("cubic", "bbr"):
        port = ("--port", next(PORTS))
        server = bed.spawn(TWO, "iperf3", "--server", "--one-off", "--forceflush", *port)
        bed.wait_until(server.stdout.read_text)
        client = ("--client", bed.address_of(TWO), "--congestion", algorithm, "--length", "8K")
        with repeating(change, 1):
            report = bed.run(HUB, "iperf3", *client, *port, "--time", 2 * len(log_mbps), "--json")
        goodput_mbps = json.loads(report)["end"]["sum_received"]["bits_per_second"] / 1e6
        yield f"TCP's goodput on a mobile link, {algorithm}, Mbit/s", 1, goodput_mbps


MEASUREMENTS = (
    rates,
    delays,
    jitter,
    loss,
    long_link,
    changing_rate,
    restored_link,
    shared_airtime,
    cells,
)


def main() -> None:
    with running() as bed:
        note(", ".join(f"{key}: {value}" for key, value in bed.platform.items()))
        measurements = (*MEASUREMENTS, short_delays, tcp_on_a_mobile_link)
        figures = [row for measure in measurements for row in measure(bed)]
    rows = [
        (name, f"{wanted:g}", f"{found:.2f}", f"{found / wanted - 1:+.1%}" if wanted else "")
        for name, wanted, found in figures
    ]
    print_table("Links", ("Figure", "Setting", "Measured", "Off by"), rows)


if __name__ == "__main__":
    main()
