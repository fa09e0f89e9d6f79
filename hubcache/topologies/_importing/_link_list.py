"""Tables with a row for each link."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, permutations
from pathlib import Path

from hubcache._cells import Numbers
from hubcache._errors import InputError
from hubcache._tables import Table, column_key, open_table
from hubcache.topologies._importing._attributes import LINK_NAMES, PLACE_NAMES, Attributes
from hubcache.topologies._importing._quantities import STEMS, Heading, heading, recognise
from hubcache.topologies._importing._survey import Edge, Node, Reading, Survey

_ENDS = {
    "from": ("from", "source", "src", "site_a", "node_a", "node1", "node_1", "site1", "site_1"),
    "to": ("to", "target", "dst", "destination", "site_b", "node_b", "node2", "node_2", "site2"),
}
_COLUMNS: dict[str, tuple[str, ...]] = {
    "from": (*_ENDS["from"], "from_site", "from_node", "a_end"),
    "to": (*_ENDS["to"], "site_2", "to_site", "to_node", "b_end", "z_end"),
    **{field: (field, *stems) for field, stems in STEMS.items()},
    **LINK_NAMES,
    **{
        f"{end}_{field}": tuple(f"{prefix}_{name}" for prefix in prefixes for name in names)
        for end, prefixes in _ENDS.items()
        for field, names in PLACE_NAMES.items()
    },
}
_WITHOUT_HEADER = ("from", "to", "delay_ms", "rate_mbps")
_HEADER_CELLS = 200
_TEXT = ("from", "to", "type", "directed")
_FORMATS = {"jsonl": "JSON lines", "parquet": "Parquet", "xlsx": "a workbook"}

# The other headers for a link's ends are a pair of these words, beside any of the nouns.
_PAIRS = """
    from/to source/target source/destination source/dest src/dst src/dest src/tgt tx/rx a/b a/z 1/2
    u/v start/end local/remote near/far parent/child origin/destination sender/receiver
    transmitter/receiver upstream/downstream
