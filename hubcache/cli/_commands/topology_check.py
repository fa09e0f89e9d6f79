from hubcache.cli._network_options import LinkColumnFlag, NetworkArgument, listing, load_network
from hubcache.cli._output import JsonFlag, print_json
from hubcache.cli._table_options import DecimalFlag, EncodingFlag


def command(
    file: NetworkArgument,
    columns: LinkColumnFlag = None,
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

    network = load_network(file, columns, encoding, decimal)
    if isinstance(network, Cluster):
        sites, links = len(network.sites), len(network.links)
        if as_json:
            print_json({"sites": sites, "links": links})
        else:
            print(f"{file}: {size(sites, links)}")
        return
    imported = convert(network)
    sites, links, parts = len(network.nodes), len(network.edges), network.component_sizes()
    if as_json:
        held = {"sites": sites, "links": links, "format": network.format, "components": parts}
        print_json({**held, "import": imported.summary()})
        return
    kept = size(len(imported.cluster.sites), len(imported.cluster.links))
    print(
        f"{file}: {size(sites, links)} in {counted(len(parts), 'component')} ({network.format})",
        f"`hubcache topology import` would keep {kept}.",
        *listing("It would leave out", imported.left_out),
        *listing("It would assume", imported.assumed),
        sep="\n",
    )
