"""One table, written in the many ways that spreadsheets and people save it."""

import csv
import gzip
import io
from dataclasses import dataclass

from hypothesis import strategies as st


@dataclass(frozen=True)
class Spelling:
    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    line_end: str = "\n"
    header_case: str = "lower"
    title: str | None = None
    empty_rows: bool = False
    quote_all: bool = False
    padded: bool = False
    trailing_separator: bool = False
    gzipped: bool = False

    def save(self, path, header, rows):
        """Floats get two decimals, which cannot be taken for thousands."""
        table = [[getattr(name, self.header_case)() for name in header]]
        for row in rows:
            table.append([self._cell(value) for value in row])
            if self.empty_rows:
                table += [[], [""] * len(header)]
        if self.title:
            table = [[self.title, *[""] * (len(header) - 1) * self.empty_rows], [], *table]
        if self.trailing_separator:
            table = [[*row, ""] if row else row for row in table]
        text = io.StringIO()
        quoting = csv.QUOTE_ALL if self.quote_all else csv.QUOTE_MINIMAL
        csv.writer(
            text, delimiter=self.separator, lineterminator=self.line_end, quoting=quoting
        ).writerows(table)
        data = text.getvalue().encode(self.encoding)
        path.write_bytes(gzip.compress(data) if self.gzipped else data)
        return path

    def _cell(self, value):
        text = f"{value:.2f}".replace(".", self.decimal) if isinstance(value, float) else str(value)
        return f" {text} " if self.padded else text


spellings = st.builds(
    Spelling,
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    header_case=st.sampled_from(["lower", "upper", "title"]),
    title=st.sampled_from([None, "Export", "Video requests, by site", "Links from 2025-03-01"]),
    empty_rows=st.booleans(),
    quote_all=st.booleans(),
    padded=st.booleans(),
    trailing_separator=st.booleans(),
    gzipped=st.booleans(),
)

names = st.text(alphabet='abzÖ東01 ,;"#-_/.', min_size=1, max_size=8).map(lambda t: f"n{t}".strip())
hundredths = st.integers(1, 10**7).map(lambda number: number / 100)