"""
_SIDES = {tuple(pair.split("/")) for pair in _PAIRS.split()}
_NOUN = re.compile(r"(site|node|station|tower|host|router|city|endpoint|end|name|id)")


def read_link_list(path: Path, head: str, how: Reading) -> Survey:
    """`head` is the start of the file, where that is text."""
    # Headers are too many to list, and an unlisted "Latency (us)" would pass for two cells.
    cells = re.split(r"[\t\n,;|]", head, maxsplit=_HEADER_CELLS)[:_HEADER_CELLS]
    known = [c for c in cells if len(c) < 100 and (recognise(c) or _is_named_end(c))]
    reopen = partial(_open, path, known)
    table = _settle_header(reopen(how), how, reopen)
    rows = list(table)
    if not rows:
        raise InputError(f"{path}: there are no links below the header")
    at, notes = _find_columns(table, how.columns)
    names = {field: table.label(at[field]) for field in STEMS if field in at}
    if len(set(names.values())) < len(names):
        names = {field: f"{name} as {field}" for field, name in names.items()}
    headings = {names[field]: heading(field, table.label(at[field])) for field in names}
    units = _unit_columns(table, at)
    read = {names.get(field, field): at[field] for field in (*STEMS, *LINK_NAMES) if field in at}
    read |= {f"{names[field]} unit": index for field, index in units.items()}
    numeric = [index for field, index in at.items() if field not in _TEXT]
    sample = (cells[i] for _, cells in rows for i in numeric if i < len(cells))
    numbers = Numbers(sample, table.separator, how.decimal)
    attributes = Attributes(str(path), numbers, how.units, headings)
    try:
        nodes, edges = _links(table, rows, at, read, attributes)
    except InputError as error:
        if table.header or how.columns:
            raise
        raise InputError(
            f"{error} (with no header, the columns were taken as {', '.join(at)}; "
            "--column, --header and --separator change that)"
        ) from None
    notes += table.leftovers([*at.values(), *units.values()])
    notes += _look_alikes(nodes) + attributes.notes()
    fields = tuple(
        f"{STEMS.get(field, [field])[0]} = "
        + (repr(table.label(index)) if table.header else table.label(index))
        + attributes.units_read(names.get(field, ""))
        for field, index in sorted(at.items(), key=lambda pair: pair[1])
    )
    kind = _FORMATS.get(table.format, "text") + (f", sheet {table.sheet!r}" if table.sheet else "")
    described = f"a link list in {kind}, with {'a' if table.header else 'no'} header"
    sites = tuple(nodes.values())
    return Survey(str(path), table.format, sites, tuple(edges), tuple(notes), described, fields)


def _links(
    table: Table,
    rows: Sequence[tuple[int, list[str]]],
    at: Mapping[str, int],
    read: Mapping[str, int],
    attributes: Attributes,
) -> tuple[dict[str, Node], list[Edge]]:
    places = {
        end: {field: at[f"{end}_{field}"] for field in PLACE_NAMES if f"{end}_{field}" in at}
        for end in _ENDS
    }
    nodes: dict[str, Node] = {}
    edges = []
    for line, cells in rows:
        where = f"line {line}"
        if cause := table.overflow(cells):
            raise InputError(f"{table.path}: {where}: {cause}")
        cells += [""] * (table.width - len(cells))
        for end, place in places.items():
            name = cells[at[end]]
            if not name:
                raise InputError(f"{table.path}: {where}: {end}: the site is missing")
            if name not in nodes or (place and nodes[name].place is None):
                values = {field: cells[index] for field, index in place.items()}
                nodes[name] = attributes.node(name, (), values, where)
        data = {name: cells[index] for name, index in read.items()}
        edges.append(attributes.edge(cells[at["from"]], cells[at["to"]], False, data, where))
    return nodes, edges


def _open(path: Path, known: Sequence[str], how: Reading) -> Table:
    named = (column for column in how.columns.values() if not column.isdecimal())
    usual = (f"{stem}_{field.partition('_')[2]}" for field in STEMS for stem in STEMS[field])
    table = open_table(
        path,
        chain(named, known, usual, *_COLUMNS.values()),
        how.encoding,
        separator=how.separator,
        header=how.header,
        sheet=how.sheet,
    )
    if how.separator is None and table.separator == "," and not table.header:
        # Rocketfuel's names, such as Salt+Lake+City,+UT, have a plus for each space.
        lines = [",".join(cells) for _, cells in table.sample]
        if all(" " in line and not re.search(r",(?!\+[^\W\d]|\d+$)", line) for line in lines):
            return _open(path, known, replace(how, separator="space"))
    return table


def _settle_header(table: Table, how: Reading, reopen: Callable[[Reading], Table]) -> Table:
    """Names alone do not show whether a first row is a header, but what they join does."""
    if how.header is not None or table.format not in ("csv", "xlsx") or not table.sample:
        return table
    first = table.header or table.sample[0][1]
    numbered = [how.columns.get(end, "") for end in _ENDS]
    ends = [int(n) - 1 for n in numbered] if all(map(str.isdecimal, numbered)) else [0, 1]
    if not 0 <= min(ends) <= max(ends) < len(first):
        return table
    names = [first[index] for index in ends]
    others = [cells for _, cells in table][0 if table.header else 1 :]
    below = {name for cells in others if cells != list(first) for name in _at(cells, ends)}
    has_number = any(re.match(r"[-+.]?\d", cell) for cell in first)
    alike = set(map(_shape, names)) <= set(map(_shape, below))
    if table.header:
        # Sites may well be called node1 and node2, or source.
        is_link = (alike or below.intersection(names)) and (has_number or table.width == 2)
        is_link = is_link and not all(name in ("from", "to", "source", "target") for name in names)
        return reopen(replace(how, header=False)) if is_link else table
    if has_number or not below or below.intersection(names):
        return table
    if alike:
        return table
    # Among sites with one-letter names, a and b are as likely to be two more.
    if _paired_ends(first) and max(map(len, (*names, *below))) > 1:
        return reopen(replace(how, header=True))
    raise InputError(
        f"{table.path}: line {table.sample[0][0]}: {names[0]!r:.60} and {names[1]!r:.60} are in no "
        "other row, so this could be a header or a link; say which with "
        "`topology import --header yes` or `--header no`"
    )


def _shape(name: str) -> str:
    return re.sub(r"\d+", "0", name)


def _at(cells: Sequence[str], columns: Sequence[int]) -> list[str]:
    return [cells[index] for index in columns if index < len(cells)]


def _is_named_end(name: str) -> bool:
    """Whether it is like tx_site. "Tower 1" and "Mast A" could well be sites."""
    side, nouns = _NOUN.subn("", column_key(name))
    side = side.strip("_")
    return nouns > 0 and len(side) > 1 and any(side in pair for pair in _SIDES)


def _paired_ends(header: Sequence[str]) -> tuple[int, int] | None:
    """The only two columns with names such as tx_site and rx_site."""
    sides = {}
    for index, name in enumerate(header):
        key = column_key(name)
        side = _NOUN.sub("", key).strip("_") or ("end" if key.count("end") else "")
        if any(side in pair for pair in _SIDES):
            sides[index] = side
    pairs = [(i, j) for i, j in permutations(sides, 2) if (sides[i], sides[j]) in _SIDES]
    return pairs[0] if len(pairs) == 1 else None


def _find_columns(table: Table, chosen: Mapping[str, str]) -> tuple[dict[str, int], list[str]]:
    at, notes = table.find(_COLUMNS | _quantity_names(table), chosen), []
    if not at.keys() >= _ENDS.keys() and (pair := _paired_ends(table.header or ())):
        at = dict(zip(_ENDS, pair, strict=True)) | at
    if not chosen and _is_matrix(table):
        raise InputError(
            f"{table.path}: this is an adjacency matrix, which is not read; write a row for each "
            "link, or if it has that already, give --column from=1 --column to=2"
        )
    if not at.keys() & _ENDS.keys() and not {0, 1} & set(at.values()) and table.width >= 2:
        if table.header is None and not at and table.width <= len(_WITHOUT_HEADER):
            at = {f: i for i, f in enumerate(_WITHOUT_HEADER[: table.width]) if f not in chosen}
        elif table.width - len(at) == 2 and table.format in ("csv", "xlsx"):
            at |= {end: index for index, end in enumerate(_ENDS) if end not in chosen}
        if at and not table.header:
            notes.append(
                f"No header, so read the columns as {', '.join(at)}; --column changes that."
            )
    for end in _ENDS:
        if end not in at or at.get("from") == at.get("to"):
            raise InputError(
                f"{table.path}: {end}: cannot tell which column of this link list holds it; "
                f"{table.describe()}. Name the columns, such as --column from=1 --column to=2"
            )
    return at, notes


def _quantity_names(table: Table) -> dict[str, tuple[str, ...]]:
    """For each quantity, the plainest of the table's headers that stand for it."""
    found: dict[str, list[tuple[Heading, str]]] = {field: [] for field in STEMS}
    for name in table.header or ():
        if known := recognise(name):
            found[known.field].append((known, column_key(name)))
    plainest = {field: min((k.rank[0] for k, _ in found[field]), default=0) for field in STEMS}
    return {
        field: (field, *(key for known, key in found[field] if known.rank[0] == plainest[field]))
        for field in STEMS
    }


