"""Any file of records as blocks of lines, so that one table reader serves every format.

Text is streamed as it is. The other formats mark their own cells, and each of their records
becomes one line, with `CELL_END` between the cells and no quoting.
"""

import datetime
import importlib
import json
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any

from hubcache._bytes import check_expansion, check_whole, open_bytes, read_whole
from hubcache._errors import InputError
from hubcache._text import open_text, plain, read_text

CELL_END = "\x1f"
LINES_IN_A_CELL = 20
MOST_LINE_CHARACTERS = 1_000_000

_BLOCK_CHARACTERS = 1 << 15
_BLOCK_ROWS = 1000
_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 2_000_000
_MOST_KEYS = 1000
_FIELDS = re.compile(r"#\s*fields(?::\s*|\t)(\S.*)", re.IGNORECASE)
_JSON = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)


@dataclass(frozen=True)
class Block:
    """Consecutive whole lines of a file."""

    first_line: int
    text: str

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.text.split("\n")[:-1], self.first_line)


def read_blocks(path: Path, encoding: str | None = None, errors: str = "strict") -> Iterator[Block]:
    first_line = 1
    with open_text(path, encoding, errors) as file:
        while text := file.read(_BLOCK_CHARACTERS):
            for _ in range(1 + LINES_IN_A_CELL):
                start = text.rfind("\n") + 1
                text += file.readline(MOST_LINE_CHARACTERS + 1)
                if len(text) - start - text.endswith("\n") > MOST_LINE_CHARACTERS:
                    raise _too_long(path, first_line + text.count("\n", 0, start))
                if '"' not in text or text.count('"') % 2 == 0:
                    break
            if not text.endswith("\n"):
                text += "\n"
            yield Block(first_line, plain(text))
            first_line += text.count("\n")


def _too_long(path: Path, line: int) -> InputError:
    return InputError(
        f"{path}: line {line}: it is longer than the limit of {MOST_LINE_CHARACTERS:,} characters"
    )


def require_file(path: Path) -> None:
    if path.exists() and not path.is_file() and not path.is_dir():
        raise InputError(f"{path}: this is read more than once, so it must be a file, not a pipe")


def read_head(path: Path, encoding: str | None = None, errors: str = "strict") -> list[str]:
    """The first lines of a text, to tell its format by. The last may be cut short."""
    require_file(path)
    with open_text(path, encoding, errors) as file:
        lines = plain(file.read(1 << 18)).split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: the file is empty")
    return lines


def sample_lines(blocks: Iterable[Block]) -> list[str]:
    lines: list[str] = []
    characters = 0
    for block in blocks:
        lines += block.text.split("\n")[:-1]
        characters += len(block.text)
        if len(lines) >= _SAMPLE_LINES or characters > _SAMPLE_CHARACTERS:
            break
    return lines[:_SAMPLE_LINES]


def _block(first_line: int, rows: Iterable[Sequence[str]]) -> Block:
    lines = []
    for cells in rows:
        line = CELL_END.join(cells)
        if "\n" in line or line.count(CELL_END) >= len(cells):
            line = CELL_END.join(re.sub(f"[\n{CELL_END}]", " ", cell) for cell in cells)
        lines.append(line)
    text = "\n".join(lines) + "\n"
    if not text.isascii():  # JSON can spell half of a surrogate pair.
        text = plain(text.encode(errors="backslashreplace").decode())
    return Block(first_line, text)


def _fault(names: Sequence[str], cause: str) -> list[str]:
    """A row that overflows the table, which is how `Table.overflow` learns the cause."""
    return [*[""] * len(names), cause]


def w3c_names(lines: Iterable[str]) -> list[str]:
    """The fields of a W3C extended log, such as CloudFront's or IIS's, and of Zeek's."""
    names: list[str] = []
    for line in lines:
        if found := _FIELDS.match(line.strip()):
            if re.search("[,;|]", found[1]):
                break
            names += (name for name in found[1].split() if name not in names)
        elif not names and line.strip() and not line.lstrip().startswith("#"):
            break
    return names


