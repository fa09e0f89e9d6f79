"""Tables as people save them: any separator, with or without a header, titles and empty rows."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache._text import open_text, plain

Row = tuple[int, list[str]]
"""A line number and that line's cells, trimmed."""

BLANKS = " "
"""As a separator: any run of spaces and tabs."""

# A comma comes late because it also turns up inside numbers, and blanks inside anything.
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_SAMPLE_LINES = 1000
_TITLE_LINES = 30
_BLOCK_CHARACTERS = 1 << 15
_LINES_IN_A_CELL = 20
_LINE_END = "\x00"
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,:/ TZe+-]*")


def column_key(name: str) -> str:
    """A header with its styling removed: "Delay (ms)" and "delayMs" both give delay_ms."""
    words = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z])", " ", name).casefold()
    return "_".join(re.findall(r"[^\W_]+", words))


@dataclass(frozen=True)
class Block:
    """Consecutive whole lines of a file."""

    first_line: int
    text: str

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.text.split("\n")[:-1], self.first_line)


def read_blocks(
    path: Path, encoding: str | None = None, errors: str = "strict", first_line: int = 1
) -> Iterator[Block]:
    with open_text(path, encoding, errors) as file:
        for _ in range(first_line - 1):
            file.readline()
        while text := file.read(_BLOCK_CHARACTERS):
            text += file.readline()
            for _ in range(_LINES_IN_A_CELL):
                if '"' not in text or text.count('"') % 2 == 0:
                    break
                text += file.readline()
            if not text.endswith("\n"):
                text += "\n"
            yield Block(first_line, plain(text))
            first_line += text.count("\n")


def read_head(path: Path, encoding: str | None = None, errors: str = "strict") -> list[str]:
    """The first lines of a file, which is then read again and so cannot be a pipe."""
    if path.exists() and not path.is_file() and not path.is_dir():
        raise InputError(f"{path}: this is read more than once, so it must be a file, not a pipe")
    blocks = read_blocks(path, encoding, errors)
    lines = [line for _, line in islice((x for b in blocks for x in b.lines()), _SAMPLE_LINES)]
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: the file is empty")
    if lines[0].startswith(("PK\x03\x04", "\\xd0\\xcf\x11")):
        raise InputError(f"{path}: this is a workbook or a zip archive; save the table as CSV")
    return lines


@dataclass(frozen=True)
class Table:
    """The layout of a file, worked out from its first lines."""

    path: Path
    encoding: str | None
    errors: str
    separator: str
    header: tuple[str, ...] | None
    width: int
    first_line: int
    """Where the rows start."""
    titles: tuple[int, ...]
    """The lines above the table that hold something else."""
    sample: tuple[Row, ...]

    def blocks(self) -> Iterator[Block]:
        return read_blocks(self.path, self.encoding, self.errors, self.first_line)

    def __iter__(self) -> Iterator[Row]:
        for block in self.blocks():
            yield from self.rows(block)

    def rows(self, block: Block) -> Iterator[Row]:
        """Every row but the empty ones, comments and repeats of the header."""
        header = list(self.header or ())
        lines = block.text.split("\n")[:-1]
        for line, cells in _split(lines, self.separator, block.first_line, self.width):
            if cells != header and not _is_comment(cells):
                yield line, cells

    def columns(self, block: Block) -> list[list[str]] | None:
        """The block cut into columns at once, or None where a row needs a closer look.

        This is several times faster than `rows`. Cell i of a column is on the block's line i.
        """
        text, width = block.text, self.width
        if '"' in text or "#" in text or _LINE_END in text:
            return None
        lines = text.count("\n")
        # Line ends become a column of their own, which a ragged row throws out of step.
        text = text.replace("\n", f"{self.separator}{_LINE_END}{self.separator}")
        cells = text.split() if self.separator == BLANKS else text.split(self.separator)[:-1]
        if len(cells) != lines * (width + 1) or cells[width :: width + 1].count(_LINE_END) != lines:
            return None
        columns = [cells[index :: width + 1] for index in range(width)]
        padded = " " in text or not text.isascii() or (self.separator != "\t" and "\t" in text)
        if padded and self.separator != BLANKS:
            columns = [list(map(str.strip, column)) for column in columns]
        return None if self.header and self.header[0] in columns[0] else columns

    def sampled(self, index: int) -> list[str]:
        """The first values of a column."""
        return [cells[index] for _, cells in self.sample if index < len(cells) and cells[index]]

    def label(self, index: int) -> str:
        return self.header[index] if self.header and self.header[index] else f"column {index + 1}"

    def find(
        self, names: Mapping[str, Sequence[str]], chosen: Mapping[str, str] | None = None
    ) -> dict[str, int]:
        """The column of each field that has one.

        `names` gives the headers that a field goes by, its own name first. `chosen` is the user's
        mapping of fields to a header, a number from 1, or "none".
        """
        keys = [column_key(name) for name in self.header or ()]
        chosen = chosen or {}
        found: dict[str, int] = {}
        for field, column in chosen.items():
            if field not in names:
                raise InputError(
                    f"--column: there is no field {field!r}; the fields are {', '.join(names)}"
                )
            if column.lower() != "none" or "none" in keys:
                found[field] = self._chosen(field, column, keys)
        for field, aliases in names.items():
            if field in chosen:
                continue
            free = [index for index in range(len(keys)) if index not in found.values()]
            matches = [index for index in free if keys[index] == aliases[0]]
            matches = matches or [index for index in free if keys[index] in aliases]
            if len(matches) > 1:
                both = " or ".join(f"column {i + 1} ({self.label(i)!r})" for i in matches)
                raise InputError(
                    f"{self.path}: {field}: it could be {both}; "
                    f"choose with --column {field}={matches[0] + 1}"
                )
            if matches:
                found[field] = matches[0]
        return found

    def _chosen(self, field: str, column: str, keys: list[str]) -> int:
        if keys.count(column_key(column)) == 1:
            return keys.index(column_key(column))
        if column.isdecimal() and 1 <= int(column) <= self.width:
            return int(column) - 1
        if column_key(column) in keys:
            cause = f"several columns are named {column!r}; give its number"
        elif column.isdecimal():
            cause = f"the columns are numbered 1 to {self.width}, so there is no column {column}"
        elif self.header:
            hint = suggestion(column, self.header) or f"; {self.describe()}"
            cause = f"no column is named {column!r}{hint}"
        else:
            cause = f"the file has no header, so give the column's number instead of {column!r}"
        raise InputError(f"{self.path}: {field}: {cause}")

    def describe(self) -> str:
        if self.header:
            return f"the columns are {', '.join(map(repr, self.header)):.300}"
        line, cells = self.sample[0]
        return f"there is no header, and line {line} holds {', '.join(map(repr, cells)):.200}"

    def leftovers(self, used: Collection[int]) -> list[str]:
        """Notes on what the file holds besides the columns in use."""
        unused = [self.label(i) for i in range(self.width) if i not in used and self.sampled(i)]
        notes = [f"Columns not used: {', '.join(unused)}."] if unused else []
        if self.titles:
            notes.append(f"Lines above the table, not used: {', '.join(map(str, self.titles))}.")
        return notes

    def overflow(self, cells: Sequence[str]) -> str | None:
        """What is wrong with a row that has more cells than the table has columns."""
        if not any(cells[self.width :]):
            return None
        hint = " (a decimal comma needs quotes here)" if self.separator == "," else ""
        return f"{len(cells)} cells where the table has {self.width}{hint}"