def _unit_columns(table: Table, at: Mapping[str, int]) -> dict[str, int]:
    """The columns that hold a quantity's unit: delay_unit, or unit right after the quantity."""
    keys = [column_key(name).removesuffix("s") for name in table.header or ()]
    return {
        field: index
        for field in STEMS
        if field in at
        for index, key in enumerate(keys)
        if key == f"{column_key(table.label(at[field]))}_unit"
        or (key == "unit" and index == at[field] + 1)
    }


def _is_matrix(table: Table) -> bool:
    """Whether the rows are named as the columns are, or are a square with zeros on its diagonal."""
    rows = [cells for _, cells in table.sample]
    if table.header:
        return len(rows) > 1 and [cells[0] for cells in rows] == list(table.header[1:])
    return (
        len(rows) == table.width > 2
        and all(len(cells) == len(rows) for cells in rows)
        and all(re.fullmatch(r"0([.,]0*)?(e\+0+)?", cells[i]) for i, cells in enumerate(rows))
    )


def _skeleton(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def _look_alikes(nodes: Mapping[str, Node]) -> list[str]:
    first: dict[str, str] = {}
    return [
        f"{other!r} and {name!r} look alike, and are kept as two sites."
        for name in nodes
        if (other := first.setdefault(_skeleton(name), name)) != name
    ]
