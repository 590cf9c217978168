"""A table in a CSV file, as spreadsheets save it. What a file leaves open is refused, never guessed."""

import os
import re
import warnings
from typing import Any, NamedTuple, NoReturn

from killedsde.checking.arguments import one_of
from killedsde.files import table_cells, table_headings, table_units
from killedsde.files.table_cells import Cell, Rows, Sheet
from killedsde.runtime.errors import InputError


class Layout(NamedTuple):
    """The cells of the values, and beside each the cell of its knot on each axis."""

    values: list[Cell]
    knots: dict[str, list[Cell]]
    time_heading: Cell


def read(
    path: str | os.PathLike[str], rows: str | None, decimal: str | None, percent: bool | None, time_unit: str | None
) -> dict[str, Any]:
    """The values and the knots, keyed as `Table` takes them."""
    if not isinstance(percent, bool | None):
        raise InputError(f"percent must be true or false, not {percent!r}")
    if rows:
        one_of("rows", rows, ("t", "x"))
    if decimal:
        one_of("decimal", decimal, table_cells.SPELLINGS)
    if time_unit is not None:
        one_of("time_unit", time_unit, table_units.TIME_UNITS)

    sheet = table_cells.load(path)
    heading, body = _block(sheet)
    if _is_grid(heading):
        layout, mark = _grid(heading, body, rows, decimal, sheet.separator)
        if _ends_in_empty_column(sheet, heading):
            warnings.warn(
                f"{path}: the grid ends in an empty column, after the knot {heading[-1].text}. It is left out: "
                "if it should hold values, fill it in, and else delete it.",
                stacklevel=3,
            )
    else:
        layout = _long(heading, body, rows)
        numbers = [cell for cells in (*layout.knots.values(), layout.values) for cell in cells]
        mark = decimal or table_cells.decimal_mark(numbers, sheet.separator)

    notes = _notes(sheet, body)
    knots = {}
    for axis, cells in layout.knots.items():
        if axis == "t":
            remarks = [note for note in notes if note not in heading]  # another column's unit is its own
            knots[axis] = table_units.times(cells, mark, layout.time_heading, remarks, time_unit)
        else:
            knots[axis] = table_units.plain_knots(cells, mark)
    return _gridded(knots, table_units.values(layout.values, mark, notes, percent), layout.values)


def _notes(sheet: Sheet, body: Rows) -> list[Cell]:
    """All that is written in words, wherever it is: a title, a heading, a column of units or a footnote."""
    notes = list(sheet.comments)
    for row in sheet.rows:
        if sheet.separator == " " and not body[0][0].line <= row[0].line <= body[-1][0].line:
            notes.append(Cell(" ".join(cell.text for cell in row), row[0].line))
        else:
            notes += [cell for cell in row if cell.text and not cell.is_knot]
    return list({note.text: note for note in reversed(notes)}.values())[::-1]


def _filled(row: list[Cell]) -> int:
    return sum(bool(cell.text) for cell in row)


def _block(sheet: Sheet) -> tuple[list[Cell], Rows]:
    """The heading and the rows of numbers below it, less titles, notes and empty columns."""
    rows = sheet.rows
    numeric = [k for k, row in enumerate(rows) if any(cell.is_knot for cell in row) and _filled(row) > 1]
    if not numeric:
        raise InputError("it has no row with a knot and a value")
    for row in rows[numeric[-1] + 1 :]:
        if re.match(r"[-+.]?\d", text := next(cell.text for cell in row if cell.text)):
            row[0].refuse(f"{text!r} has no value beside it")
    rows = rows[: numeric[-1] + 1]
    width = max(map(len, rows))
    table_cells.limit_cells(len(rows) * width)
    rows = [row + [Cell("", row[0].line)] * (width - len(row)) for row in rows]

    left = min(k for k in range(width) if rows[-1][k].text)
    if _runs_across(rows, left):
        heading, *body = [list(column) for column in zip(*rows[-2:], strict=True)][left:]
        return _without_empty_columns(heading, [row for row in body if _filled(row)])
    first = _first_row(rows, set(numeric), left)
    heading = rows[first - 1] if first else _heading_in_comment(sheet, rows[0])
    return _without_empty_columns(heading, rows[first:])


def _runs_across(rows: Rows, left: int) -> bool:
    """Whether the knots run along one row, and the values below, each after a label."""
    if len(rows) < 2 or any(row[left].is_knot for row in rows):
        return False
    if len(rows) > 2 and _filled(rows[-3]) >= _filled(rows[-2]):  # that is no title, so these are rows of a long table
        return False
    label, *knots = rows[-2][left:]
    if not all(knot.is_knot for knot in knots if knot.text) or not _filled(knots):
        return False
    return bool(table_headings.axes_named(label)) or any(knot.is_tenor for knot in knots)


def _first_row(rows: Rows, numeric: set[int], left: int) -> int:
    """Where the numbers start. They are followed down the first column that has any, past tickers and the like."""
    lead = left
    if not any(rows[k][left].is_knot for k in numeric):
        lead = next(k for k, cell in enumerate(rows[-1]) if cell.is_knot)
    first = min(k for k in numeric if rows[k][lead].is_knot)
    if lead > left:
        if any(_heads_knots(row[left]) for row in rows if _filled(row) > 1):
            culprit = rows[-1][left]
            culprit.refuse(f"{culprit.text!r} is not a number. Knots are numbers in the model's units, or tenors")
        # A title may have a number in that column too, so the rows are followed up from the last one.
        first = len(rows) - 1
        while first - 1 in numeric:
            first -= 1
    while first and rows[first - 1][lead].is_knot:  # a knot that lacks its value is no heading
        first -= 1
    if first > 1 and first - 2 in numeric and _filled(rows[first - 2]) >= _filled(rows[first - 1]) - 1 > 1:
        rows[first - 1][lead].refuse(f"{rows[first - 1][lead].text!r} is not a number")
    if first > 1 and first - 1 in numeric and _heads_long_table(rows[first - 2], rows[-1]):
        culprit = rows[first - 1][lead]  # its row would otherwise pass for the knots of a grid
        if not table_headings.axes_named(culprit):
            _refuse_as_knot(culprit)
    return first


