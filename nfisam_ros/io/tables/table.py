"""CSV files as people save them: the header, the separator and the rows around the data."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.io.tables.columns import (
    KINDS,
    Column,
    Kind,
    has_failed,
    is_missing,
    split_heading,
    unit_named,
)
from nfisam_ros.io.tables.numbers import Undecided
from nfisam_ros.io.text import MEBIBYTE, fault, quoted, read_lines

MAX_BYTES = 1024 * MEBIBYTE  # A day of odometry at 100 Hz.
_MAX_TITLE_LINES = 200  # Above the header. A file with none is refused without reading it all.
_SEPARATORS = (",", ";", "\t", "|", " ")


class NoHeader(InputError):
    """No line names all the columns that were asked for. The nearest lacks `missing`."""

    def __init__(self, path: str | Path, line: int, missing: Sequence[str], wanted: str) -> None:
        cause = f"no column is named {' or '.join(missing)}; the header must name {wanted}"
        super().__init__(str(fault(path, line, cause)))
        self.line, self.missing = line, missing


@dataclass(frozen=True)
class Table:
    """Columns by name, in the file's order of rows. Numbers are in SI units."""

    numbers: dict[str, Array]
    texts: dict[str, list[str]]
    units: dict[str, str]  # What the file stated, or for time what was found.
    failed_rows: int  # Left out, because an id was lost, or a spreadsheet's error was their time.
    doubts: dict[str, Undecided]  # Columns read with decimals, which may be 1000 times as large.


def read_table(
    path: str | Path,
    required: Sequence[str],
    warn: Callable[[str], None],
    optional: Sequence[str] = (),
    default_units: Mapping[str, str] | None = None,
    may_doubt: Sequence[str] = (),
    kinds: Mapping[str, Kind] = KINDS,
) -> Table:
    """Read the named columns, which are keys of `kinds`. Those in `may_doubt` may stay so."""
    lines = read_lines(path, MAX_BYTES)
    header = _find_header(path, lines, required, {n: kinds[n] for n in (*required, *optional)})
    failed: list[int] = []
    unnamed: list[int] = []
    rows = _sound(header, _rows(path, lines, header), failed)
    count = _read_rows(path, header, rows, unnamed, warn)
    if failed and not count:
        raise fault(path, failed[0], "every row holds a spreadsheet's error; mend its formulas")
    if unnamed and not count:
        raise fault(path, unnamed[0], "every row has an id such as NA; for none, leave it empty")
    if not count:
        raise fault(path, header.line, "no rows follow the header")
    marks = {mark for column in header.columns for mark in column.numbers.decimal_marks}
    numbers, doubts = {}, {}
    for column in (column for column in header.columns if column.units is not None):
        unit = (default_units or {}).get(column.name)
        try:
            numbers[column.name] = column.finish(path, marks, unit)
        except Undecided as doubt:
            if column.name not in may_doubt:
                raise
            numbers[column.name], doubts[column.name] = column.finish(path, ".,", unit), doubt
    if empty := [name for name in required if name in numbers and np.isnan(numbers[name]).all()]:
        raise fault(path, header.line, f"the column {empty[0]} has no values")
    texts = {column.name: column.texts for column in header.columns if column.units is None}
    units = {column.name: column.unit for column in header.columns}
    return Table(numbers, texts, units, len(failed) + len(unnamed), doubts)


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    cells: list[str]
    columns: list[Column]


