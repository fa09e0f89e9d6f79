"""Where a table's cells and header are, worked out from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

from hubcache._errors import InputError
from hubcache._records import CELL_END, LINES_IN_A_CELL

Row = tuple[int, list[str]]
"""A line number and that line's cells, trimmed."""

BLANKS = " "
"""As a separator: any run of spaces and tabs."""
ALIGNED = "  "
"""As a separator: two spaces or more, so that a cell may hold single ones."""

# These are common inside values, so it takes a known header to show that they separate.
_ONLY_UNDER_NAMES = (":", "^", "~", "||", "|||", ";;")
# A comma comes late because it also turns up inside numbers, and blanks inside anything.
_SEPARATORS = ("\t", "\x01", CELL_END, "::", ";", "|", ",", BLANKS, ALIGNED, *_ONLY_UNDER_NAMES)
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": BLANKS, "spaces": ALIGNED}
_SEPARATOR_NAMES |= {"comma": ",", "semicolon": ";", "pipe": "|"}
_TITLE_LINES = 30
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,:/ TZe+-]*")
_GAP = re.compile(r"\s{2,}|\t")
_RULE = re.compile(r"[+:]*---[-+:]*")
_MARKER = re.compile(r"(?:[#%;!*]+|//|--)\s*(?:\w+:(?:\s+|$))?")
_UNIT_WORD = re.compile(
    r"[(\[]?([mnuµμ]?s(ec)?|(milli|micro|nano)?seconds|min(utes)?|h|hours|days|k?m|dBm?|mm/h"
    r"|[kmgt]?i?b(it|yte)?s?(ps|/s)?)[)\]]?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\(.*\)|\[.*\]")


class Layout(NamedTuple):
    """The fields of the same names in `Table`."""

    separator: str
    header: tuple[str, ...] | None
    width: int
    first_line: int
    titles: tuple[int, ...]
    sample: tuple[Row, ...]


def column_key(name: str) -> str:
    """A header with its styling removed: "Delay (ms)" and "delayMs" both give delay_ms."""
    words = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z])", " ", name).casefold()
    return "_".join(re.findall(r"[^\W_]+", words))


def named_separator(text: str) -> str:
    if not text or set(text) & set('"\n\r\0'):
        raise InputError(
            f"--separator: give the characters between cells, or {', '.join(_SEPARATOR_NAMES)}"
        )
    return _SEPARATOR_NAMES.get(text.lower(), text)


def has_known_header(lines: Sequence[str], keys: Collection[str]) -> bool:
    return bool(_named_header({CELL_END: list(split_rows(lines, CELL_END, 1))}, keys))


def find_layout(
    path: Path,
    lines: Sequence[str],
    keys: Collection[str],
    separator: str | None,
    has_header: bool | None,
) -> Layout:
    """`keys` are names that a header may well hold. What is None is worked out."""
    text = "\n".join(lines)
    present = (each for each in _SEPARATORS if each in text or each in ("\t", ",", BLANKS))
    splits = {
        each: rows
        for each in ([separator] if separator else present)
        if (rows := list(split_rows(lines, each, 1)))
    }
    if has_header is not False and (named := _named_header(splits, keys)):
        separator, start = named
        rows, has_header = splits[separator], True
    else:
        separator = separator or _likeliest_separator(path, splits)
        rows = [row for row in splits.get(separator, ()) if not is_comment(row[1])]
        if not rows:
            raise InputError(f"{path}: the file has no rows")
        start, shown = _unnamed_start(rows)
        has_header = shown if has_header is None else has_header
    line, cells = rows[start]
    titles = tuple(number for number, _ in rows[:start])
    if not has_header:
        return Layout(separator, None, _width(rows[start:]), line, titles, tuple(rows[start:]))
    body = tuple(row for row in rows[start + 1 :] if row[1] != cells and not is_comment(row[1]))
    header = _aligned_header(cells, separator, _width(body) if body else 0)
    if separator == BLANKS and body and all(len(row) < len(header) for _, row in body):
        known = [column_key(name) in keys for name in header]
        if known != sorted(known, reverse=True):
            raise InputError(
                f"{path}: line {line}: the header has {len(header)} words and the rows have "
                f"{_width(body)} cells; write each name as one word, or give --header no and "
                "number the columns with --column"
            )
    if len(body) > 1 and (with_units := _with_units(header, body[0][1], body[1][1])):
        header, line, body = with_units, body[0][0], body[1:]
    return Layout(separator, header, len(header), line + 1, titles, body)


