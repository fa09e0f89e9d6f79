"""Terragraph's topology file, where links join nodes and a site holds one node or several."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache.topologies._importing._records import assemble, flatten, identifier, records, spelt
from hubcache.topologies._importing._survey import Reading, Survey, counted

_TYPES = {"1": "wireless", "2": "ethernet", "wireless": "wireless", "ethernet": "ethernet"}
_BACKUP = "wireless-backup"


def from_terragraph(path: Path, data: Any, how: Reading) -> Survey:
    source = str(path)
    data = flatten(source, "the file", data)
    sites = records(source, data, "sites") if "sites" in data else []
    for where, site in sites:
        site["id"] = identifier(source, where, site, "name")
    listed = {site["id"] for _, site in sites}
    nodes: dict[str, dict[str, Any]] = {}
    members: dict[str, list[str]] = {}
    for where, node in records(source, data, "nodes"):
        name = identifier(source, where, node, "name")
        if name in nodes:
            raise InputError(f"{source}: {where}: name: {name!r} appears twice")
        nodes[name] = node | {"site": identifier(source, where, node, "site_name")}
        if (home := nodes[name]["site"]) not in listed and listed:
            cause = f"unknown site {home!r}{suggestion(home, listed)}"
            raise InputError(f"{source}: {where}: site_name: {cause}")
        members.setdefault(home, []).append(name)
    sites = sites or [(f"site {name}", {"id": name}) for name in members]
    links, radios = records(source, data, "links"), []
    down = sum(str(link.pop("is_alive", None)).lower() == "false" for _, link in links)
    for where, link in links:
        ends = []
        for end, key in (("a", "source"), ("z", "target")):
            name = identifier(source, where, link, f"{end}_node_name")
            if name not in nodes:
                cause = f"unknown node {name!r}{suggestion(name, nodes)}"
                raise InputError(f"{source}: {where}: {end}_node_name: {cause}")
            link[key] = nodes[name]["site"]
            ends.append(_radio(name, nodes[name], link.pop(f"{end}_node_mac", None)))
        link["type"] = _type(source, where, link)
        # A backup link is idle, so it takes no airtime.
        radios.append(tuple(filter(None, ends)) if link["type"] == "wireless" else ())

    described = f"a Terragraph topology of {counted(len(nodes), 'node')}"
    survey = assemble(source, "terragraph", described, sites, links, how)
    pops = {node["site"] for node in nodes.values() if _is_set(node.get("pop_node"))}
    notes = [f"Kept {counted(down, 'link')} that the file marks as not alive."] if down else []
    if backups := sum(edge.type == _BACKUP for edge in survey.edges):
        notes.append(f"Took {counted(backups, 'backup link')} as in use (--skip-type {_BACKUP}).")
    return replace(
        survey,
        nodes=tuple(
            replace(site, is_pop=site.name in pops, aliases=tuple(members.get(site.name, ())))
            for site in survey.nodes
        ),
        edges=tuple(replace(e, radios=r) for e, r in zip(survey.edges, radios, strict=True)),
        notes=(*notes, *survey.notes),
    )


def _radio(name: str, node: dict[str, Any], mac: object) -> str | None:
    """The radio at a link's end. None where the node has several and the link names none."""
    macs = node.get("wlan_mac_addrs")
    count = len(macs) if isinstance(macs, list) else 0
    mac = str(mac or "").strip().lower()
    if count > 1:
        return f"{name} {mac}" if mac else None
    is_only = count == 1 or mac in ("", str(node.get("mac_addr")).lower())
    return name if is_only else f"{name} {mac}"


def _type(source: str, where: str, link: dict[str, Any]) -> str:
    written = link.pop("link_type", 1)
    kind = _TYPES.get(spelt(written).lower())
    if kind is None:
        raise InputError(
            f"{source}: {where}: link_type: {written!r:.60} is not 1 (wireless) or 2 (Ethernet)"
        )
    return _BACKUP if _is_set(link.pop("is_backup_cn_link", None)) and kind == "wireless" else kind


def _is_set(value: object) -> bool:
    return str(value).strip().lower() in ("true", "1")
