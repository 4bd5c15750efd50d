"""CSV files as spreadsheets write them, and as spreadsheets can safely open them."""

import csv
import io
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from torchmivor._support.text import decode, parse_number

MAX_BYTES = 256 * 2**20
_DELIMITERS = ",;\t|"
_TITLE_LINES = 100
# Only column names can differ between code pages, and those are known, so trying is no guess.
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gbk")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_MARK_NAMES = {"point": ".", "comma": ","}


def _grouped(separators: str, decimal: str = ".") -> re.Pattern[str]:
    """A number with its digits in threes, such as 12,345.6."""
    return re.compile(rf"[-+−]?[1-9]\d{{0,2}}([{separators}]\d{{3}})+([{decimal}]\d*)?")


_GROUPED = {".": _grouped(r",\s'’", "."), ",": _grouped(r".\s'’", ",")}
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass
class Table:
    """The rows under a header, each with its line number."""

    source: str
    delimiter: str
    header: list[str]
    rows: list[tuple[int, list[str]]]

    def column(self, name: str) -> int | None:
        """Where `name` is. Letter case and padding count only between columns that are alike."""
        alike = [i for i, title in enumerate(self.header) if fold(title) == fold(name)]
        if len(alike) > 1:
            alike = [i for i in alike if self.header[i].strip() == name]
            if len(alike) != 1:
                raise ValueError(f"{self.source} has more than one column like {name!r}")
        return alike[0] if alike else None

    def numbers(self, names: Sequence[str], decimal: str | None) -> list[list[float | None]]:
        """The named columns, row by row. An empty cell is None, and "failed" is NaN."""
        columns = [self.column(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            if column is None or columns.count(column) > 1:
                found = ", ".join(title for title in self.header if title)
                raise ValueError(f"{self.source} has no column of its own for {name!r}: {found}")
        cells = [(line, [row[i] for i in columns if i is not None]) for line, row in self.rows]
        mark = _MARK_NAMES[decimal] if decimal else self._decimal_mark(cells)
        return [
            [self._number(line, name, cell, mark) for name, cell in zip(names, row, strict=True)]
            for line, row in cells
        ]

    def _number(self, line: int, name: str, cell: str, mark: str) -> float | None:
        if not cell or cell.casefold() == "failed":
            return float("nan") if cell else None
        if (value := _parse(cell, mark)) is None:
            hint = f" with the file's decimal mark {mark!r}" if re.search(r"\d[.,]\d", cell) else ""
            raise ValueError(f"{self.source}, line {line}: {name} is {cell!r}, not a number{hint}")
        return value

    def _decimal_mark(self, cells: list[tuple[int, list[str]]]) -> str:
        """The mark of the first number that can be read in one way only."""
        doubtful = None
        for line, cell in ((line, cell) for line, row in cells for cell in row):
            if _EITHER_WAY.fullmatch(cell):
                if "," in cell or self.delimiter == ";":
                    doubtful = doubtful or (line, cell)
            elif len(marks := [mark for mark in ".," if _parse(cell, mark) is not None]) == 1:
                return marks[0]
        if doubtful:
            raise ValueError(
                f"{self.source}, line {doubtful[0]}: the mark in {doubtful[1]!r} may separate "
                "decimals or thousands; pass --decimal point or --decimal comma"
            )
        return "."


def _parse(cell: str, mark: str) -> float | None:
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped[1][0], "")
    return None if mark == "," and "." in cell else parse_number(cell.replace(mark, "."))


def fold(title: str) -> str:
    """A column name without what people and spreadsheets vary."""
    text = unicodedata.normalize("NFKC", title).casefold().strip("\ufeff\u200b'\"# \t")
    return re.sub(r"[\s_]+", " ", text)


def read_table(source: str, names: Sequence[str], encoding: str | None = None) -> Table:
    """The table whose header holds all of `names`."""
    if source == "-":
        source, raw = "standard input", sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with Path(source).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"{source} is larger than {MAX_BYTES // 2**20} MB; split it")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{source} is a workbook; save it as CSV")
    missing = list(names)
    for text in _readings(source, raw, encoding):
        lines = io.StringIO(text, newline=None).readlines()
        for start, line in enumerate(lines[:_TITLE_LINES]):
            splits = [(_cells(line, delimiter), delimiter) for delimiter in _DELIMITERS]
            for header, delimiter in sorted(splits, key=lambda split: -len(split[0])):
                titles = set(map(fold, header))
                absent = [name for name in names if fold(name) not in titles]
                if not absent:
                    rows = list(_rows(source, lines, start + 1, delimiter, header))
                    return Table(source, delimiter, header, rows)
                missing = min(missing, absent, key=len)
    raise ValueError(f"{source} has no header with a column for {', '.join(map(repr, missing))}")


def _readings(source: str, raw: bytes, encoding: str | None) -> Iterator[str]:
    if encoding is not None:
        try:
            yield raw.decode(encoding)
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"{source} cannot be read as {encoding}: {error}") from None
        return
    yield decode(raw)
    yield raw.decode(errors="replace")  # UTF-8 with a stray byte, say from a pasted note
    for code_page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            yield raw.decode(code_page)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _rows(
    source: str, lines: list[str], start: int, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    # Strict, because an unclosed quote would otherwise swallow the rows below it in silence.
    text = (re.sub(rf'" +(?=[{delimiter}]|$)', '"', line) for line in lines[start:])
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    titles, line = [title.strip() for title in header], start + 1
    width = max(i for i, title in enumerate(titles) if title) + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells[width:]):
                raise csv.Error(f"it has {len(cells)} cells, but the header names {width}")
            if any(cells) and cells != titles and not re.match(r"#(\s|$)", cells[0]):
                yield line, cells + [""] * (len(header) - len(cells))
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, line {line}: {error}") from None


def write_table(rows: Iterable[Sequence[object]], path: str | None) -> None:
    """Write to a file or to standard output. Text that would start a formula is marked as text."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_defused, row) for row in rows)
    text = buffer.getvalue()
    if path is None:
        sys.stdout.write(text)
    else:  # without the mark, Excel reads UTF-8 as a legacy code page
        Path(path).write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig")


def _defused(cell: object) -> object:
    if not isinstance(cell, str) or _parse(cell, ".") is not None:
        return cell
    # Where the separator is a semicolon or a tab, a spreadsheet starts a cell after each.
    cell = re.sub(r"(?<=[;\t\r\n])(?=[\s\"]*[-+=@])", "'", cell)
    return f"'{cell}" if cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
