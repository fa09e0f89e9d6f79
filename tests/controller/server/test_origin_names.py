"""Origins that are given by name, with a stand-in for DNS."""

import socket
import threading
import time
from ipaddress import IPv4Address

import pytest

from hubcache.controller.core import Controller
from hubcache.controller.server.origin_names import OriginNames
from hubcache.telemetry._controller_metrics import ControllerMetrics
from tests.controller.fakes import diamond

URL = "http://video.example"


class Dns:
    def __init__(self):
        self.now, self.asked, self.reply = 0, set(), []
        self.awake = threading.Event()
        self.awake.set()
        self.names = OriginNames(self.resolve)
        self.reload()

    def reload(self):
        listed = {"url": "http://listed.example", "addresses": ["192.0.2.9"]}
        self.controller = Controller(
            0, diamond(origins=[{"url": URL}, listed]), ControllerMetrics()
        )

    def resolve(self, host):
        self.asked.add(host)
        self.awake.wait()
        if isinstance(self.reply, Exception):
            raise self.reply
        return map(IPv4Address, self.reply)

    def answers(self, reply, after_s=3):
        """The addresses that are intercepted once that answer has been taken."""
        self.reply, self.now = reply, self.now + after_s
        self.names.tick(self.now, self.controller)
        while self.awake.is_set() and self.names._names["video.example"].answer:
            time.sleep(0.001)
            self.names.tick(self.now, self.controller)
        return [str(a) for a in self.controller.fabric.state.resolved.get(URL, ())]


@pytest.fixture
def dns():
    return Dns()


def test_an_address_that_dns_drops_is_kept_for_ten_minutes(dns):
    assert dns.answers(["192.0.2.1"]) == ["192.0.2.1"]
    assert dns.answers(["192.0.2.2"], after_s=590) == ["192.0.2.1", "192.0.2.2"]
    assert dns.answers(["192.0.2.2"], after_s=20) == ["192.0.2.2"]
    assert dns.asked == {"video.example"}


def test_the_last_answer_outlives_a_failure_and_a_reload(dns):
    dns.answers(["192.0.2.1"])
    dns.reload()
    assert dns.answers(socket.gaierror(-2, "Name unknown"), after_s=9999) == ["192.0.2.1"]
    [problem] = dns.names.problems()
    assert "video.example: Name unknown; its last addresses stay" in problem
    dns.answers(["192.0.2.1"])
    assert not list(dns.names.problems())


def test_a_silent_server_is_listed_and_holds_nothing_up(dns):
    dns.awake.clear()
    assert dns.answers(["192.0.2.1"]) == dns.answers(["192.0.2.1"], after_s=5) == []
    assert "DNS does not answer" in next(dns.names.problems())
    dns.awake.set()
    assert dns.answers(["192.0.2.1"]) == ["192.0.2.1"]


@pytest.mark.parametrize("inside", ["127.0.0.1", "0.0.0.0", "10.0.0.10", "10.1.2.3", "10.128.0.1"])
def test_loopback_and_the_clusters_own_addresses_are_never_intercepted(dns, inside):
    assert dns.answers([inside]) == []
    assert f"gives only {inside}" in next(dns.names.problems())
    assert dns.answers([inside, "192.0.2.1"]) == ["192.0.2.1"]


def test_a_name_keeps_only_its_latest_addresses(dns):
    dns.answers([f"192.0.2.{n}" for n in range(1, 65)])
    kept = dns.answers(["198.51.100.1"])
    assert (len(kept), kept[-1]) == (64, "198.51.100.1")
