"""Turns what the probes found into a cluster file, which says in comments what is only a guess."""

import itertools
import math
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import networkx as nx

from hubcache._documents import suggestion, validate
from hubcache._errors import InputError
from hubcache.controller.server.discovery_probing import End, Findings, FoundHost, FoundSwitch
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._files import cluster_yaml
from hubcache.topologies._wiring import wire

_GENERIC_BRIDGE = re.compile(r"(ovs-?)?(br|bridge)(-?\d*|-int|-ex|-lan)|local", re.IGNORECASE)
_GUESSED_BACKHAUL_MS = 30
_CLEARLY_NEARER = 0.8
_CLEAR_MS = 1.0

Data = dict[str, Any]


class Draft:
    """A cluster that `wire` accepts, and the `notes` on what the probes could not tell."""

    def __init__(
        self,
        findings: Findings,
        hub: str | None = None,
        access_points: Sequence[str] = (),
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        """`settings` are more keys of the file."""
        self._found = findings
        self._names = _names(findings.switches)
        self._notes: dict[object, list[str]] = defaultdict(list)
        """By what they stand above: a key, a site's dpid, a link's ends, or None for the file."""
        self._heard: nx.Graph[End] = nx.Graph(sorted(findings.transit_s))
        self._sites: nx.Graph[int] = nx.Graph((a[0], b[0]) for a, b in self._heard.edges)
        self._sites.add_nodes_from(findings.switches)
        self._used: set[object] = set()
        self._hub = self._dpid_of("--hub", hub) if hub else self._guess_hub()
        pairs = self._pairs(access_points)
        kept = self._reachable(pairs)
        self._links = [pair for pair in pairs if {pair[0][0], pair[1][0]} <= kept]
        self._order = sorted(kept, key=lambda dpid: (dpid != self._hub, dpid))
        self._backhaul: Data = {}
        sites = [self._site(findings.switches[dpid]) for dpid in self._order]
        links = [self._link(*pair) for pair in self._links]
        self._general_notes()
        data = {"hub": self._names[self._hub], "backhaul": self._backhaul, "sites": sites}
        self.cluster = validate(Cluster, {**data, "links": links, **(settings or {})}, "discover")
        wire(self.cluster, "discover")

    @property
    def notes(self) -> list[str]:
        return list(itertools.chain.from_iterable(self._notes.values()))

    def text(self) -> str:
        """The file, with each note above the line that it is about."""
        lines = ["# Written by `hubcache discover`.", *_comments(self._notes.get(None, ()), "")]
        entries: dict[str, Any] = {"sites": iter(self._order), "links": iter(self._links)}
        key = ""
        for line in cluster_yaml(self.cluster).removesuffix("\n").split("\n"):
            if line.startswith("  - "):
                lines += _comments(self._notes.get(next(entries[key]), ()), "  ")
            else:
                key = line.partition(":")[0]
                lines += _comments(self._notes.get(key, ()), "")
            lines.append(line)
        return "\n".join(lines) + "\n"

    def _general_notes(self) -> None:
        self._notes[None].append(
            "Not measured: add each link's `rate_mbps`, each site's `cache`, and the `origins`."
        )
        for refusal in self._found.refusals:
            self._notes[None].append(f"Left out: {refusal}.")
        for dpid in sorted(self._found.late):
            self._notes[None].append(
                f"Left out: the switch {dpid:#x} connected too late; give a longer --wait."
            )

    def _dpid_of(self, flag: str, text: str) -> int:
        by_name = {name: dpid for dpid, name in self._names.items()}
        by_id = {form: d for d in self._names for form in (str(d), hex(d), f"{d:016x}")}
        if dpid := by_name.get(text) or by_id.get(text.lower().replace(":", "")):
            return dpid
        hint = suggestion(text, by_name) or f"; there are {', '.join(by_name)}"
        raise InputError(f"{flag}: no switch has the name or datapath id {text!r}{hint}")

    def _say(self, end: End) -> str:
        return f"port {end[1]} of {self._names[end[0]]}"

    def _hosts(self, switch: FoundSwitch) -> list[tuple[int, FoundHost]]:
        """One for each port that is no link's: an edge if there is one, or the lowest address."""
        return [
            (port, min(hosts.values(), key=lambda host: (not host.is_edge, host.address)))
            for port, hosts in sorted(switch.hosts.items())
            if (switch.dpid, port) not in self._heard
        ]

    def _guess_hub(self) -> int:
        def merit(dpid: int) -> tuple[int, int, int, int]:
            hosts = [host for _, host in self._hosts(self._found.switches[dpid])]
            others = sum(not host.is_edge for host in hosts)
            joined = len(nx.node_connected_component(self._sites, dpid))
            return joined, others, len(hosts), len(self._sites[dpid])

        best, *rest = sorted(self._names, key=merit, reverse=True)
        by_hosts = merit(best)[1] and all(merit(d)[:3] < merit(best)[:3] for d in rest)
        why = "it has what seems to be the router" if by_hosts else "none has more hosts or links"
        self._notes["hub"].append(f"Guessed: the hub is {self._names[best]}, as {why}; see --hub.")
        return best

    # Links

    def _pairs(self, access_points: Sequence[str]) -> list[tuple[End, End]]:
        """The ends of each link, the sender first where it is one-way."""
        named = {text: self._access_point_named(text) for text in access_points}
        self._hops = nx.single_source_shortest_path_length(self._sites, self._hub)
        pairs, unused = [], set(named)
        for ends in sorted(map(sorted, nx.connected_components(self._heard))):
            segment = self._one_port_a_site(ends)
            given = [end for end in segment if any(end in ports for ports in named.values())]
            if len(segment) > 2:
                unused -= {text for text, ports in named.items() if ports.intersection(given)}
                pairs += self._multipoint(segment, given)
            else:
                pairs += segment.edges
        for text in sorted(unused):
            self._notes[None].append(f"Not used: --access-point {text} has no two stations.")
        return self._expressible(sorted(map(self._oriented, pairs)))

    def _access_point_named(self, text: str) -> set[End]:
        site, _, port = text.rpartition(":")
        if not (site and port.isdecimal()) or text in self._names.values():
            site, port = text, ""
        switch = self._found.switches[self._dpid_of("--access-point", site)]
        if port and int(port) not in switch.ports:
            raise InputError(f"--access-point: {site} has no port {port}")
        return {(switch.dpid, p) for p in ([int(port)] if port else switch.ports)}

    def _one_port_a_site(self, ends: Sequence[End]) -> "nx.Graph[End]":
        first: dict[int, End] = {}
        for end in ends:
            if first.setdefault(end[0], end) != end:
                self._notes[None].append(
                    f"Left out: {self._say(end)} is on one segment with its port "
                    f"{first[end[0]][1]}. Unplug it, or it will count as an access port."
                )
        segment: nx.Graph[End] = nx.Graph(self._heard.subgraph(first.values()))
        segment.remove_edges_from(list(nx.selfloop_edges(segment)))
        return segment

    def _multipoint(self, segment: "nx.Graph[End]", given: Sequence[End]) -> list[tuple[End, End]]:
        """Stations that hear each other through their access point have no link of their own."""
        most = max(len(segment[end]) for end in segment)
        candidates = list(given) or sorted(end for end in segment if len(segment[end]) == most)
        total_ms = {a: sum(self._delay_ms(a, b) for b in segment[a]) for a in candidates}
        centre, *others = sorted(candidates, key=total_ms.__getitem__)
        why = ""
        if others:
            why, second_ms = "its delays are the least", total_ms[others[0]]
            if total_ms[centre] > min(_CLEARLY_NEARER * second_ms, second_ms - _CLEAR_MS):
                centre = min(candidates, key=lambda end: (self._hops.get(end[0], math.inf), end))
                why = "it is the nearest to the hub"
        stations = set(segment[centre])
        pairs = [(a, b) for a, b in segment.edges if not {a, b} <= stations]
        names = ", ".join(self._names[dpid] for dpid, _ in sorted(stations))
        note = f"Point-to-multipoint: {self._say(centre)} is the access point of {names}."
        if why:
            note = f"Guessed: {note[0].lower()}{note[1:-1]}, as {why}; see --access-point."
        if len(pairs) < len(segment.edges):
            note += " The stations hear each other too, which is not written as links."
        self._notes["links"].append(f"{note} If they share airtime, give the links one `radio`.")
        return pairs

    def _oriented(self, pair: tuple[End, End]) -> tuple[End, End]:
        a, b = sorted(pair, key=lambda end: (self._hops.get(end[0], math.inf), end))
        return (a, b) if (a, b) in self._found.transit_s else (b, a)

    def _expressible(self, pairs: Sequence[tuple[End, End]]) -> list[tuple[End, End]]:
        """In a cluster file, opposite one-way links between two sites share their ports."""
        kept, one_way = [], set()
        for a, b in pairs:
            if (b, a) not in self._found.transit_s:
                if (b[0], a[0]) in one_way:
                    self._notes[None].append(
                        f"Left out: the one-way link from {self._say(a)} to {self._say(b)}, as the "
                        "opposite one uses other ports."
                    )
                    continue
                one_way.add((a[0], b[0]))
            kept.append((a, b))
        return kept

    def _reachable(self, pairs: Sequence[tuple[End, End]]) -> set[int]:
        heard = self._found.transit_s
        ways = [(a[0], b[0]) for pair in pairs for a, b in (pair, pair[::-1]) if (a, b) in heard]
        graph = nx.DiGraph([*ways, (self._hub, self._hub)])
        kept = nx.descendants(graph, self._hub) & nx.ancestors(graph, self._hub) | {self._hub}
        for dpid in sorted(self._names.keys() - kept):
            self._notes[None].append(
                f"Left out: {self._names[dpid]} ({dpid:#x}), as no chain of links leads both to it "
                "and back to the hub. Ports that lead to it will count as access ports."
            )
        return set(kept)

    def _delay_ms(self, a: End, b: End) -> float:
        ways = [way for way in ((a, b), (b, a)) if way in self._found.transit_s]
        return fmean(self._found.delay_ms(*way) for way in ways)

    def _link(self, a: End, b: End) -> Data:
        link: Data = {"from": self._names[a[0]], "to": self._names[b[0]]}
        link |= {"delay_ms": round(self._delay_ms(a, b), 1), "from_port": a[1], "to_port": b[1]}
        if (b, a) not in self._found.transit_s:
            link["directed"] = True
            self._notes[a, b].append(
                f"One-way: nothing came back from {self._say(b)} to {self._say(a)}."
            )
        return link

    # Sites

    def _site(self, switch: FoundSwitch) -> Data:
        name, notes = self._names[switch.dpid], self._notes[switch.dpid]
        site: Data = {"name": name, "dpid": switch.dpid}
        hosts = self._hosts(switch)
        spare = [
            port
            for port in sorted(switch.ports, key=lambda port: not switch.ports[port])
            if (switch.dpid, port) not in self._heard and port not in switch.hosts
        ]
        # By default routers come after the edges in the prefix, and by hand among its first nine.
        hosts.sort(key=lambda h: (not h[1].is_edge, int(h[1].address) % 256 < 10, h[1].address))
        router = None
        if switch.dpid == self._hub and hosts and not hosts[-1][1].is_edge:
            router = hosts.pop()
        if hosts:
            port, host = hosts.pop(0)
            site["edge"] = {"port": port, **self._identity(host, "address", "mac")}
            if not host.is_edge:
                notes.append(
                    f"Guessed: {name}'s edge is {host.address}, which answers ARP on port {port} "
                    "but runs no edge now."
                )
        elif spare:
            site["edge"] = {"port": spare[0]}
            notes.append(
                f"Guessed: {name}'s edge port, as no edge answered ARP. It is one of "
                f"{_listed(spare)}, or else the site needs `has_edge: false`."
            )
            spare.pop(0)
        elif switch.dpid == self._hub:
            site["edge"] = {"port": max(switch.ports, default=0) + 1}
            notes.append(f"Missing: {name} has no port left for its edge. Add the one named here.")
        else:
            site["has_edge"] = False
            notes.append(f"No edge: every port of {name} is a link's.")
        if switch.dpid == self._hub:
            self._backhaul = self._hub_backhaul(switch, router, spare)
        for port, host in hosts:
            notes.append(
                f"Not placed: {host.address} ({host.mac}) answers on port {port} of {name}. "
                "If it is a router, give the site a `backhaul`."
            )
        if down := [port for port, up in switch.ports.items() if not up]:
            notes.append(f"Not probed: these ports of {name} are down: {_listed(down)}.")
        return site

    def _hub_backhaul(
        self, switch: FoundSwitch, router: tuple[int, FoundHost] | None, spare: Sequence[int]
    ) -> Data:
        notes = self._notes["backhaul"]
        if router is None:
            notes.append(
                "Guessed: the backhaul's port and delay, as no router answered ARP. "
                + (f"It is on one of {_listed(spare)}. " if spare else "Add the port named here. ")
                + "Give its `router_address` and `router_mac`."
            )
            port = spare[0] if spare else max(switch.ports, default=0) + 2
            return {"delay_ms": _GUESSED_BACKHAUL_MS, "port": port}
        port, host = router
        timed = math.isfinite(host.round_trip_s)
        delay_ms = max(host.round_trip_s - switch.round_trip_s, 0) * 500
        notes.append(
            f"Guessed: the router is {host.address}, which answers ARP on port {port} and runs no "
            + ("edge now. Add the delay beyond it." if timed else "edge now. So is the delay.")
        )
        return {
            "delay_ms": round(delay_ms, 1) if timed else _GUESSED_BACKHAUL_MS,
            "port": port,
            **self._identity(host, "router_address", "router_mac"),
        }

    def _identity(self, host: FoundHost, address_key: str, mac_key: str) -> Data:
        identity = {}
        for key, value in ((address_key, str(host.address)), (mac_key, host.mac)):
            if value in self._used:
                self._notes[None].append(f"Conflict: two hosts use {value}; it is written once.")
            else:
                identity[key] = value
            self._used.add(value)
        return identity


def _names(switches: Mapping[int, FoundSwitch]) -> dict[int, str]:
    """A bridge's name, unless it is another's too or says nothing of the site, as br0 does not."""
    counts = Counter(switch.bridge for switch in switches.values())
    counts.update(f"site-{dpid:x}" for dpid in switches)

    def usable(name: str) -> bool:
        plain = re.fullmatch(r"[\w.-]+", name) and not _GENERIC_BRIDGE.fullmatch(name)
        return bool(plain) and counts[name] == 1

    return {d: s.bridge if usable(s.bridge) else f"site-{d:x}" for d, s in switches.items()}


def _listed(ports: Sequence[int]) -> str:
    return ", ".join(map(str, sorted(ports)))


def _comments(notes: Sequence[str], indent: str) -> list[str]:
    start = f"{indent}# "
    return [
        line
        for note in notes
        for line in textwrap.wrap(note, 100, initial_indent=start, subsequent_indent=f"{start}  ")
    ]
