"""Trials in a CSV file, as people save them: a heading, and a row for each trial."""

import operator
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from killedsde.checking.arguments import limit_points, one_of, suggestion
from killedsde.files import table_cells, table_units
from killedsde.files.table_cells import Cell, Rows
from killedsde.runtime.errors import InputError

_LINES_TRIED = 200  # for the heading
_MISSING = re.compile(r"|[-.?]|--|n\.?/?a\.?|<na>|nan|nat|null|none|nil|missing|#.*", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|median|count|sd|std|stdev", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"\s*[(\[](.*?)[)\]]\s*$")
_TRUTHS = {"true": True, "false": False, "t": True, "f": False}
_COMPARISONS = {"==": operator.eq, "!=": operator.ne, "<=": operator.le, ">=": operator.ge}
_COMPARISONS |= {"=": operator.eq, "<": operator.lt, ">": operator.gt}
_COMPARISON = re.compile(rf"\s*([^<>=!]+?)\s*({'|'.join(_COMPARISONS)})\s*([^<>=]+?)\s*")


class TrialFile(NamedTuple):
    heading: list[Cell]
    rows: Rows  # each as long as the heading
    separator: str
    decimal: str | None  # the mark, if the user has named it

    def find(self, name: str) -> int | None:
        """A column's place. Its case, and a unit in brackets, count only where they tell two headings apart."""
        exact = [k for k, cell in enumerate(self.heading) if cell.text == name]
        places = exact or [k for k, cell in enumerate(self.heading) if _heads(cell, name)]
        if len(places) > 1:
            self.heading[0].refuse(f"more than one column is headed {name!r}")
        return places[0] if places else None

    def cells(self, name: str) -> list[Cell]:
        place = self.find(name)
        if place is None:
            headings = [cell.text for cell in self.heading if cell.text]
            hint = suggestion(name, headings)
            self.heading[0].refuse(f"no column is headed {name!r}.{hint} The columns are: {', '.join(headings)}")
        return [row[place] for row in self.rows]

    def values(self, name: str) -> list[Any]:
        """Each is a number, a truth value or text, and NaN if it is missing. The likelihood judges them."""
        cells = self.cells(name)
        numbers = [cell for cell in cells if cell.is_number]
        mark = self._mark(numbers)
        found = {cell: table_cells.number(cell, mark) for cell in numbers}
        table_units.require_like_signs(numbers, list(found.values()), "Write the whole column alike")
        return [found[cell] if cell in found else _word(cell.text) for cell in cells]

    def labels(self, name: str) -> list[Any]:
        """Text as it stands, unless all are numbers. Here "none" and "F" are labels like any other."""
        cells = self.cells(name)
        if all(cell.is_number or _MISSING.fullmatch(cell.text) for cell in cells):
            return self.values(name)
        return [np.nan if cell.text in ("NA", "NaN", "nan", "#N/A") else cell.text for cell in cells]

    def sides(self, name: str, codes: Mapping[str, str]) -> list[Any]:
        """A column in codes of the user's own, such as {"upper": "2", "lower": "1"}, as those two words."""
        if sorted(codes) != ["lower", "upper"] or codes["lower"] == codes["upper"]:
            raise InputError("codes must give one code for upper, and another for lower")
        sides = {_code(code): side for side, code in codes.items()}
        cells = self.cells(name)
        return [sides.get(_code(cell.text), _unknown_code(cell.text)) for cell in cells]

    def _mark(self, numbers: list[Cell]) -> str:
        """A column's own numbers settle it, as a rule. If all could be thousands, those of the other columns may."""
        if self.decimal:
            return self.decimal
        try:
            return table_cells.decimal_mark(numbers, self.separator)
        except InputError:
            return table_cells.decimal_mark([cell for row in self.rows for cell in row], self.separator)

    def unit(self, name: str) -> str | None:
        """The unit of time that a column's heading names, as "RT (ms)" and "rt_ms" do."""
        place = self.find(name)
        assert place is not None
        words = table_units.words(self.heading[place].text)
        return next((unit for unit in map(table_units.unit_spelt, words[1:]) if unit), None)

    def where(self, test: str) -> "TrialFile":
        """The rows that pass a test such as "rt > 0.1" or "task == speed". A missing value passes none."""
        parts = _COMPARISON.fullmatch(test)
        if parts is None:
            raise InputError(f'where takes a column, a comparison and a value, as in "rt > 0.1", not {test!r}')
        name, sign, text = parts.groups()
        wanted = Cell(text.strip("'\""), 0)
        compare = _COMPARISONS[sign]
        if wanted.is_number and "," not in wanted.text:
            number = table_cells.number(wanted, ".")
            passes = [not np.isnan(value) and compare(value, number) for value in self._numbers(name)]
        elif compare in (operator.eq, operator.ne) and not wanted.is_number:
            passes = [bool(cell.text) and compare(cell.text, wanted.text) for cell in self.cells(name)]
        else:
            raise InputError(f"where: {text!r} in {test!r} is not a number with a decimal point")
        rows = [row for row, kept in zip(self.rows, passes, strict=True) if kept]
        if not rows:
            raise InputError(f"no row is left where {test}")
        return self._replace(rows=rows)

    def _numbers(self, name: str) -> list[float]:
        values = self.values(name)
        for cell, value in zip(self.cells(name), values, strict=True):
            if isinstance(value, str):
                cell.refuse(f"{name} is {value!r}, which is not a number")
        return values


def _word(text: str) -> Any:
    if _MISSING.fullmatch(text):
        return np.nan
    return _TRUTHS.get(text.lower(), text)


def _code(text: str) -> str:
    """One spelling for Left and left, and for 2 and 2.0."""
    return re.sub(r"(?<=\d)[.,]0*$", "", text.casefold())


def _unknown_code(text: str) -> Any:
    """Marked, so that it cannot pass for one of the library's own codes. A censored trial may have any."""
    return np.nan if _MISSING.fullmatch(text) else f"{text}, which is not among the codes"


def _heads(cell: Cell, name: str) -> bool:
    return _plain(name) in (_plain(cell.text), _plain(_IN_BRACKETS.sub("", cell.text)))


def _plain(heading: str) -> str:
    return re.sub(r"[\s_.-]+", "", heading).casefold()


def load(path: str | os.PathLike[str], time_names: Sequence[str], decimal: str | None = None) -> TrialFile:
    """The heading is the row that has one of `time_names`, which also shows what separates the cells."""
    if decimal:
        one_of("decimal", decimal, table_cells.SPELLINGS)
    lines, comments = table_cells.read_lines(path)
    limit_points([sum(map(bool, lines)) - 1], "the file")
    heading, separator = _heading(lines, comments, time_names)
    lines[: heading[0].line] = [""] * heading[0].line
    rows = table_cells.split(lines, separator)
    if separator == " " and lines and any(comment.line == heading[0].line for comment in comments):
        separator, rows = _separated_otherwise(lines, len(heading))
    return TrialFile(heading, _trials(heading, rows, separator), separator, decimal)


def _heading(lines: list[str], comments: list[Cell], names: Sequence[str]) -> tuple[list[Cell], str]:
    """A title may mention the time too, so it is the last such row before the numbers start. NumPy puts it after #."""
    top = [Cell(line, k + 1) for k, line in enumerate(lines) if line.strip()][:_LINES_TRIED]
    found = None
    for line in sorted(top + comments[:_LINES_TRIED], key=lambda cell: cell.line):
        if found and _starts_trials(line, *found, names):
            break
        found = _as_heading(line, names) or found
    if found is None:
        wanted = " or ".join(map(repr, names))
        begins = f" It begins {top[0].text[:60]!r}." if top else " It is empty."
        raise InputError(f"no column is headed {wanted}.{begins} Give it a heading, and name the column as time")
    return found


def _cells(line: Cell, separator: str) -> list[Cell]:
    rows = table_cells.split([line.text.strip(" ")], separator)
    return [Cell(cell.text, line.line) for row in rows for cell in row]


def _as_heading(line: Cell, names: Sequence[str]) -> tuple[list[Cell], str] | None:
    """If the line is one cell under every separator, the file has one column, and any comma in it is a decimal mark."""
    for separator in sorted(table_cells.SEPARATORS, key=lambda separator: separator not in line.text):
        cells = _cells(line, separator)
        if separator == " " and any(_IN_BRACKETS.fullmatch(cell.text) for cell in cells):
            continue  # the space in "RT (ms)" separates nothing
        if any(_heads(cell, name) for cell in cells for name in names):
            return cells, separator
    return None


def _starts_trials(line: Cell, heading: list[Cell], separator: str, names: Sequence[str]) -> bool:
    place = next(k for k, cell in enumerate(heading) if any(_heads(cell, name) for name in names))
    cells = _cells(line, separator)
    return len(cells) >= len(heading) and cells[place].is_number


def _separated_otherwise(lines: list[str], width: int) -> tuple[str, Rows]:
    """A heading in a comment has whatever separator was typed, which need not be that of the rows."""
    first = [line for line in lines if line.strip()][:1]
    for separator in table_cells.SEPARATORS:
        if [len(row) for row in table_cells.split(first, separator)] == [width]:
            return separator, table_cells.split(lines, separator)
    return " ", table_cells.split(lines, " ")


def _trials(heading: list[Cell], rows: Rows, separator: str) -> Rows:
    """Less the notes below them, and the headings that recur where files were joined."""
    width = len(_trimmed(heading))
    words = [cell.text for cell in _trimmed(heading)]
    rows = [row for row in map(_trimmed, rows) if [cell.text for cell in row] != words]
    while rows and _is_note(rows[-1], separator):
        rows.pop()
    if not rows:
        heading[0].refuse("there are no trials below this heading")
    if width > 1 and len(rows) > 1 and not any(cell.is_number for cell in rows[0]):
        rows[0][0].refuse("the row below the heading has no number. If it holds units or a second heading, delete it")
    if all(len(row) == width + 1 for row in rows) and len({row[0].text for row in rows}) == len(rows) > 1:
        rows = [row[1:] for row in rows]  # R's write.table gives the names of rows no heading
    for row in rows:
        if len(row) > len(heading) or (separator == " " and len(row) < width):
            hint = " With commas between cells, a decimal comma needs quotes round it" if separator == "," else ""
            row[0].refuse(f"it has {len(row)} cells, and the heading on line {heading[0].line} has {width}.{hint}")
    if _SUMMARY.fullmatch(label := rows[-1][0].text.rstrip(":")) and [row[0].text for row in rows].count(label) < 2:
        rows[-1][0].refuse(f"{label!r} looks like a summary, and not a trial. Delete that row")
    return [row + [Cell("", row[0].line)] * (len(heading) - len(row)) for row in rows]


def _trimmed(row: list[Cell]) -> list[Cell]:
    end = len(row)
    while end > 1 and not row[end - 1].text:
        end -= 1
    return row[:end]


def _is_note(row: list[Cell], separator: str) -> bool:
    """Several words, in a row with no number."""
    if separator == " ":
        return len(row) > 2 and not any(cell.is_number or _MISSING.fullmatch(cell.text) for cell in row)
    return " " in row[0].text and not any(cell.is_number for cell in row) and len(row) <= 2
