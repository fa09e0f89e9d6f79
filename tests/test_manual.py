"""The manual's links lead somewhere, its index is whole, and its commands exist."""

import functools
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import typer.main
from markdown_it import MarkdownIt

from hubcache.cli._main import _build

ROOT = Path(__file__).parents[1]
INDEX = ROOT / "docs" / "README.md"
PAGES = [ROOT / "README.md", *sorted(INDEX.parent.glob("*.md"))]
CLI = typer.main.get_command(_build())
# At the start of a line, or after a prompt, sudo, a shell keyword, an operator or a program's path.
INVOCATION = re.compile(r"(?:^\s*|\$ |sudo |until |[|;&] |bin/)hubcache (.*)", re.MULTILINE)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@functools.cache
def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them, which numbers a repeated heading."""
    found = set()
    for before, token in zip(tokens(page), tokens(page)[1:], strict=False):
        if before.type == "heading_open":
            text = "".join(child.content for child in token.children)
            slug = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
            names = (slug, *(f"{slug}-{n}" for n in range(1, len(found) + 1)))
            found.add(next(name for name in names if name not in found))
    return found


def links(page):
    """The file and the anchor of each relative link and image."""
    for token in tokens(page):
        for child in token.children or ():
            target = child.attrs.get("href") or child.attrs.get("src")
            if target and not (url := urlsplit(target)).scheme:
                file = (page.parent / unquote(url.path)).resolve() if url.path else page
                yield file, unquote(url.fragment)


def broken_links(page):
    return [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]


def unknown_words(line):
    """The subcommand or the flags in `hubcache LINE` that the command line lacks."""
    unquoted = re.sub(r"\"[^\"]*\"|'[^']*'", "TEXT", line)
    command, unknown = CLI, []
    for word in re.split(r"[|;&>\"]| #", unquoted)[0].split():
        if flag := re.match(r"\[?(--?[a-zA-Z][\w-]*)", word):
            flags = {name for p in command.params for name in (*p.opts, *p.secondary_opts)}
            if flag[1] not in {*flags, "--help"}:
                unknown.append(flag[1])
        elif hasattr(command, "commands"):
            if word not in command.commands:
                return [word]
            command = command.commands[word]
    return unknown


def unknown_commands(page):
    blocks = [token.content for token in tokens(page) if token.type == "fence"]
    lines = INVOCATION.findall("".join(blocks).replace("\\\n", " "))
    return [word for line in lines for word in unknown_words(line)]


@each_page
def test_every_relative_link_and_anchor_resolves(page):
    assert broken_links(page) == []


@each_page
def test_every_command_and_flag_in_a_code_block_exists(page):
    assert unknown_commands(page) == []


def test_the_index_lists_every_page():
    listed = {file for file, _ in links(INDEX)}
    assert [page.name for page in PAGES[1:] if page != INDEX and page.resolve() not in listed] == []


def test_the_checks_find_each_kind_of_mistake(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `edge`'s host\n"
        "[a](#the-edges-host) [b](#host) ![c](gone.png) [d](https://video.example/#x)\n"
        "```sh\n"
        "sudo .venv/bin/hubcache topology paint\n"
        "$ hubcache status --json \\\n  --colour | grep -c up  # --not-a-flag\n"
        "```\n",
        encoding="utf-8",
    )
    assert broken_links(page) == ["page.md#host", "gone.png#"]
    assert unknown_commands(page) == ["paint", "--colour"]