def open_table(
    path: Path, headers: Iterable[str], encoding: str | None = None, errors: str = "strict"
) -> Table:
    """Find a table's separator and header. `headers` are names that a header may well hold."""
    lines = read_head(path, encoding, errors)
    separators: Sequence[str] = _SEPARATORS
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):  # Excel's own hint
        separators, lines[0] = declared[1], ""
    splits = {separator: list(_split(lines, separator, 1)) for separator in separators}
    splits = {separator: rows for separator, rows in splits.items() if rows}
    if named := _named_header(splits, {column_key(name) for name in headers}):
        separator, start = named
        rows, has_header = splits[separator], True
    else:
        separator = _likeliest_separator(splits)
        rows = [row for row in splits.get(separator, ()) if not _is_comment(row[1])]
        if not rows:
            raise InputError(f"{path}: the file has no rows")
        start, has_header = _unnamed_start(rows)
    line, cells = rows[start]
    titles = tuple(number for number, _ in rows[:start])
    if has_header:
        header = tuple(cells[1:] if cells[0] == "#" and separator == BLANKS else cells)
        body = (row for row in rows[start + 1 :] if row[1] != cells and not _is_comment(row[1]))
        return Table(
            path, encoding, errors, separator, header, len(header), line + 1, titles, tuple(body)
        )
    sample = tuple(rows[start:])
    return Table(path, encoding, errors, separator, None, _width(sample), line, titles, sample)


def _split(lines: Sequence[str], separator: str, first_line: int, width: int = 0) -> Iterator[Row]:
    index = 0
    while index < len(lines):
        line, used = lines[index], 1
        if '"' in line:
            cells, used = _quoted(lines[index : index + _LINES_IN_A_CELL], separator, width)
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


def _is_comment(cells: Sequence[str]) -> bool:
    return cells[0] == "#" or cells[0].startswith(("# ", "##"))


def _width(rows: Sequence[Row]) -> int:
    """The commonest number of cells, the greater on a tie."""
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _named_header(splits: Mapping[str, list[Row]], keys: Collection[str]) -> tuple[str, int] | None:
    """The separator and the row that show the most known names."""
    best, best_score = None, (False, 0, False)
    for separator, rows in splits.items():
        for index, (_, cells) in enumerate(rows[:_TITLE_LINES]):
            known = len({column_key(cell) for cell in cells if column_key(cell) in keys})
            if not known:
                continue
            fits = len(cells) == _width(rows[index + 1 :] or rows)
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


def _likeliest_separator(splits: Mapping[str, list[Row]]) -> str:
    for separator, rows in splits.items():
        rows = [row for row in rows if not _is_comment(row[1])]
        if 2 * sum(len(cells) > 1 for _, cells in rows) > len(rows):
            if separator == "," and all(_only_decimal_commas(cells) for _, cells in rows[-20:]):
                return BLANKS
            return separator
    return ","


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
