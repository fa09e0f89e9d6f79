import math
from pathlib import Path
from typing import Annotated

import typer

from hubcache._errors import InputError
from hubcache._units import parse_size
from hubcache.cli._network_options import (
    FOREIGN,
    HubFlag,
    LinkColumnFlag,
    LinkEndsFlag,
    UnitFlag,
    listing,
    load_network,
)
from hubcache.cli._output import JsonFlag, check_output, note, print_json
from hubcache.cli._table_options import (
    DecimalFlag,
    EncodingFlag,
    HeaderFlag,
    SeparatorFlag,
    SheetFlag,
)


def command(
    file: Annotated[str, typer.Argument(metavar="FILE", help=f"{FOREIGN}.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The cluster file. Default: standard output."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    hub: HubFlag = None,
    sites: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Keep N sites: the hub and those nearest to it."),
    ] = None,
    skip_types: Annotated[
        list[str] | None,
        typer.Option("--skip-type", metavar="TYPE", help="Leave out links of a type, such as vpn."),
    ] = None,
    keep_parallel: Annotated[
        bool,
        typer.Option(
            "--keep-parallel",
            help="Keep repeated links as parallel ones, whose rates add up. Default: the best one.",
        ),
    ] = False,
    delay_ms: Annotated[
        float, typer.Option(min=0, help="The delay of a link without one, besides its length's.")
    ] = 1,
    rate_mbps: Annotated[
        float | None, typer.Option(min=0.001, help="The rate of a link without one. Default: 100.")
    ] = None,
    cache: Annotated[
        str, typer.Option(metavar="SIZE", help="Each site's cache: a size, or a count of videos.")
    ] = "1 GB",
    hub_cache: Annotated[
        str | None, typer.Option(metavar="SIZE", help="The hub's cache. Default: unlimited.")
    ] = None,
    backhaul_delay_ms: Annotated[float, typer.Option(min=0, help="From hub to origin.")] = 30,
    backhaul_mbps: Annotated[float, typer.Option(min=0.001, help="From origin to hub.")] = 50,
    videos: Annotated[
        int | None,
        typer.Option(min=1, max=10**6, metavar="N", help="Add Zipf demand for N videos, to solve."),
    ] = None,
    users: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**7, metavar="N", help="Users of that demand. Default: 3 a site."
        ),
    ] = None,
    zipf: Annotated[float, typer.Option(min=0, max=10, help="The demand's exponent.")] = 0.8,
    seed: Annotated[int, typer.Option(min=0, help="The demand's seed.")] = 1,
    columns: LinkColumnFlag = None,
    units: UnitFlag = None,
    header: HeaderFlag = None,
    separator: SeparatorFlag = None,
    sheet: SheetFlag = None,
    link_ends: LinkEndsFlag = None,
    encoding: EncodingFlag = None,
    decimal: DecimalFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a cluster file of a network in another format, and say what that assumed."""
    from hubcache.topologies import Cluster, save_cluster
    from hubcache.topologies._files import cluster_data, cluster_yaml
    from hubcache.topologies._importing._convert import Choices, convert
    from hubcache.topologies._importing._demand import Demand
    from hubcache.topologies._importing._survey import counted

    _require_finite(
        delay_ms=delay_ms,
        rate_mbps=rate_mbps or 0,
        backhaul_delay_ms=backhaul_delay_ms,
        backhaul_mbps=backhaul_mbps,
        zipf=zipf,
    )
    if users and not videos:
        raise InputError("--users: it needs --videos, the number of videos that they choose from")
    choices = Choices(
        hub=hub,
        sites=sites,
        skip_types=tuple(skip_types or ()),
        delay_ms=delay_ms,
        rate_mbps=rate_mbps,
        cache=_size("--cache", cache),
        hub_cache=None
        if hub_cache in (None, "unlimited")
        else _size("--hub-cache", str(hub_cache)),
        backhaul_delay_ms=backhaul_delay_ms,
        backhaul_mbps=backhaul_mbps,
        demand=Demand(videos, users, zipf, seed) if videos else None,
        keep_parallel=keep_parallel,
    )
    network = load_network(
        file, columns, encoding, decimal, units, header, separator, sheet, link_ends
    )
    if isinstance(network, Cluster):
        raise InputError(f"{file}: this is a cluster file already, so it needs no import")
    if output:
        if output.exists() and Path(file).exists() and output.samefile(file):
            raise InputError(f"--output: {output} is the file being imported; name another")
        check_output(output, force)
    imported = convert(network, choices)
    cluster = imported.cluster
    account = [
        *("".join(filter(str.isprintable, line)) for line in network.understood()),
        f"Imported {len(cluster.sites):,} of {counted(len(network.nodes), 'site')} and "
        f"{len(cluster.links):,} of {counted(len(network.edges), 'link')}, around {cluster.hub!r}.",
        *listing("Left out", imported.left_out),
        *listing("Assumed", imported.assumed),
    ]
    text = "".join(f"# {line}\n" for line in account) + cluster_yaml(cluster)
    if output and output.suffix.lower() == ".json":
        save_cluster(cluster, output)
    elif output:
        output.write_text(text, encoding="utf-8")
    if as_json:
        where = {"file": str(output)} if output else {"cluster": cluster_data(cluster)}
        read = {"format": network.format, "understood": network.understood()}
        print_json({**imported.summary(), **read, **where})
    elif output:
        print(*account, f"Wrote {output}", sep="\n")
    else:
        note("\n".join(account))
        print(text, end="")


def _require_finite(**flags: float) -> None:
    for name, value in flags.items():
        if not math.isfinite(value):
            raise InputError(f"--{name.replace('_', '-')}: {value} is not a finite number")


def _size(flag: str, text: str) -> float:
    try:
        return parse_size(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