def w3c_blocks(blocks: Iterable[Block], names: Sequence[str]) -> Iterator[Block]:
    # A server that restarts states its fields again, and they may have changed.
    fields = list(names)
    for block in blocks:
        rows: list[list[str]] = []
        for _, line in block.lines():
            line = line.strip(" ")
            if line.startswith("#") or not line.strip():
                fields = found[1].split() if (found := _FIELDS.match(line)) else fields
                rows.append([])
                continue
            cells = line.split("\t")
            if len(cells) != len(fields):
                cells = re.findall(r'"(?:[^"]|"")*"(?!\S)|\S+', line)
            if len(cells) != len(fields):
                rows.append(_fault(names, f"{len(cells)} cells where #Fields has {len(fields)}"))
                continue
            if fields != names:
                named = dict(zip(fields, cells, strict=True))
                cells = [named.get(name, "") for name in names]
            if '"' in line:
                cells = [c[1:-1].replace('""', '"') if c[:1] == '"' == c[-1:] else c for c in cells]
            rows.append(["" if cell == "-" else cell for cell in cells])
        yield _block(block.first_line, rows)


def _flattened(record: dict[str, Any], prefix: str, into: dict[str, str]) -> dict[str, str]:
    for key, value in record.items():
        if isinstance(value, list) and len(value) == 1:  # as HTTP headers are logged
            value = value[0]
        if isinstance(value, str):
            into[prefix + key] = value
        elif isinstance(value, dict):
            _flattened(value, f"{prefix}{key}.", into)
        else:
            into[prefix + key] = "" if value is None else json.dumps(value)
    return into


def _json_record(line: str) -> dict[str, str] | None:
    try:
        record = _JSON.decode(line)
        return _flattened(record, "", {}) if isinstance(record, dict) else None
    except (ValueError, RecursionError):
        return None


def json_names(lines: Iterable[str]) -> list[str]:
    """The keys of JSON lines, nested ones as request.uri. Empty where the lines are not that."""
    filled = [line for line in lines if line.strip() and not line.startswith("#")]
    records = [r for line in filled if line.lstrip()[0] == "{" and (r := _json_record(line))]
    if 2 * len(records) < len(filled):
        return []
    return list(dict.fromkeys(key for record in records for key in record))[:_MOST_KEYS]


def json_blocks(blocks: Iterable[Block], names: Sequence[str]) -> Iterator[Block]:
    def cells(line: str) -> list[str]:
        if not line.strip() or line.startswith("#"):
            return []
        if (record := _json_record(line)) is None:
            return _fault(names, f"{line!r:.60} is not a JSON object")
        row = [record.get(name, "") for name in names]
        return row if any(row) else _fault(names, "it has none of the first lines' keys")

    for block in blocks:
        yield _block(block.first_line, (cells(line) for _, line in block.lines()))


def json_list_lines(path: Path, encoding: str | None, errors: str) -> list[Block]:
    """One JSON list of objects as JSON lines. It cannot be streamed."""
    try:
        lines = [json.dumps(record) for record in _JSON.decode(read_text(path, encoding, errors))]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this starts as a JSON list, but is not one: {error}") from None
    starts = range(0, len(lines), _BLOCK_ROWS)
    return [Block(at + 1, "\n".join(lines[at : at + _BLOCK_ROWS]) + "\n") for at in starts]


def _library(path: Path, module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: reading this format needs the extra `{extra}`: "
            f"pip install 'hubcache[{extra}]', or save the table as CSV"
        ) from None


@contextmanager
def _seekable(path: Path, what: str) -> Iterator[IO[bytes]]:
    with open_bytes(path) as (head, stream), path.open("rb") as file:
        try:
            yield file if file.read(len(head)) == head else read_whole(path, stream)
        except InputError:
            raise
        except Exception as error:  # The libraries pass on whatever their parsers raise.
            raise InputError(
                f"{path}: the {what} is damaged or cut short ({error!s:.200})"
            ) from None