def _with_units(header: Sequence[str], row: list[str], below: list[str]) -> tuple[str, ...]:
    """The header with the units that a row of its own gives. Empty where the row is not that."""
    if not len(header) == len(row) == len(below) or not any(map(_UNIT_WORD.fullmatch, row)):
        return ()
    names = []
    for name, unit, value in zip(header, row, below, strict=True):
        if unit not in ("", "-") and not (_UNIT_WORD.fullmatch(unit) and _NUMERIC.fullmatch(value)):
            return ()
        stated = "_" in column_key(name) and _UNIT_WORD.fullmatch(column_key(name).split("_")[-1])
        names.append(name if stated or unit in ("", "-") else f"{name} ({unit.strip('()[]')})")
    return tuple(names)


def _aligned_header(cells: list[str], separator: str, width: int) -> tuple[str, ...]:
    """The names without what would shift them against the rows, such as a comment marker."""
    names: list[str] = []
    for cell in cells:
        if names and separator == BLANKS and _UNIT.fullmatch(cell):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    if marker := _MARKER.match(names[0]):
        if rest := names[0][marker.end() :]:
            names[0] = rest
        elif len(names) > max(width, 1):  # Otherwise "#" heads a column of row numbers.
            del names[0]
            if len(names) > max(width, 1) and names[0].endswith(":"):
                del names[0]
    return tuple(names)


def split_rows(
    lines: Sequence[str], separator: str, first_line: int, width: int = 0
) -> Iterator[Row]:
    index = 0
    while index < len(lines):
        line, used = lines[index], 1
        if separator == ALIGNED:
            cells = [cell.strip('"') for cell in _GAP.split(line.strip())]
        elif '"' in line and separator != CELL_END:
            cells, used = _quoted(lines[index : index + LINES_IN_A_CELL], separator, width)
        else:
            cells = line.split(None if separator == BLANKS else separator)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield first_line + index, cells
        index += used


