from hubcache._units import format_size
from hubcache.cli._client import DEFAULT_API, ApiFlag, TokenFlag, call
from hubcache.cli._output import JsonFlag, print_json, print_table


def command(
    api: ApiFlag = DEFAULT_API, token_file: TokenFlag = None, as_json: JsonFlag = False
) -> None:
    """Show a running controller's sites, links and problems."""
    status = call(api, token_file, "/v1/status")
    if as_json:
        print_json(status)
        return
    print_table(
        f"Cluster of {status['hub']}, strategy {status['strategy']}",
        ("Site", "Switch", "Edge", "Users", "Replicas", "Stored", "Cache", "Rules"),
        (
            (
                site["name"],
                "up" if site["switch_connected"] else "DOWN",
                "up" if site["edge_alive"] else "DOWN",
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
        "Links",
        ("From", "To", "State", "Delay ms", "Rate Mbit/s", "Load Mbit/s", "Weight ms"),
        (
            (
                link["from"],
                link["to"],
                "up" if link["up"] else "DOWN",
                f"{link['delay_ms']:.1f}",
                f"{link['rate_mbps']:g}" if link["rate_mbps"] else "-",
                f"{link['load_mbps']:.1f}",
                f"{link['weight_ms']:.1f}",
            )
            for link in status["links"]
        ),
    )
    print("\n".join(f"Problem: {problem}" for problem in status["problems"]) or "No problems.")