def _refuse_as_knot(cell: Cell) -> NoReturn:
    cell.refuse(f"{cell.text!r} is not a number" if cell.text else "a knot is missing")


def _heads_long_table(row: list[Cell], last_row: list[Cell]) -> bool:
    """It has a heading over every column: one for t, one for x, and one at least for something else."""
    axes = sorted(table_headings.axes_named(cell) for cell in row if _heads_knots(cell))
    return axes == ["t", "x"] and _filled(row) == _filled(last_row) > 2


def _heads_knots(cell: Cell) -> bool:
    """Unlike a title that speaks of time, or the tickers T and X."""
    words = table_units.words(cell.text)
    return bool(table_headings.axes_named(cell)) and len(words) <= 2 and cell.text not in ("T", "X", "K", "S")


def _heading_in_comment(sheet: Sheet, first_row: list[Cell]) -> list[Cell]:
    """NumPy and gnuplot write the heading after a #, and its separator is whatever was typed. Else it is blank."""
    above = [comment for comment in sheet.comments if comment.line < first_row[0].line]
    for comment in reversed(above):
        for separator in (sheet.separator, ",", " "):
            for row in table_cells.split([comment.text], separator):
                if len(row) == len(first_row) and any(map(table_headings.axes_named, row)):
                    return [Cell(cell.text, comment.line) for cell in row]
    return [Cell("", 1)] * len(first_row)


def _without_empty_columns(heading: list[Cell], body: Rows) -> tuple[list[Cell], Rows]:
    kept = [k for k in range(len(heading)) if heading[k].text or any(row[k].text for row in body)]
    if _is_grid([heading[k] for k in kept]):
        for k in range(kept[1], kept[-1]):
            if k not in kept:
                heading[k].refuse(f"column {k + 1} of the grid is empty. Fill in its knot and values, or delete it")
    return [heading[k] for k in kept], [[row[k] for k in kept] for row in body]


def _is_grid(heading: list[Cell]) -> bool:
    corner, *rest = heading
    if not rest or not all(cell.is_knot for cell in rest):
        return False
    return len(rest) > 1 or len(table_headings.axes_named(corner)) > 1


def _ends_in_empty_column(sheet: Sheet, heading: list[Cell]) -> bool:
    """Some programs end each row with a separator, which looks just like a last column that was lost."""
    if sheet.separator == " ":
        return False
    return any(row[0].line == heading[-1].line and not row[-1].text for row in sheet.rows)


def _grid(heading: list[Cell], body: Rows, rows: str | None, decimal: str | None, separator: str) -> tuple[Layout, str]:
    """With the decimal mark, which has to be known before the knots can say which way round it is."""
    corner, *across = heading
    down = [row[0] for row in body]
    table_cells.limit_values(len(down) * len(across))
    values = [cell for row in body for cell in row[1:]]
    mark = decimal or table_cells.decimal_mark([*across, *down, *values], separator)
    if not rows:
        if any(knot.is_tenor for knot in down):
            rows = "t"
        elif any(knot.is_tenor for knot in across):
            rows = "x"
        else:
            in_rows = [table_cells.number(knot, mark) for knot in down]
            in_columns = [table_cells.number(knot, mark) for knot in across]
            rows = table_headings.rows_of_grid(corner, in_rows, in_columns)
    columns = "x" if rows == "t" else "t"
    knots = {rows: [knot for knot in down for _ in across], columns: across * len(down)}
    return Layout(values, knots, corner), mark


def _long(heading: list[Cell], body: Rows, rows: str | None) -> Layout:
    """A table with one value to a row."""
    table_cells.limit_values(len(body))
    corner, *rest = heading
    if any(cell.is_number for cell in rest):
        culprit = next((cell for cell in rest if not cell.is_knot), corner)
        _refuse_as_knot(culprit)
    axes, values = table_headings.columns(heading, body, rows)
    knots = {axis: [row[k] for row in body] for axis, k in axes.items()}
    return Layout([row[values] for row in body], knots, heading[axes.get("t", 0)])


def _gridded(knots: dict[str, list[float]], values: list[float], cells: list[Cell]) -> dict[str, Any]:
    axes = sorted(knots)
    found: dict[tuple[float, ...], float] = {}
    for k, point in enumerate(zip(*(knots[axis] for axis in axes), strict=True)):
        if point in found:
            cells[k].refuse(f"there is a second value for {_named(axes, point)}")
        found[point] = values[k]
    rising = {axis: sorted(set(knots[axis])) for axis in axes}

    def value(*point: float) -> float:
        if point not in found:
            raise InputError(f"there is no value for {_named(axes, point)}, and a table needs one at every knot")
        return found[point]

    if len(axes) == 1:
        return {**rising, "values": [value(knot) for knot in rising[axes[0]]]}
    return {**rising, "values": [[value(t, x) for x in rising["x"]] for t in rising["t"]]}


def _named(axes: list[str], point: tuple[float, ...]) -> str:
    return ", ".join(f"{axis} = {knot:g}" for axis, knot in zip(axes, point, strict=True))