def _quoted(lines: Sequence[str], separator: str, width: int) -> tuple[list[str], int]:
    """The first row's cells and how many lines it takes. A stray quote spoils only its own line."""
    if separator == BLANKS:
        return [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', lines[0])], 1
    if len(separator) > 1:  # The csv module takes one character.
        cells, used = _quoted([x.replace(separator, CELL_END) for x in lines], CELL_END, width)
        return [cell.replace(CELL_END, separator) for cell in cells], used
    ended = (line.strip(" ") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        return lines[0].split(separator), 1
    if reader.line_num > 1:
        quotes = sum(line.count('"') for line in lines[: reader.line_num])
        swallowed = any(
            '"' not in line and line.count(separator) + 1 == len(cells) > 1
            for line in lines[1 : reader.line_num]
        )
        if quotes % 2 or swallowed or width not in (0, len(cells)):
            return lines[0].split(separator), 1
    return cells, reader.line_num


def is_comment(cells: Sequence[str]) -> bool:
    """A remark, or a rule such as Markdown and SQL shells draw under a header."""
    if cells[0] == "#" or cells[0].startswith(("# ", "##", "```")):
        return True
    return (not cells[0] or cells[0][0] in "-+:") and bool(_RULE.fullmatch("".join(cells)))


def _width(rows: Sequence[Row]) -> int:
    """The commonest number of cells, the greater on a tie."""
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _named_header(splits: Mapping[str, list[Row]], keys: Collection[str]) -> tuple[str, int] | None:
    """The separator and the row that show the most known names."""
    best, best_score = None, (False, 0, False)
    for separator, rows in splits.items():
        for index, (_, cells) in enumerate(rows[:_TITLE_LINES]):
            names = (_MARKER.sub("", cells[0], 1), *cells[1:]) if cells[0][:1] == "#" else cells
            known = len({key for name in names if (key := column_key(name)) in keys})
            if not known or (known == 1 and separator in _ONLY_UNDER_NAMES):
                continue
            width = _width(rows[index + 1 :] or rows)
            fits = width in (len(cells), len(_aligned_header(cells, separator, width)))
            # One known word may be part of a title, or a value in a file with no header.
            among_data = any(_is_data(row) for _, row in rows[max(index - 1, 0) : index + 1])
            if known == 1 and (among_data or not fits):
                continue
            if (score := (fits and known > 1, known, fits)) > best_score:
                best, best_score = (separator, index), score
    if best and len(splits[best[0]][best[1]][1]) == 1 and "," in splits:
        # A single column splits alike under every separator, so take the usual one.
        rows = splits[","]
        if _width(rows) == 1 and rows[best[1] : best[1] + 1] == [splits[best[0]][best[1]]]:
            return ",", best[1]
    return best


def _is_data(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and any(_NUMERIC.fullmatch(cell) for cell in cells)


def _likeliest_separator(path: Path, splits: Mapping[str, list[Row]]) -> str:
    """The first that cuts most rows, unless it only turns up inside the cells of another."""
    cuts = {}
    for separator, rows in splits.items():
        body = [cells for _, cells in rows if not is_comment(cells)]
        if separator not in _ONLY_UNDER_NAMES and 2 * sum(len(c) > 1 for c in body) > len(body):
            cuts[separator] = body[-200:]
    if "::" in cuts and any(_numbers(rows) > _numbers(cuts["::"]) for rows in cuts.values()):
        del cuts["::"]  # It is part of an IPv6 address.
    if "::" in cuts and not _numbers(cuts["::"]) and cuts.keys() & {"|", ",", BLANKS}:
        del cuts["::"]
    first = next(iter(cuts), ",")
    if first == BLANKS and ALIGNED in cuts and _is_even(cuts[ALIGNED]):
        return BLANKS if _is_even(cuts[BLANKS]) else ALIGNED
    if first not in (";", "|", ",") or BLANKS not in cuts:
        return first
    marked, spaced = cuts[first], cuts[BLANKS]
    if first == "," and all(map(_only_decimal_commas, marked[-20:])):
        return BLANKS
    if not _is_even(spaced) or _numbers(spaced) <= _numbers(marked):
        return first
    holding = [[cell for cell in cells if first in cell] for cells in spaced]
    # As in `Mast 1,Mast 2` and `a, b 2`.
    if any(re.match(rf"\d+[{first}]|.*[{first}]$", cell) for cells in holding for cell in cells):
        return first
    if _numbers(spaced) > 1 or not _is_even(marked) or any(len(cells) > 1 for cells in holding):
        return BLANKS
    raise InputError(
        f"{path}: the cells of {first.join(marked[-1])!r:.80} could be separated by {first!r} or "
        f"by spaces; say which with --separator '{first}' or --separator space"
    )


def _is_even(rows: Sequence[Sequence[str]]) -> bool:
    return max(Counter(map(len, rows)).values()) >= 0.9 * len(rows)


def _numbers(rows: Sequence[Sequence[str]]) -> int:
    """How many cells of a usual row are numbers or times."""
    return median_low(sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) for cells in rows)


def _only_decimal_commas(cells: Sequence[str]) -> bool:
    """Whether a row that was cut at commas is really one like `a b 1,5`."""
    line = ",".join(cells)
    return len(line.split()) > 2 and not re.search(r"(?<!\d),|,(?!\d)", line)


def _unnamed_start(rows: Sequence[Row]) -> tuple[int, bool]:
    """The first row of a table with no known header, and whether it is a header all the same."""
    width = _width(rows)
    body = [cells for _, cells in rows if len(cells) == width]
    numeric = [
        index
        for index in range(width)
        if 2 * sum(bool(_NUMERIC.fullmatch(cells[index])) for cells in body) >= len(body)
    ]
    start, has_header = 0, False
    for index, (_, cells) in enumerate(rows[:_TITLE_LINES]):
        filled = sum(map(bool, cells))
        if any(column < len(cells) and _NUMERIC.fullmatch(cells[column]) for column in numeric):
            return (start, True) if has_header else (index, False)
        if not numeric and filled >= min(width, 2):
            return index, False
        start, has_header = index, len(cells) == width and filled >= min(width, 2)
    return 0, False
