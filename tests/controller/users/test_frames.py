"""Properties of every parser that a host's frame can reach."""

from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache.controller.network.probes import Probes, Purpose
from hubcache.controller.users import frames
from hubcache.controller.users.dhcp import Message, read_message
from hubcache.topologies._wiring import Cable
from tests.controller.fakes import arp_request
from tests.controller.users import devices, fuzz
from tests.controller.users.devices import ADDRESS, PHONE, RELAY, word_sum

macs = st.binary(min_size=5, max_size=5).map(lambda rest: "02:" + rest.hex(":"))
addresses = st.ip_addresses(v=4).map(str)
vlans = st.none() | st.integers(0, 4095)
SAMPLES = [
    arp_request(PHONE, ADDRESS, RELAY),
    devices.tagged(devices.ping(PHONE, ADDRESS, RELAY), 30),
    devices.request(1, options=b"\x32\4abcd"),
    devices.ipv6(PHONE, "ff02::2"),
]


@st.composite
def damaged(draw, samples):
    data = bytearray(draw(st.sampled_from(samples)))
    places = st.integers(0, len(data) - 1)
    for at, value in draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=4)):
        data[at] = value
    return bytes(data[: draw(st.none() | places)])


@given(damaged(SAMPLES) | st.binary(max_size=80))
def test_a_damaged_frame_is_ignored_or_read_as_from_its_sender(frame):
    host, six = frames.read_host_frame(frame), frames.read_ipv6(frame)
    assert not (host and six) and Probes().read(frame) is None
    if host:
        assert host.mac == frame[6:12].hex(":") and not frame[6] & 1
        assert (host.udp_data(67) or b"") in frame
    if six:
        assert six[1].packed in frame


@given(macs, vlans, addresses, addresses, st.binary(max_size=300))
def test_what_the_gateway_writes_reads_back_with_right_checksums(mac, vlan, source, target, data):
    frame = frames.udp_frame(mac, vlan, (source, 67), (target, 68), data)
    read = frames.read_host_frame(frame)
    assert (read.to_mac, read.vlan, read.address, read.to_address) == (mac, vlan, source, target)
    assert read.udp_data(68) == data
    header = frame[14 if vlan is None else 18 :][:20]
    pseudo = header[12:] + b"\0\x11" + len(read.payload).to_bytes(2)
    assert word_sum(header) == word_sum(pseudo + read.payload) == 0xFFFF

    ping = frames.read_host_frame(devices.ping(mac, source, target, data))
    echo = frames.read_host_frame(frames.echo_reply(ping))
    assert (echo.to_address, echo.payload[8:], word_sum(echo.payload)) == (source, data, 0xFFFF)

    asked = frames.read_host_frame(frames.arp_request(target, source, mac, vlan))
    told = frames.read_host_frame(frames.arp_reply(asked, target))
    assert (asked.asks_for, told.asks_for, told.address, told.vlan) == (target, None, target, vlan)


@given(st.dictionaries(st.integers(1, 254), st.binary(max_size=280), max_size=4))
def test_dhcp_options_of_any_length_read_back(options):
    message = Message(devices.bootp(1)[:236], options | {53: b"\1"})
    assert read_message(bytes(message)) == message


@given(damaged([b"\x3d\2id\x52\1x\0\x32\4abcd\x34\1\3"]) | st.binary(max_size=30))
def test_no_spelling_of_options_gets_a_client_id_past_the_relay(options):
    if (message := read_message(devices.bootp(3, options=options))) is not None:
        relayed = read_message(bytes(message.relayed_by(RELAY)))
        assert relayed.options.keys().isdisjoint({52, 61, 82, 118})
        assert (relayed.relay_address, relayed.transaction) == (RELAY, message.transaction)


@given(macs, macs, st.floats(0, 1e9), st.sampled_from(Purpose), st.integers(60, 1514), st.data())
def test_a_probe_reads_back_unless_it_was_changed(mac, peer_mac, now, purpose, size, data):
    probes = Probes()
    frame = bytearray(probes.write(Cable(1, mac, 2, peer_mac, None, None), now, purpose, size))
    probe = probes.read(bytes(frame[:128]))
    assert (probe.source_mac, probe.target_mac) == (mac, peer_mac)
    assert (probe.sent_at, probe.purpose, probe.size) == (now, purpose, len(frame))
    frame[data.draw(st.integers(0, 40))] ^= data.draw(st.integers(1, 255))
    assert probes.read(bytes(frame)) is None


def test_damaged_conversations_keep_the_controllers_invariants():
    lab = devices.small_lab(max_users=20)

    @settings(max_examples=100)
    @given(damaged(list(fuzz.seeds())))
    def feed(data):
        fuzz.feed(lab, data)

    feed()
    assert lab.metric("packet_ins_total", outcome="handled") > 0
