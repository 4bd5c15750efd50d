"""Excel workbooks, through openpyxl."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, dropwhile, islice
from typing import Any

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter
from openpyxl.utils.escape import unescape

from torchmivor._cli.tables.cells import Cell, is_number
from torchmivor._cli.tables.sheets import open_sheets, skim
from torchmivor._cli.tables.table import (
    MAX_BYTES,
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROWS,
    TITLE_ROWS,
    Header,
    Reading,
    Row,
    Split,
    Table,
    Wanted,
    find_header,
    given_places,
    listed,
)
from torchmivor._cli.tables.titles import fold

MAX_ELEMENTS = 3_000_000  # of XML, two to a cell; openpyxl reads them in about half a minute
# These parts are held whole, at about 1 kB an element.
_HELD_WHOLE = re.compile(r"styles|workbook|content_types|docprops|\.rels$", re.IGNORECASE)
_MAX_ELEMENTS_HELD = 300_000
_MAX_PARTS = 10_000
_LONGEST_ELEMENT = 2**18  # bytes: a cell's 32,767 characters, each escaped
_COLUMN_WIDTH = 14
# What XML cannot hold, and text that looks like the escape for it.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


class _Refused(ValueError):
    """Our own refusal, which passes through where the library's errors are reworded."""


def read_workbook(source: str, raw: bytes, wanted: Wanted, reading: Reading) -> Table:
    with _library(source):
        uncalculated = _inspect(source, raw)
        tops = {
            sheet: list(_top(source, sheet))
            for sheet in _named(source, open_sheets(raw, values=True), reading.sheet)
        }
    headers = {sheet: _header(top, wanted, reading) for sheet, top in tops.items() if top}
    if not headers:
        raise ValueError(f"{source} is empty" + (f" in {reading.sheet!r}" if reading.sheet else ""))

    def rank(sheet: Any) -> tuple[int, bool]:
        return len(headers[sheet].missing), sheet.sheet_state != "visible"

    sheet = min(headers, key=rank)
    rivals = [other.title for other in headers if rank(other) == rank(sheet)]
    if len(rivals) > 1 and not headers[sheet].missing:
        raise ValueError(f"{source} has the columns in sheets {listed(rivals)}; pass --sheet")
    if len(rivals) > 1:  # say what the nearest lacks, without blaming that sheet alone
        headers[sheet].columns(f"{source}, with sheets {listed(rivals)},")
    table = Table(f"{source}, sheet {sheet.title!r}", headers[sheet])
    with _library(source):
        rows = _data(table, sheet, raw, uncalculated)
    table.fill(rows)
    return table


