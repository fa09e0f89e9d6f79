from typing import TYPE_CHECKING

from hubcache._errors import InputError
from hubcache.cli._network_options import (
    LinkColumnFlag,
    LinkEndsFlag,
    NetworkArgument,
    UnitFlag,
    listing,
    load_network,
)
from hubcache.cli._output import JsonFlag, note, print_json
from hubcache.cli._table_options import (
    DecimalFlag,
    EncodingFlag,
    HeaderFlag,
    SeparatorFlag,
    SheetFlag,
)

if TYPE_CHECKING:
    from hubcache.topologies import Cluster


def command(
    file: NetworkArgument,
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
    """Check a cluster file, or say what another network file holds and an import would keep."""
    from hubcache.topologies import Cluster
    from hubcache.topologies._importing._convert import convert
    from hubcache.topologies._importing._survey import counted

    def size(sites: int, links: int) -> str:
        return f"{counted(sites, 'site')} and {counted(links, 'link')}"

    network = load_network(
        file, columns, encoding, decimal, units, header, separator, sheet, link_ends
    )
    if isinstance(network, Cluster):
        sites, links = len(network.sites), len(network.links)
        warnings, features = _check_wiring(network, file)
        if as_json:
            extra = {"warnings": warnings, "features": features}
            print_json({"sites": sites, "links": links} | {k: v for k, v in extra.items() if v})
        else:
            print(f"{file}: {size(sites, links)}", *listing("It has", features), sep="\n")
        for warning in warnings:
            note(f"warning: {warning}")
        return
    imported = convert(network)
    sites, links, parts = len(network.nodes), len(network.edges), network.component_sizes()
    if as_json:
        held = {"sites": sites, "links": links, "format": network.format, "components": parts}
        print_json({**held, "understood": network.understood(), "import": imported.summary()})
        return
    kept = size(len(imported.cluster.sites), len(imported.cluster.links))
    print(
        f"{file}: {size(sites, links)} in {counted(len(parts), 'component')} ({network.format})",
        *network.understood()[1:],
        f"`hubcache topology import` would keep {kept}.",
        *listing("It would leave out", imported.left_out),
        *listing("It would assume", imported.assumed),
        sep="\n",
    )


def _check_wiring(cluster: "Cluster", file: str) -> tuple[list[str], list[str]]:
    """The warnings, and what is unusual enough to be a slip.

    What the controller would refuse is an error in a file that names switches or their ports.
    Any other may be meant for `solve` and `replay` alone.
    """
    from hubcache.topologies._wiring import wire

    try:
        wiring = wire(cluster, file)
    except InputError as error:
        if (
            cluster.controller.in_band
            or any(
                site.dpid or site.edge.port or site.edge.address or site.edge.mac
                for site in cluster.sites
            )
            or any(link.from_port or link.to_port for link in cluster.links)
        ):
            raise
        return [f"the controller would refuse {error}"], []
    features = []
    for name, site in wiring.items():
        features += [
            f"{len(cables)} parallel links between {name} and {peer}"
            for peer, cables in site.cables.items()
            if len(cables) > 1 and site.number < wiring[peer].number
        ]
        features += [
            f"a point-to-multipoint port, {port} of {name}, to {', '.join(peers)}"
            for port, peers in site.neighbours_by_port.items()
            if len(peers) > 1
        ]
        features += [] if site.edge else [f"no edge at {name}"]
    return [], features
