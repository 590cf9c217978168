"""A table in a CSV file, as spreadsheets save it. What a file leaves open is refused, never guessed."""

import csv
import os
import re
import unicodedata
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from killedsde.arguments import one_of
from killedsde.runtime.errors import InputError
from killedsde.text_file import decode

_SEPARATORS = "\t;|, "  # a tie goes to the earlier, since a comma may also be a decimal mark
_HEADINGS = {
    "t": {"t", "time", "times", "maturity", "maturities", "expiry", "tenor", "term", "year", "years"},
    "x": {"x", "s", "k", "spot", "strike", "strikes", "state", "level"},
}
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NUMBER = re.compile(r"([-+]?[.,]?\d(?:[\d.,]|[ '’](?=\d{3}))*)(e[-+]?\d{1,3})? *(%?)", re.IGNORECASE | re.ASCII)
#: By decimal mark. The other mark, a space or an apostrophe may group thousands.
_SPELLINGS = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?") for mark, other in (".,", ",.")
}


class Cell(NamedTuple):
    text: str
    line: int

    @property
    def number(self) -> re.Match[str] | None:
        return _NUMBER.fullmatch(self.text)

    @property
    def axes(self) -> str:
        """Those that it names as a heading, in order. A unit in brackets does not count."""
        words = re.findall(r"[^\W_]+", re.sub(r"[(\[].*?[)\]]", "", self.text.lower()))
        return "".join(dict.fromkeys(axis for word in words for axis, names in _HEADINGS.items() if word in names))

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"line {self.line}: {problem}")


Rows = list[list[Cell]]
Entry = tuple[tuple[Cell, ...], Cell]  # a value after its knots


def read(path: str | os.PathLike[str], rows: str | None, decimal: str | None, percent: bool | None) -> dict[str, Any]:
    """The values and the knots, keyed as `Table` takes them."""
    if not isinstance(percent, bool | None):
        raise InputError(f"percent must be true or false, not {percent!r}")
    separator, cells = _split(_text(path))
    heading, body = _block(cells)
    axes, entries = _entries(heading, body, rows and one_of("rows", rows, _HEADINGS))
    numbers = [cell for knots, value in entries for cell in (*knots, value)]
    mark = one_of("decimal", decimal, _SPELLINGS) if decimal else _decimal_mark(numbers, separator)
    if percent is None and not any("%" in value.text for _, value in entries):
        for cell in (cell for row in cells for cell in row if cell.line < body[0][0].line):
            if re.search(r"(?<![\d ]) *%|per ?cent", cell.text, re.IGNORECASE):
                cell.refuse(f"{cell.text!r} speaks of percent, but no value has a % sign. Set percent to true or false")
    found: dict[tuple[float, ...], float] = {}
    for knots, value in entries:
        point = tuple(_number(knot, mark, False) for knot in knots)
        if point in found:
            value.refuse(f"there is a second value for {_named(axes, point)}")
        found[point] = _number(value, mark, bool(percent))
    return _gridded(axes, found)


def _text(path: str | os.PathLike[str]) -> str:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if data.startswith(_WORKBOOKS):
        raise InputError("it is a workbook or an archive. Save the sheet as CSV")
    text = unicodedata.normalize("NFKC", decode(data, legacy=True))
    return re.sub("[\u200b\ufeff\x1a]", "", re.sub("[−–]", "-", text))


def _split(text: str) -> tuple[str, Rows]:
    """By the separator that finds the most rows with numbers in them, less empty rows and comments."""

    def by(separator: str) -> Rows:
        reader = csv.reader(text.splitlines(keepends=True), delimiter=separator, skipinitialspace=True)
        try:
            rows = [[Cell(cell.strip().lstrip("'"), reader.line_num) for cell in row] for row in reader]
        except (csv.Error, ValueError) as error:
            raise InputError(f"it is not CSV: {error}") from None
        return [row for row in rows if _filled(row) and not _is_comment(row)]

    tried = {separator: by(separator) for separator in _SEPARATORS}
    counts = {key: sum(any(cell.number for cell in row[1:]) for row in rows) for key, rows in tried.items()}
    plain = {key: sum(len(row) > 1 and all(c.number for c in row[1:] if c.text) for row in tried[key]) for key in tried}
    separator = max(tried, key=lambda key: (min(counts[key], plain[key]), counts[key]))
    return separator, tried[separator]


def _is_comment(row: list[Cell]) -> bool:
    """A spreadsheet's errors, such as #N/A, start as comments do."""
    return row[0].text.startswith("#") and not any(cell.number for cell in row)


