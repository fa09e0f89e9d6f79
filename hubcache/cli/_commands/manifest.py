from pathlib import Path
from typing import Annotated

import typer

from hubcache.cli._output import JsonFlag, print_json, print_table


def command(
    file: Annotated[Path, typer.Argument(help="A DASH or HLS manifest.")],
    base_url: Annotated[
        str | None,
        typer.Option(metavar="URL", help="The URL that it is served at. Nothing is fetched."),
    ] = None,
    urls: Annotated[bool, typer.Option("--urls", help="List every segment's URL.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show the renditions and segments that a manifest holds."""
    from hubcache.edge.video.manifests.summary import summarize

    summary = summarize(file, base_url, urls)
    if as_json:
        print_json(summary)
        return
    renditions = summary["renditions"]
    print_table(
        f"{file}: {summary['format'].upper()}, {'live' if summary['live'] else 'on demand'}",
        ("Rendition", "kbit/s", "Segments", "Starts at"),
        [
            (
                rendition["id"],
                round(rendition["bandwidth_bps"] / 1000) if rendition["bandwidth_bps"] else "-",
                "-" if rendition["segments"] is None else rendition["segments"],
                rendition["first_url"] or "",
            )
            for rendition in renditions
        ],
    )
    for rendition in renditions:
        for segment in rendition.get("urls", ()):
            span = " bytes={}-{}".format(*segment["byte_range"]) if segment["byte_range"] else ""
            print(f"{rendition['id']} {segment['url']}{span}")