def _cells(lines: Iterator[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _clean(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    return [cell[1:-1].strip() if cell[:1] == cell[-1:] == "'" else cell for cell in cells]


def _find_header(
    path: str | Path, lines: Iterator[str], required: Sequence[str], kinds: Mapping[str, Kind]
) -> _Header:
    """The first line that names every required column, under any of the separators."""
    nearest = (len(required), 1, list(required))
    for number, line in enumerate(islice(lines, _MAX_TITLE_LINES), 1):
        for separator in _SEPARATORS:
            text = line[:20_000].lstrip("#% ")
            cells = _clean(next(_cells(iter([text]), separator), []))
            headings = [split_heading(cell[:100]) for cell in cells]
            found = {name: _positions(name, kind, headings) for name, kind in kinds.items()}
            missing = [name for name in required if not found[name]]
            nearest = min(nearest, (len(missing), number, missing))
            if missing or (separator == " " and re.search(r",|\b(and|of|the)\b", text)):
                continue
            if twice := [name for name, indices in found.items() if len(indices) > 1]:
                raise fault(path, number, f"two columns are named {twice[0]}; keep one")
            columns = [
                Column(n, i, headings[i][1], kinds[n])
                for n, indices in found.items()
                for i in indices
            ]
            return _Header(number, separator, cells, columns)
    _, number, missing = nearest
    raise NoHeader(path, number, missing or required, ",".join(required))


def _positions(name: str, kind: Kind, headings: list[tuple[str, str]]) -> list[int]:
    for spelling in (split_heading(name)[0], *kind.aliases):
        if found := [i for i, (heading, _) in enumerate(headings) if heading == spelling]:
            return found
    return []


def _rows(
    path: str | Path, lines: Iterator[str], header: _Header
) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells, without blank rows, comments, rules and repeats of the header."""
    reader = _cells(("" if _is_comment(line) else f"{line}\n" for line in lines), header.separator)
    start = header.line + 1
    swallowed = re.compile(rf"\n.*\d\s*{re.escape(header.separator)}.*\d")
    try:
        for row in reader:
            cells = _clean(row)
            if header.line + reader.line_num > start and any(map(swallowed.search, cells)):
                raise csv.Error("a quoted cell runs on over rows of data")
            if "".join(cells).strip("-=:+ ") and cells != header.cells:
                yield start, cells
            start = header.line + reader.line_num + 1
    except csv.Error as error:
        raise fault(path, start, f"{error}; look for a quote that is not closed") from None


def _sound(
    header: _Header, rows: Iterator[tuple[int, list[str]]], failed: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """The rows whose time and ids are no spreadsheet's error. The others' lines go to `failed`."""
    vital = [c.index for c in header.columns if c.name == "time" or c.units is None]
    for line, cells in rows:
        if any(index < len(cells) and has_failed(cells[index]) for index in vital):
            failed.append(line)
        else:
            yield line, cells


def _is_comment(line: str) -> bool:
    """`#7` may be a beacon's id and `#N/A` a missing value, so a comment needs a space."""
    return line.startswith(("# ", "#\t", "##", "// ")) or line == "#"


def _read_rows(
    path: str | Path,
    header: _Header,
    rows: Iterator[tuple[int, list[str]]],
    unnamed: list[int],
    warn: Callable[[str], None],
) -> int:
    """Fill the columns. Rows that are no data are an error unless they all come at the end.

    The lines of rows with an id such as `NA` go to `unnamed`. Only an empty id means none.
    """
    ids = [column.index for column in header.columns if column.units is None]
    count, footer = 0, None
    width = max(column.index for column in header.columns) + 1
    for line, cells in rows:
        if not count and _take_units(header, cells):
            continue
        if len(cells) < width or _is_summary(header, cells):
            footer = footer or (line, cells)
            continue
        if footer:
            break
        if any(cells[len(header.cells) :]):
            cause = f"{len(cells)} cells under {len(header.cells)} headings"
            raise fault(path, line, f"{cause}; with decimal commas, separate the cells by ';'")
        if any(cells[index] and is_missing(cells[index]) for index in ids):
            unnamed.append(line)
        else:
            _add_row(path, header, line, cells)
            count += 1
    else:
        if footer and count:
            warn(f"{path}:{footer[0]}: left out the end of the file, which is no whole row of data")
        if count or not footer:
            return count
    text, names = header.separator.join(footer[1]), header.separator.join(header.cells)
    raise fault(path, footer[0], f"{quoted(text)} is no row of {quoted(names)}; fix or remove it")


def _add_row(path: str | Path, header: _Header, line: int, cells: list[str]) -> None:
    for column in header.columns:
        try:
            column.add(cells[column.index], line)
        except InputError as error:
            raise fault(path, line, f"{column.name}: {error}") from None


def _take_units(header: _Header, cells: list[str]) -> bool:
    """Whether the row under the header states units, which the columns then take."""
    numeric = [c for c in header.columns if c.units and c.index < len(cells)]
    units = [unit_named(cells[column.index]) for column in numeric]
    if not any(units) or re.search(r"\d", "".join(cells[column.index] for column in numeric)):
        return False
    for column, unit in zip(numeric, units, strict=True):
        column.unit = unit or column.unit
    return True


def _is_summary(header: _Header, cells: list[str]) -> bool:
    """A row such as `Total` or `Exported by ...`: words in place of a time, or a lone cell."""
    first = header.columns[0]
    if first.name != "time":
        return False
    time = cells[first.index]
    if any(map(str.isdigit, time)):
        return time[0].isalpha() and sum(map(bool, cells)) == 1
    return any(cell[:1].isalpha() for cell in cells)