def _block(rows: Rows) -> tuple[list[Cell], Rows]:
    """The heading and the rows of numbers below it, less titles, notes and empty columns."""
    numeric = [k for k, row in enumerate(rows) if any(cell.number for cell in row) and _filled(row) > 1]
    if not numeric:
        raise InputError("it has no row with a knot and a value")
    for row in rows[numeric[-1] + 1 :]:
        if re.match(r"[-+.]?\d", text := next(cell.text for cell in row if cell.text)):
            row[0].refuse(f"{text!r} has no value beside it")
    rows = rows[: numeric[-1] + 1]
    width = max(map(len, rows))
    rows = [row + [Cell("", row[0].line)] * (width - len(row)) for row in rows]
    left = min(k for k in range(width) if rows[-1][k].text)
    first = next((k for k in numeric if rows[k][left].number), None)
    if first is None and len(rows) > 1 and rows[-2][left].axes:  # the knots run along one row, and the values below
        rows, first = [list(column) for column in zip(*rows[-2:], strict=True)][left:], 1
    if first is None:
        rows[-1][left].refuse(f"{rows[-1][left].text!r} is not a number. Knots are numbers, in the model's units")
    while first and rows[first - 1][left].number:  # a knot that lacks its value is no heading
        first -= 1
    if first > 1 and first - 2 in numeric and _filled(rows[first - 2]) >= _filled(rows[first - 1]) - 1 > 1:
        rows[first - 1][left].refuse(f"{rows[first - 1][left].text!r} is not a number")
    heading = rows[first - 1] if first else [Cell("", 1)] * width
    columns = [column for column in zip(heading, *rows[first:], strict=True) if any(cell.text for cell in column)]
    heading, *body = map(list, zip(*columns, strict=True))
    return heading, body


def _filled(row: list[Cell]) -> int:
    return sum(bool(cell.text) for cell in row)


def _entries(heading: list[Cell], body: Rows, rows: str | None) -> tuple[str, list[Entry]]:
    corner, *rest = heading
    if rest and all(cell.number for cell in rest) and (len(rest) > 1 or len(corner.axes) > 1):
        if not (down := rows or corner.axes[:1]):
            corner.refuse("is there a row for each t, or for each x? Write t\\x or x\\t in the corner, or set rows")
        entries: list[Entry] = [
            ((row[0], knot), value) for row in body for knot, value in zip(rest, row[1:], strict=True)
        ]
        return "tx" if down == "t" else "xt", entries
    if any(cell.number for cell in rest):
        culprit = next((cell for cell in rest if not cell.number), corner)
        culprit.refuse(f"{culprit.text!r} is not a number" if culprit.text else "a knot is missing")
    named = {k: cell.axes for k, cell in enumerate(heading) if len(cell.axes) == 1}
    if len(heading) == 2 and (rows or len(named) == 2):  # the values may have any heading, even "level"
        named = {0: rows or named[0]}
    if not named or len(set(named.values())) < len(named):
        corner.refuse("which column has the knots? Head it t or x, or for a grid write t\\x in the corner")
    others = [k for k in range(len(heading)) if k not in named]
    if len(others) > 1:  # remarks
        others = [k for k in others if any(row[k].number for row in body)]
    if len(others) > 1 and others[0] == 0 and not corner.text:  # a column that only numbers the rows
        others = others[1:]
    if len(others) != 1:
        listed = ", ".join(repr(heading[k].text) for k in others) or "none"
        corner.refuse(f"a table has one column of values, and here they are: {listed}")
    return "".join(named.values()), [(tuple(row[k] for k in named), row[others[0]]) for row in body]


def _decimal_mark(cells: list[Cell], separator: str) -> str:
    """The one that some number can only be read with."""
    proofs: dict[str, Cell] = {}
    doubtful = []
    for cell in cells:
        if cell.number and re.search("[.,]", digits := cell.number[1]):
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(digits)]
            if len(marks) == 1:
                proofs.setdefault(marks[0], cell)
            elif marks and not (separator == "," and "." in digits):
                doubtful.append(cell)
    if len(proofs) > 1:
        point, comma = proofs["."], proofs[","]
        comma.refuse(f"{comma.text!r} has a decimal comma, but {point.text!r} on line {point.line} has a point")
    if doubtful and not proofs:
        doubtful[0].refuse(f"is the mark in {doubtful[0].text!r} for decimals or thousands? Set decimal to '.' or ','")
    return next(iter(proofs), ".")


def _number(cell: Cell, mark: str, percent: bool) -> float:
    if not cell.text:
        cell.refuse("a cell is empty, and a table needs a value at every knot")
    if not (number := cell.number):
        cell.refuse(f"{cell.text!r} is not a number")
    digits, exponent, sign = number.groups("")
    if not _SPELLINGS[mark].fullmatch(digits):
        cell.refuse(f"{cell.text!r} is not a number with the decimal mark {mark!r}")
    plain = Decimal(re.sub(rf"[^-\d{mark}]", "", digits).replace(mark, ".") + exponent)
    return float(plain / 100 if sign or percent else plain)


def _named(axes: str, point: tuple[float, ...]) -> str:
    return ", ".join(f"{axis} = {knot:g}" for axis, knot in zip(axes, point, strict=True))


def _gridded(axes: str, found: dict[tuple[float, ...], float]) -> dict[str, Any]:
    knots = {axis: sorted({point[k] for point in found}) for k, axis in enumerate(axes)}
    if len(axes) == 1:
        return {**knots, "values": [found[knot,] for knot in knots[axes]]}

    def value(t: float, x: float) -> float:
        if (point := (t, x) if axes == "tx" else (x, t)) not in found:
            raise InputError(f"there is no value for {_named(axes, point)}, and a table needs one at every knot")
        return found[point]

    return {**knots, "values": [[value(t, x) for x in knots["x"]] for t in knots["t"]]}
