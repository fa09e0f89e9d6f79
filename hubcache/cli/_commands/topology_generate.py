from pathlib import Path
from typing import Annotated, Literal

import typer

from hubcache.cli._output import JsonFlag, check_output, print_json


def command(
    context: typer.Context,
    layout: Annotated[
        Literal["mesh", "disc", "zones", "hexagons", "tree", "ring", "chain"],
        typer.Argument(metavar="LAYOUT", help="mesh, disc, zones, hexagons, tree, ring or chain."),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="YAML or JSON. Default: print it."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    seed: int = 0,
    sites: Annotated[
        int | None, typer.Option(help="With the hub. Default: 35 in a mesh, drawn in a disc, or 8.")
    ] = None,
    edge_probability: Annotated[float | None, typer.Option(help="mesh. Default: 0.9.")] = None,
    radius_m: Annotated[
        float | None, typer.Option(help="Of a disc (default 100) or of each hexagon (500).")
    ] = None,
    density: Annotated[
        float | None,
        typer.Option(help="Sites per km² in a disc (default 200), small cells in hexagons (50)."),
    ] = None,
    grid: Annotated[int | None, typer.Option(help="Zones along each side. Default: 3.")] = None,
    small_cells: Annotated[int | None, typer.Option(help="In each zone. Default: 3.")] = None,
    macro_cells: Annotated[int | None, typer.Option(help="hexagons. Default: 7.")] = None,
    branching: Annotated[
        int | None, typer.Option(help="Children of each site in a tree. Default: a random tree.")
    ] = None,
    cache: Annotated[
        str, typer.Option(metavar="SIZE", help="Each site's: a size, or a number of videos.")
    ] = "2.5 MB",
    macro_cache: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Default: twice --cache.")
    ] = None,
    hub_cache: Annotated[
        str | None, typer.Option(metavar="SIZE", help='The hub\'s own, or "unlimited".')
    ] = None,
    delay_ms: Annotated[
        float | None, typer.Option(help="Of every link. Default: the layout's own.")
    ] = None,
    rate_mbps: Annotated[float, typer.Option(help="Of every link. 0 for no limit.")] = 30,
    backhaul: Annotated[bool, typer.Option(help="Without one, the hub is unlimited.")] = True,
    backhaul_delay_ms: float = 30,
    backhaul_mbps: Annotated[float, typer.Option(help="0 for no limit.")] = 20,
    small_backhaul_mbps: Annotated[
        float | None, typer.Option(help="hexagons. Default: a quarter of --backhaul-mbps.")
    ] = None,
    videos: Annotated[int, typer.Option(help="For `solve`. 0 leaves out the demand.")] = 20,
    video_size: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="Default: 800 kB, or 1 where --cache counts videos."),
    ] = None,
    users: Annotated[int, typer.Option(help="Each asks for one video.")] = 100,
    zipf: Annotated[float, typer.Option(help="The exponent of popularity.")] = 0.8,
    as_json: JsonFlag = False,
) -> None:
    """Write a seeded cluster: one of the papers' layouts, a tree, a ring or a chain."""
    from hubcache.cli._parameters import from_flags
    from hubcache.topologies._files import cluster_data, cluster_yaml, save_cluster
    from hubcache.topologies._generate import Recipe, generate

    if output:
        check_output(output, force)
    flags = dict(context.params)
    if (hub_cache or "").strip().lower() == "unlimited":
        flags |= {"hub_cache": None, "unlimited_hub": True}
    cluster = generate(from_flags(Recipe, flags))
    if output is None:
        if as_json:
            print_json(cluster_data(cluster))
        else:
            print(cluster_yaml(cluster), end="")
        return
    save_cluster(cluster, output)
    if as_json:
        print_json({"file": str(output), "sites": len(cluster.sites), "links": len(cluster.links)})
    else:
        print(f"{output}: {len(cluster.sites)} sites and {len(cluster.links)} links")