@contextmanager
def _parquet(path: Path) -> Iterator[Any]:
    parquet = _library(path, "pyarrow.parquet", "parquet")
    with _seekable(path, "Parquet file") as file:
        opened = parquet.ParquetFile(file)
        groups = map(opened.metadata.row_group, range(opened.num_row_groups))
        expanded = sum(max(g.total_byte_size, g.num_rows * g.num_columns) for g in groups)
        check_expansion(path, path.stat().st_size, expanded)
        # Those sizes count a value once, however many rows repeat it.
        if first := next(opened.iter_batches(8, use_threads=False), None):
            row_bytes = first.nbytes // first.num_rows
            if row_bytes > 10_000:  # Short rows are harmless, and may well repeat.
                check_expansion(path, path.stat().st_size, row_bytes * opened.metadata.num_rows)
        yield opened


def _flat(table: Any) -> Any:
    while (flatter := table.flatten()).column_names != table.column_names:
        table = flatter
    return table


def parquet_names(path: Path) -> list[str]:
    with _parquet(path) as file:
        return list(_flat(file.schema_arrow.empty_table()).column_names)


def parquet_blocks(path: Path) -> Iterator[Block]:
    with _parquet(path) as file:
        arrow, line = _library(path, "pyarrow", "parquet"), 1
        for batch in file.iter_batches(_BLOCK_ROWS, use_threads=False):
            columns = [_texts(column) for column in _flat(arrow.table(batch)).columns]
            if any(max(map(len, cells), default=0) > MOST_LINE_CHARACTERS for cells in columns):
                raise _too_long(path, line)
            yield _block(line, zip(*columns, strict=True))
            line += batch.num_rows


def _texts(column: Any) -> list[str]:
    if str(column.type).startswith("duration"):
        counts = column.cast("int64").to_pylist()
        return ["" if count is None else f"{count} {column.type.unit}" for count in counts]
    try:
        texts: list[str] = column.cast("string").fill_null("").to_pylist()
    except (ValueError, NotImplementedError):  # lists, maps and raw bytes
        return [_text(value) for value in column.to_pylist()]
    return texts


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import zipfile

    openpyxl = _library(path, "openpyxl", "excel")
    with _seekable(path, "workbook") as file:
        parts = zipfile.ZipFile(file).infolist()
        check_expansion(path, path.stat().st_size, sum(part.file_size for part in parts))
        check_whole(path, sum(p.file_size for p in parts if "worksheets/" not in p.filename))
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        yield book


def _sheet_blocks(sheet: Any) -> Iterator[Block]:
    sheet.reset_dimensions()  # Some programs state them wrongly, and rows would be lost.
    values, line, width = sheet.iter_rows(values_only=True), 1, 0
    while True:
        with warnings.catch_warnings(action="ignore"):
            rows = [list(map(_text, row)) for row in islice(values, _BLOCK_ROWS)]
        if not rows:
            return
        for cells in rows:
            while cells and not cells[-1]:
                cells.pop()
        width = width or max(map(len, rows))
        yield _block(line, (cells + [""] * (width - len(cells)) for cells in rows))
        line += len(rows)


def sheet_heads(path: Path, wanted: str | None) -> dict[str, list[str]]:
    """The first lines of the wanted sheet, or else of each visible one that has any."""
    with _workbook(path) as book:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if wanted is not None:
            sheets = [s for s in book.worksheets if s.title.casefold() == wanted.casefold()]
            if not sheets:
                names = ", ".join(map(repr, book.sheetnames))
                raise InputError(f"{path}: no sheet is named {wanted!r}; the sheets are {names}")
        heads = {sheet.title: sample_lines(_sheet_blocks(sheet)) for sheet in sheets}
    return {name: lines for name, lines in heads.items() if "".join(lines).strip()}


def sheet_blocks(path: Path, name: str) -> Iterator[Block]:
    with _workbook(path) as book:
        yield from _sheet_blocks(book[name])
