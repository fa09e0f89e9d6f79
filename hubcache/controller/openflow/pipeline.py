"""The flow tables, in the order that a packet meets them."""

from dataclasses import dataclass
from enum import IntEnum

PACKET_IN_METER = 1


@dataclass(frozen=True)
class Capabilities:
    """The optional parts of OpenFlow that a switch has not refused."""

    groups: bool = True
    meters: bool = True
    dec_ttl: bool = True


class Table(IntEnum):
    """The tables, by their numbers on a switch."""

    CLASSIFY = 0
    """By ingress port: a link, the edge, the backhaul or a known user. Answers gateway ARP."""
    ACCESS = 1
    """Users' packets: hands video to an edge, and keeps users off the infrastructure."""
    STEER = 2
    """The edge's packets: picks the replica or the gateway for a service address."""
    TALLY = 3
    """Counts steered packets by replica, in rules that outlive any one unit's."""
    ROUTE = 4
    """Turns a destination address into the MAC of an edge or the label of a site."""
    RELAY = 5
    """Packets from a link: takes back the MAC that the frame's source address stands for."""
    FORWARD = 6
    """Sends on that MAC along the least-weight path."""
    DELIVER = 7
    """At the labelled site: out to the user or the backhaul."""


class Priority(IntEnum):
    """The more specific the match, the higher."""

    MISS = 0
    DEFAULT = 100
    PREFIX = 200
    HOST = 300
    EXCEPTION = 400
