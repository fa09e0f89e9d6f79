from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from hubcache._errors import InputError
from hubcache.cli._network_options import (
    HubFlag,
    LinkColumnFlag,
    LinkEndsFlag,
    NetworkArgument,
    UnitFlag,
    load_network,
)
from hubcache.cli._output import JsonFlag, print_json
from hubcache.cli._table_options import (
    DecimalFlag,
    EncodingFlag,
    HeaderFlag,
    SeparatorFlag,
    SheetFlag,
)


def command(
    file: NetworkArgument,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .png, .svg or .pdf file. Default: the network's name with .png, here.",
        ),
    ] = None,
    hub: HubFlag = None,
    labels: Annotated[
        bool | None,
        typer.Option(help="Name the sites. Default: up to 80 sites.", show_default=False),
    ] = None,
    positions: Annotated[
        bool, typer.Option(help="Use the file's positions, or arrange the sites by their links.")
    ] = True,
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
    """Draw a cluster or another network."""
    from hubcache.topologies import Cluster
    from hubcache.topologies._drawing import draw, survey_of
    from hubcache.topologies._importing._convert import Choices, convert
    from hubcache.topologies._importing._survey import counted, some

    network = load_network(
        file, columns, encoding, decimal, units, header, separator, sheet, link_ends
    )
    left_out: tuple[str, ...] = ()
    if isinstance(network, Cluster):
        if hub not in (None, network.hub):
            raise InputError(f"--hub: {file} is a cluster file, and its hub is {network.hub!r}")
        hub, network = network.hub, survey_of(network, file)
    else:
        imported = convert(network, Choices(hub=hub))
        hub, left_out = imported.cluster.hub, imported.dropped_sites
    output = output or Path(f"{Path(file.removeprefix('topohub:')).stem}.png")
    if not output.parent.is_dir():
        raise InputError(f"--output: there is no directory {output.parent}")
    drawn = draw(network, hub, output, left_out=left_out, use_positions=positions, labels=labels)
    if as_json:
        print_json({"file": str(output), "hub": hub, **asdict(drawn)})
        return
    print(f"{output}: {counted(drawn.sites, 'site')} and {counted(drawn.links, 'link')}")
    if drawn.outliers:
        print(f"Far from the rest, and drawn at the rim: {some(drawn.outliers, 8)}")
    if drawn.unplaced:
        print(f"Without a position, and drawn beside their neighbours: {some(drawn.unplaced, 8)}")
