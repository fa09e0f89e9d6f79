"""The controller's cost of reading back every rule: `python -m benchmarks.audit`.

One pass of the audit over 35 switches of 4,000 steering rules, decoded and compared, against
os-ken's parser on the same replies. It needs no root, and leaves out the sockets.
"""

import struct
import time

from os_ken.ofproto import ofproto_v1_3_parser as parser

from hubcache.controller.openflow import codec
from hubcache.controller.openflow.messages import Install
from hubcache.controller.openflow.pipeline import Priority, Table
from hubcache.controller.openflow.rules import ETH_IP, Rule, SetField, match
from hubcache.controller.openflow.sharing import MAX_SLICES, WHOLE_SWITCH
from hubcache.controller.switches.audit import ROUND_S

SWITCHES, RULES = 35, 4000


def steering_rule(n: int) -> Rule:
    unit = match(eth_type=ETH_IP, ipv4_dst=f"10.128.{n // 256}.{n % 256}")
    replica = SetField("eth_dst", f"02:00:00:00:00:{n % SWITCHES:02x}")
    return Rule(Table.STEER, Priority.HOST, unit, (replica,), Table.TALLY)


def listing(rules: list[Rule]) -> bytes:
    body = b"".join(
        struct.pack("!HB9x2s10x8s16x", len(wire), wire[24], wire[30:32], wire[8:16]) + wire[48:]
        for wire in map(codec.encode, map(Install, rules))
    )
    return struct.pack("!BBHIH6x", 4, codec.MULTIPART_REPLY, 16 + len(body), 0, 1) + body


def main() -> None:
    rules = [steering_rule(n) for n in range(RULES)]
    installed = {rule.key: rule for rule in rules}
    replies = [listing(rules[n::MAX_SLICES]) for n in range(MAX_SLICES)] * SWITCHES
    start = time.process_time()
    for reply in replies:
        read, _ = codec.decode_part(reply, WHOLE_SWITCH)
        expected = dict(installed)
        assert all(expected[rule.key] == rule for rule, _ in read)
    middle = time.process_time()
    for reply in replies:
        parser.msg_parser(None, 4, codec.MULTIPART_REPLY, len(reply), 0, reply)
    ours_s, theirs_s = middle - start, time.process_time() - middle
    print(f"a pass: {ours_s:.2f} CPU-seconds, or {ours_s / ROUND_S:.0%} of a core")
    print(f"a slice: {ours_s / len(replies) * 1000:.2f} ms")
    print(f"os-ken's parser alone: {theirs_s / ours_s:.1f} times as long")


if __name__ == "__main__":
    main()
