from pathlib import Path
from typing import Annotated, Any

import typer

from hubcache._errors import InputError
from hubcache.cli._network_options import listing
from hubcache.cli._output import JsonFlag, check_output, log_to_stderr, note, print_json

_LISTEN = "127.0.0.1:6653"


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The cluster file to write.")
    ] = Path("cluster.yaml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the switches connect.")
    ] = _LISTEN,
    switches: Annotated[
        int | None,
        typer.Option(min=1, help="Start once this many have connected, and fail with fewer."),
    ] = None,
    wait: Annotated[float, typer.Option(min=0, max=3600, help="Seconds to wait for them.")] = 10,
    duration: Annotated[float, typer.Option(min=0.1, max=3600, help="Seconds to probe.")] = 5,
    hub: Annotated[
        str | None, typer.Option(metavar="SITE", help="The hub's name or datapath id.")
    ] = None,
    access_points: Annotated[
        list[str] | None,
        typer.Option(
            "--access-point",
            metavar="SITE[:PORT]",
            help="The centre of a point-to-multipoint radio. Repeatable.",
        ),
    ] = None,
    prefix: Annotated[
        str | None,
        typer.Option(help="The edges' and routers' addresses. Default: 10.0.0.0/16."),
    ] = None,
    cert_file: Annotated[Path | None, typer.Option(help="For TLS: our certificate.")] = None,
    key_file: Annotated[Path | None, typer.Option(help="For TLS: its key.")] = None,
    ca_file: Annotated[Path | None, typer.Option(help="For TLS: the switches' authority.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Listen to the switches, probe their ports, and write a cluster file."""
    import asyncio
    import math

    from hubcache._documents import validate
    from hubcache.controller.server.auth import is_loopback, openflow_tls
    from hubcache.controller.server.discovery import Discovery
    from hubcache.controller.server.discovery_draft import Draft
    from hubcache.topologies._files import cluster_data
    from hubcache.topologies._importing._survey import counted
    from hubcache.topologies._settings import Addressing, Tls, split_endpoint

    if output.suffix.lower() == ".json":
        raise InputError(f"--output: {output}: JSON cannot hold the comments; name a .yaml file")
    check_output(output, force)
    if math.isnan(wait + duration):
        raise InputError("--wait and --duration must be numbers")
    try:
        host, _ = split_endpoint(listen)
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    files = {"cert_file": cert_file, "key_file": key_file, "ca_file": ca_file}
    paths = {key: str(path.absolute()) for key, path in files.items() if path}
    if 0 < len(paths) < len(files):
        raise InputError("TLS needs all of --cert-file, --key-file and --ca-file")
    settings: dict[str, Any] = {"addressing": {"infrastructure_prefix": prefix}} if prefix else {}
    addressing = validate(Addressing, settings.get("addressing", {}), "--prefix")
    tls = openflow_tls(Tls.model_validate(paths) if paths else None, Path("discover"))
    if tls is None and not is_loopback(host):
        note(f"OpenFlow on {listen} is not authenticated; see --cert-file")

    log_to_stderr()
    discovery = Discovery(addressing, note)
    findings = asyncio.run(discovery.run(listen, tls, switches, wait, duration))
    if discovery.address != _LISTEN or paths:
        settings["controller"] = {"openflow": discovery.address} | ({"tls": paths} if paths else {})
    draft = Draft(findings, hub, access_points or (), settings)
    check_output(output, force)
    output.write_text(draft.text(), encoding="utf-8")

    sites, links = len(draft.cluster.sites), len(draft.cluster.links)
    if as_json:
        written = {"file": str(output), "sites": sites, "links": links}
        print_json({**written, "cluster": cluster_data(draft.cluster), "notes": draft.notes})
        return
    size = f"{output}: {counted(sites, 'site')} and {counted(links, 'link')}"
    print(size, *listing("To check", draft.notes), sep="\n")
