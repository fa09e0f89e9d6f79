from collections.abc import Iterator
from typing import Any

from hubcache._units import format_size
from hubcache.cli._client import DEFAULT_API, ApiFlag, AuthorityFlag, TokenFlag, call
from hubcache.cli._output import JsonFlag, print_json, print_table


def command(
    api: ApiFlag = DEFAULT_API,
    token_file: TokenFlag = None,
    ca_file: AuthorityFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Show a running controller's sites, links and problems."""
    status = call(api, token_file, ca_file, "/v1/status")
    if as_json:
        print_json(status)
        return
    print_table(
        f"Cluster of {status['hub']}, strategy {status['strategy']}",
        ("Site", "Switch", "Reached", "Edge", "Users", "Replicas", "Stored", "Cache", "Rules"),
        (
            (
                site["name"],
                _state(site["switch_connected"]),
                "yes" if site.get("reachable", True) else "NO",
                _state(site["edge_alive"]) if site.get("has_edge", True) else "none",
                site["users"],
                site["replicas"],
                format_size(site["used_bytes"]),
                format_size(
                    float("inf") if site["capacity_bytes"] is None else site["capacity_bytes"]
                ),
                site["rules"],
            )
            for site in status["sites"]
        ),
    )
    print_table(
        "Links, with rates in Mbit/s and times in ms",
        ("From", "To", "State", "Delay", "Rate", "Load", "Full", "Weight", "Price", "MTU"),
        (*map(_link_row, status["links"]), *_backhaul_rows(status["sites"])),
    )
    radios: dict[str, list[str]] = {}
    for link in status["links"]:
        if link.get("radio"):
            radios.setdefault(link["radio"], []).append(f"{link['from']} > {link['to']}")
    for radio, links in radios.items():
        print(f"The radio {radio} is shared by {', '.join(links)}.")
    for site in status["sites"]:
        if causes := sorted(site.get("uncached", {}).items(), key=lambda cause: -cause[1]):
            counts = ", ".join(f"{cause} {count:.0f}" for cause, count in causes)
            print(f"Replies that {site['name']} did not cache: {counts}.")
    if status.get("balancing"):
        print(f"Traffic is split by price. Lane moves so far: {status['lane_moves']}.")
    for note in status.get("notes", ()):
        print(f"Note: {note}")
    print("\n".join(f"Problem: {problem}" for problem in status["problems"]) or "No problems.")


def _link_row(link: dict[str, Any]) -> tuple[str, ...]:
    rate = _number(link["rate_mbps"], "g")
    if link.get("reported_rate_mbps"):
        rate += " reported"
    elif link.get("estimated_rate_mbps"):
        rate = f"{link['rate_mbps']:.1f} estimated"
    return (
        link["from"],
        link["to"],
        _state(link["up"]),
        _number(link["delay_ms"]),
        rate,
        _number(link["load_mbps"]),
        _number(link.get("utilisation"), ".0%"),
        _number(link["weight_ms"]),
        _number(link.get("price_ms")),
        _number(link.get("mtu"), "d"),
    )


def _backhaul_rows(sites: list[dict[str, Any]]) -> Iterator[tuple[str, ...]]:
    """No probe crosses a backhaul, so its state and delay are not known."""
    for site in sites:
        if site["backhaul"]:
            yield (
                "backhaul",
                site["name"],
                "-",
                "-",
                _number(site["backhaul_rate_mbps"], "g"),
                _number(site["backhaul_load_mbps"]),
                _number(site.get("backhaul_utilisation"), ".0%"),
                "-",
                _number(site.get("backhaul_price_ms")),
                "-",
            )


def _state(up: bool) -> str:
    return "up" if up else "DOWN"


def _number(value: float | None, style: str = ".1f") -> str:
    return "-" if value is None else format(value, style)
