"""Tables as people save them: any separator, with or without a header, titles and empty rows."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hubcache import _layout, _records
from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache._layout import ALIGNED, BLANKS, Row, column_key, is_comment, split_rows
from hubcache._records import CELL_END, Block, read_blocks, read_head, sample_lines
from hubcache._text import PARQUET, WORKBOOK, file_format

__all__ = ["TABLES_READ", "Block", "Table", "column_key", "open_table", "read_blocks", "read_head"]

TABLES_READ = "CSV with any separator, JSON lines, W3C logs, Parquet and .xlsx"

_LINE_END = "\x00"


@dataclass(frozen=True)
class Table:
    """The layout of a file, worked out from its first lines."""

    path: Path
    format: str
    """One of csv, jsonl, w3c, parquet and xlsx."""
    source: Callable[[], Iterator[Block]]
    separator: str
    header: tuple[str, ...] | None
    width: int
    first_line: int
    """Where the rows start."""
    titles: tuple[int, ...]
    """The lines above the table that hold something else."""
    sample: tuple[Row, ...]
    sheet: str | None = None

    def blocks(self) -> Iterator[Block]:
        for block in self.source():
            if (above := self.first_line - block.first_line) <= 0:
                yield block
            elif above < block.text.count("\n"):
                yield Block(self.first_line, block.text.split("\n", above)[-1])

    def __iter__(self) -> Iterator[Row]:
        for block in self.blocks():
            yield from self.rows(block)

    def rows(self, block: Block) -> Iterator[Row]:
        """Every row but the empty ones, comments and repeats of the header."""
        header = list(self.header or ())
        lines = block.text.split("\n")[:-1]
        for line, cells in split_rows(lines, self.separator, block.first_line, self.width):
            if cells != header and not is_comment(cells):
                yield line, cells

    def columns(self, block: Block) -> list[list[str]] | None:
        """The block cut into columns at once, or None where a row needs a closer look.

        This is several times faster than `rows`. Cell i of a column is on the block's line i.
        """
        text, width = block.text, self.width
        if self.separator == ALIGNED or _LINE_END in text:
            return None
        if self.separator != CELL_END and ('"' in text or "#" in text or "---" in text):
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
        if self.separator == CELL_END and "#" in "".join(columns[0]):
            return None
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
            if not matches and self.format in ("jsonl", "parquet"):  # A key inside another.
                matches = [
                    i for i in free if column_key(self.label(i).rpartition(".")[2]) in aliases
                ]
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
        if self.header and self.header.count(column) == 1:
            return self.header.index(column)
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
        more = f" and {len(unused) - 12} more" if len(unused) > 12 else ""
        notes = [f"Columns not used: {', '.join(unused[:12])}{more}."] if unused else []
        if self.titles:
            notes.append(f"Lines above the table, not used: {', '.join(map(str, self.titles))}.")
        return notes

    def overflow(self, cells: Sequence[str]) -> str | None:
        """What is wrong with a row that has more cells than the table has columns."""
        if not any(cells[self.width :]):
            return None
        if self.format in ("jsonl", "w3c"):
            return cells[-1]
        hint = " (a decimal comma needs quotes here)" if self.separator == "," else ""
        return f"{len(cells)} cells where the table has {self.width}{hint}"


def open_table(
    path: Path,
    headers: Iterable[str],
    encoding: str | None = None,
    errors: str = "strict",
    *,
    separator: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    format: str | None = None,
) -> Table:
    """Find a table's format, separator and header. `headers` are names that a header may hold.

    The keywords are the user's word on what is otherwise worked out.
    """
    keys = {column_key(name) for name in headers}
    _records.require_file(path)
    binary = file_format(path, encoding)
    if binary not in (None, PARQUET, WORKBOOK):
        raise InputError(
            f"{path}: this is {binary}; the tables that are read are {TABLES_READ}, "
            "so save the table as CSV"
        )
    if sheet is not None and binary != WORKBOOK:
        raise InputError(f"--sheet: it is for workbooks, and {path} is not one")
    if binary == WORKBOOK:
        return _workbook(path, keys, header, sheet)
    if binary == PARQUET:
        names = _records.parquet_names(path)
        return _with_names(path, "parquet", names, partial(_records.parquet_blocks, path))
    text: Callable[[], Iterator[Block]] = partial(read_blocks, path, encoding, errors)
    if re.match(r'\s*\[\s*\{\s*"', "".join(read_head(path, encoding, errors))):
        text = _records.json_list_lines(path, encoding, errors).__iter__
    lines = sample_lines(text())
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: the file is empty")
    if format != "jsonl" and separator is None and (names := _records.w3c_names(lines)):
        return _with_names(path, "w3c", names, lambda: _records.w3c_blocks(text(), names))
    if format in (None, "jsonl") and separator is None and (names := _records.json_names(lines)):
        return _with_names(path, "jsonl", names, lambda: _records.json_blocks(text(), names))
    if format not in (None, "csv"):
        raise InputError(f"{path}: the file is not in the format {format}")
    if separator is not None:
        separator = _layout.named_separator(separator)
    elif declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):  # Excel's own hint
        separator = declared[1]
    if re.fullmatch(r'"?sep=."?', lines[0], re.IGNORECASE):
        lines[0] = ""
    return Table(path, "csv", text, *_layout.find_layout(path, lines, keys, separator, header))


def _with_names(
    path: Path, format: str, names: Sequence[str], source: Callable[[], Iterator[Block]]
) -> Table:
    sample = tuple(split_rows(sample_lines(source()), CELL_END, 1))
    return Table(path, format, source, CELL_END, tuple(names), len(names), 1, (), sample)


def _workbook(path: Path, keys: Collection[str], header: bool | None, sheet: str | None) -> Table:
    """The sheet that is named, or the only one with rows, or the only one with known headers."""
    heads = _records.sheet_heads(path, sheet)
    if not heads:
        raise InputError(f"{path}: the file is empty")
    known = [name for name, lines in heads.items() if _layout.has_known_header(lines, keys)]
    if len(heads) > 1 and len(known) != 1:
        raise InputError(
            f"{path}: the table could be on the sheet {' or '.join(map(repr, known or heads))}; "
            "choose with --sheet NAME"
        )
    name = (known or list(heads))[0]
    layout = _layout.find_layout(path, heads[name], keys, CELL_END, header)
    return Table(path, "xlsx", partial(_records.sheet_blocks, path, name), *layout, name)
