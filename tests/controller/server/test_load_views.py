"""Status, explain and routes tell the truth about busy links."""

from collections import Counter

import pytest

from hubcache._messages import Heartbeat
from hubcache.cli._commands import explain as explain_command
from hubcache.cli._commands import status as status_command
from hubcache.controller.server.explain import explain, routes
from tests.controller.fakes import Lab, diamond, unit
from tests.controller.test_balancing import SITES, UNITS, reply_path, ring, stream


def why(lab, wanted):
    return explain(lab.controller, "r4", wanted.segments[0].url)


def printed(command, answer, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(command, "call", lambda *_, **__: answer)
    command.command(*arguments)
    return " ".join(capsys.readouterr().out.split())


def test_under_load_explain_and_routes_give_the_path_that_the_packets_take(monkeypatch, capsys):
    lab = ring()
    stream(lab, 34, 3)
    taken = Counter()
    for wanted in filter(lambda wanted: why(lab, wanted)["unit"], UNITS[:24]):
        found, path = why(lab, wanted), reply_path(lab, wanted)
        [route] = [r for r in routes(lab.controller, wanted.video)["routes"] if r["site"] == "r4"]
        assert tuple(found["path"]) == tuple(route["path"]) == path
        assert ("leaves the plain route" in found["reason"]) == ("r2" in path)
        backhaul_ms = 0 if found["replica"] else 100
        assert found["delay_ms"] == backhaul_ms + (40 if "r2" in path else 37)
        assert found["price_ms"] > 2 * 40
        taken[path] += 1
    assert len(taken) == 2
    text = printed(explain_command, found, monkeypatch, capsys, "r4", "url")
    assert f"Lane {found['lane']}" in text
    assert f"priced at {found['price_ms']} ms" in text
    status = lab.status()
    assert status["balancing"]
    assert status["lane_moves"] > 0


def test_explain_names_a_relay_and_a_replica_that_wins_on_price():
    cached = [{"name": name, "cache": "1 MB"} for name in ("r1", "r2")]
    lab = ring(sites=[SITES[0], *cached, *SITES[3:]])
    both, coming = unit("both"), unit("coming")
    lab.want("r1", both, users=9)
    lab.want("r2", both, users=9)
    assert why(lab, both)["reason"].startswith("r2 is the nearest")
    lab.edges["r1"].fills_at_once = False
    port, counters = lab.wiring["r3"].link_ports["r2"], lab.switches["r3"].received_bytes
    for _ in range(30):
        counters[port] = counters.get(port, 0) + 240_000
        lab.want("r4", both, users=4, first_user=round(lab.now * 40) % 200)
        counters[port] += 480_000
    found = why(lab, both)
    assert found["replica"] == lab.dial("r4", both).path[-1] == "r1"
    assert "r1 is the cheapest" in found["reason"]
    assert "r2 is nearer" in found["reason"]
    lab.want("r1", coming)
    found = why(lab, coming)
    assert (found["replica"], found["relayed"]) == (lab.dial("r4", coming).path[-1], True)
    assert "r1 relays" in found["reason"]


def test_status_shows_a_full_radio_and_a_fade_that_nobody_reported(monkeypatch, capsys):
    links = [link.model_dump(by_alias=True) for link in diamond().links]
    links[0]["radio"] = links[1]["radio"] = "north"
    lab = Lab(diamond(links=links))
    lab.delay_ms["r3", "r4"] += 80
    # Its queue is full, so trains are lost.
    transmit = lab.transmit
    lab.transmit = lambda switch, port, frame: len(frame) < 100 and transmit(switch, port, frame)
    for _ in range(330):
        for sender, receiver, mbps in (("r0", "r1", 10), ("r0", "r2", 9), ("r3", "r4", 4)):
            counters = lab.switches[receiver].received_bytes
            port = lab.wiring[receiver].link_ports[sender]
            counters[port] = counters.get(port, 0) + mbps * 12_500
        lab.run(0.1)
    status = lab.status()
    assert status["problems"][:2] == [
        "the radio north from r0 has been full for over 30 s",
        "the link from r3 to r4 has faded from 20 to about 4 Mbit/s, with no report",
    ]
    assert status["links"][0]["utilisation"] == pytest.approx(0.95, abs=0.02)
    text = printed(status_command, status, monkeypatch, capsys)
    assert "r0 r1 up 3.0 20 10.0 95%" in text
    assert "4.0 estimated" in text
    assert "The radio north from r0 is shared by r0 > r1, r0 > r2." in text


def test_status_says_why_an_edge_did_not_cache_replies(monkeypatch, capsys):
    lab = Lab()
    lab.edges["r3"].report(Heartbeat(0, {}, 0, uncached={"token": 20, "set_cookie": 100}))
    text = printed(status_command, lab.status(), monkeypatch, capsys)
    assert "Replies that r3 did not cache: set_cookie 100, token 20." in text