@contextmanager
def _library(source: str) -> Iterator[None]:
    """A damaged file raises nearly anything, and the warnings are of styles, which we ignore."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            yield
        except (_Refused, MemoryError):
            raise
        except Exception as error:
            cause = error.__cause__ or error
            raise ValueError(
                f"{source} is damaged, or is no .xlsx workbook "
                f"({type(cause).__name__}: {str(cause)[:200]}); save it again"
            ) from None


def _inspect(source: str, raw: bytes) -> bool:
    """Refuse what would take too long or too much memory to parse.

    Returns whether the file asks to be calculated on opening, as those written by scripts do.
    """

    def refuse_past(amount: int, limit: int, what: str) -> None:
        if amount > limit:
            raise _Refused(
                f"{source} has more than {limit:,} {what}, which is the limit for a workbook; "
                "save the table alone, or as CSV"
            )

    refuse_past(raw.count(b"PK\x01\x02"), _MAX_PARTS, "parts")
    archive = zipfile.ZipFile(io.BytesIO(raw))
    parts, names = archive.infolist(), archive.namelist()
    if "xl/workbook.bin" in names:
        raise _Refused(f"{source} is a binary workbook (.xlsb); save it as .xlsx or CSV")
    if "[Content_Types].xml" not in names or not any(re.search(r"^xl/.*xml$", n) for n in names):
        kind = "an OpenDocument file" if "content.xml" in names else "a zip archive"
        raise _Refused(f"{source} is {kind}, not a workbook; save the table as .xlsx or CSV")
    refuse_past(math.ceil(sum(p.file_size for p in parts) / 2**20), MAX_BYTES >> 20, "MB unpacked")
    total, uncalculated = 0, False
    for part in parts:
        # Other methods unpack without bound in one call.
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise _Refused(f"{source} is packed in a way that no workbook is; save it again")
        if not part.filename.lower().endswith((".xml", ".rels")):
            continue
        before = total
        with archive.open(part) as file:
            while chunk := file.read(_LONGEST_ELEMENT):
                if b"<" not in chunk:
                    refuse_past(len(chunk) + 1, _LONGEST_ELEMENT, "bytes in one cell")
                total += chunk.count(b"<") - chunk.count(b"</")
                refuse_past(total, MAX_ELEMENTS, "XML elements (two to a cell)")
                if _HELD_WHOLE.search(part.filename):
                    refuse_past(total - before, _MAX_ELEMENTS_HELD, "entries for styles or names")
                    uncalculated |= bool(re.search(rb'fullCalcOnLoad="(1|true)"', chunk))
                    if b"purl.oclc.org/ooxml/spreadsheetml" in chunk:
                        raise _Refused(
                            f"{source} is in Strict Open XML; save it as a plain .xlsx workbook"
                        )
    return uncalculated


def _named(source: str, sheets: list[Any], name: str | None) -> list[Any]:
    if name is None:
        return sheets
    for spelling in (str, fold):
        if found := [sheet for sheet in sheets if spelling(sheet.title) == spelling(name)]:
            return found
    raise _Refused(f"{source} has no sheet {name!r}; it has {listed(s.title for s in sheets)}")


def _last_row(table: Table, sheet: Any) -> int:
    """Where the table ends. Its size is checked here, so that no refusal waits for openpyxl."""
    outputs = [table.columns[name] for name in table.wanted.outputs]
    width, last, n_rows, n_results = len(table.titles), 0, 0, 0
    for count, (line, texts) in enumerate(skim(sheet, width), 1):
        _require_span(table.source, line, count * width)
        if texts and line > table.header.split.end:
            last, n_rows = max(last, line), n_rows + 1
            if not texts.get(0, "").startswith(("#", "%")):  # it may be struck out
                n_results += any(is_number(texts[i]) for i in outputs if i in texts)
            try:
                table.require_room(n_rows, n_results)
            except ValueError as error:
                raise _Refused(error) from None
    return last


def _require_span(source: str, line: int, n_cells: int) -> None:
    if line > MAX_ROWS or n_cells > MAX_CELLS:
        raise _Refused(
            f"{source} spans more than {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, which is the limit"
        )


def _cells(
    source: str, sheet: Any, width: int | None, end: int
) -> Iterator[tuple[int, Sequence[Any]]]:
    last, count = None, 0
    for line, row in enumerate(islice(sheet.iter_rows(max_col=width), end), 1):
        if row is not last:  # the rows that a file leaves out are all one object
            last, count = row, count + len(row)
            yield line, row
        _require_span(source, line, count)


def _top(source: str, sheet: Any) -> Iterator[Row]:
    """The rows among which the header must be."""
    filled = (line for line, texts in skim(sheet, MAX_COLUMNS) if texts)
    for line, row in _cells(source, sheet, None, max(islice(filled, TITLE_ROWS + 1), default=0)):
        cells = [_cell(cell.value) for cell in row]
        if any(cell != "" for cell in cells):
            yield line, cells


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return unescape(value).strip()
    if isinstance(value, int) and value.bit_length() > 1000:  # no float holds it
        return str(value)
    return "" if value is None else value


def _header(top: list[Row], wanted: Wanted, reading: Reading) -> Header:
    if reading.columns is None:
        return find_header((Split(list(map(str, cells)), line) for line, cells in top), wanted)
    titles = list(reading.columns)
    places = given_places(titles, wanted)
    data = dropwhile(
        lambda row: not any(wanted.is_value(row[1][i]) for i in places if i < len(row[1])), top
    )
    return Header(Split(titles, next(data, top[0])[0] - 1), wanted)


def _data(table: Table, sheet: Any, raw: bytes, uncalculated: bool) -> list[Row]:
    """The rows under the header. A formula without a stored value is given as its text.

    Such a formula reads as an empty cell, or as the 0 that XlsxWriter puts in its place.
    """
    width = len(table.titles)
    rows: dict[int, list[Cell]] = {}
    suspects: dict[int, list[int]] = {}
    for line, row in _cells(table.source, sheet, width, _last_row(table, sheet)):
        if line <= table.header.split.end:
            continue
        cells = [_cell(cell.value) for cell in row]
        if doubtful := [
            i
            for i, cell in enumerate(row)
            if cell is not EMPTY_CELL and cell.data_type == "n"
            if cell.value is None or (uncalculated and cell.value == 0)
        ]:
            suspects[line] = doubtful
        if any(cell != "" for cell in cells):
            rows[line] = cells
    if suspects:
        formulas = _named(table.source, open_sheets(raw, values=False), sheet.title)[0]
        for line, row in _cells(table.source, formulas, width, max(suspects)):
            for i in suspects.get(line, ()):
                if row[i].data_type == "f":
                    formula = getattr(row[i].value, "text", row[i].value)
                    rows.setdefault(line, [""] * width)[i] = (
                        formula if isinstance(formula, str) else "="
                    )
    return sorted(rows.items())


def workbook_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """One sheet, with a bold header that stays in view."""
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("torchmivor")
    sheet.freeze_panes = "A2"
    rows = iter(rows)
    header = [_written(sheet, title) for title in next(rows, ())]
    for i, cell in enumerate(header, 1):
        cell.font = Font(bold=True)
        width = max(_COLUMN_WIDTH, len(cell.value or "") + 2)
        sheet.column_dimensions[get_column_letter(i)].width = min(width, 4 * _COLUMN_WIDTH)
    body = (
        [None if value in (None, "") else _written(sheet, value) for value in row] for row in rows
    )
    for row in chain([header], body):
        sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _written(sheet: Any, value: object) -> Any:
    if isinstance(value, str):
        cell = WriteOnlyCell(sheet, _NEEDS_ESCAPE.sub(lambda at: f"_x{ord(at[0]):04X}_", value))
        cell.data_type = "s"  # openpyxl would make a formula of "=A1", and an error of "#N/A"
        if value.startswith(("=", "+", "-", "@")):
            cell.quotePrefix = True  # and so it stays when someone edits the cell
    elif isinstance(value, int | float) and not isinstance(value, bool):
        cell = WriteOnlyCell(sheet, str(value))  # openpyxl keeps 16 digits, and a float needs 17
        cell.data_type = "n"
    else:
        cell = WriteOnlyCell(sheet, value)
    return cell
