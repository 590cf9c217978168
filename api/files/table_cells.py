"""The text of a CSV file as rows of cells, and the numbers in them."""

import csv
import os
import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple, NoReturn

from killedsde.checking import infinities
from killedsde.checking.arguments import MOST_VALUES
from killedsde.files.text_file import decode
from killedsde.runtime.errors import InputError

SEPARATORS = "\t;|, "  # a tie goes to the earlier, since a comma may also be a decimal mark
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_BYTES = 32_000_000
_MOST_CELLS = 10 * MOST_VALUES  # a long table has knots and labels beside each value
_WIDEST_LONG_TABLE = 50  # in cells. A wider row is a grid's, and nearly all values
_MOST_NOTES = 1000  # lines beside those of the largest table
_LINES_TRIED = 200  # with each separator, from either end of the file
_CELLS_TRIED = 20  # of each line
_FENCE = re.compile(r"\s*```\w*\s*")  # round what was copied from Markdown
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[^\W\d_][\w/]*[!?]|#+\s*[,;\t|])")
_NUMBER = re.compile(r"([-+]?[.,]?\d(?:[\d.,]|[ '’](?=\d{3}))*)(e[-+]?\d{1,3})? *(%?)", re.IGNORECASE | re.ASCII)
#: By decimal mark. The other mark, a space or an apostrophe may group thousands.
SPELLINGS = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?") for mark, other in (".,", ",.")
}
_PERIOD = r"(\d+(?:[.,]\d{1,2})?)[ -]?(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?) ?"
_TENOR = re.compile(f"(?:{_PERIOD})+", re.IGNORECASE | re.ASCII)


class Cell(NamedTuple):
    text: str
    line: int

    @property
    def is_number(self) -> bool:
        return bool(_NUMBER.fullmatch(self.text) or infinities.from_text(self.text))

    @property
    def is_tenor(self) -> bool:
        """Such as 3M, 10 years or 1Y6M."""
        return bool(_TENOR.fullmatch(self.text))

    @property
    def is_knot(self) -> bool:
        return self.is_number or self.is_tenor

    @property
    def periods(self) -> list[tuple[Decimal, str]]:
        """A tenor's counts, each with the first letter of its unit."""
        found = re.findall(_PERIOD, self.text.lower())
        return [(Decimal(count.replace(",", ".")), unit[0]) for count, unit in found]

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"line {self.line}: {problem}")


Rows = list[list[Cell]]


class Sheet(NamedTuple):
    separator: str
    rows: Rows  # less empty ones
    comments: list[Cell]  # whole lines, less the mark that starts them


def load(path: str | os.PathLike[str]) -> Sheet:
    lines, comments = read_lines(path)
    filled = [line for line in lines if line.strip(SEPARATORS)]
    if len(filled) > MOST_VALUES + _MOST_NOTES:
        _refuse_size(f"{len(filled):,} rows")
    separator = _separator(filled)
    _limit_size(filled, separator)
    return Sheet(separator, split(lines, separator), comments)


def read_lines(path: str | os.PathLike[str]) -> tuple[list[str], list[Cell]]:
    """The lines in plain characters, with an empty one in place of each comment; and the comments."""
    lines = _text(path).split("\n")
    comments = []
    for k, line in enumerate(lines):
        if _is_comment(line):
            comments.append(Cell(line.lstrip(" #").rstrip(), k + 1))
            lines[k] = ""
        elif _FENCE.fullmatch(line):
            lines[k] = ""
    return lines, comments


def _limit_size(lines: list[str], separator: str) -> None:
    """By a rough count, which is far quicker than reading the cells."""
    if separator == " ":
        widths = [len(line.split()) for line in lines]
    else:
        widths = [line.strip(separator).count(separator) + 1 for line in lines]
    limit_cells(sum(widths))
    in_grid = sum(width for width in widths if width > _WIDEST_LONG_TABLE)
    if in_grid > 2 * MOST_VALUES:
        _refuse_size(f"{in_grid:,} cells")


def limit_values(count: int) -> None:
    if count > MOST_VALUES:
        _refuse_size(f"{count:,} values")


def limit_cells(count: int) -> None:
    if count > _MOST_CELLS:
        _refuse_size(f"{count:,} cells")


def _refuse_size(size: str) -> NoReturn:
    raise InputError(f"it has {size}, and a table may have {MOST_VALUES:,} values at most. Use fewer knots")


def _text(path: str | os.PathLike[str]) -> str:
    try:
        with open(os.fspath(path), "rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if data.startswith(_WORKBOOKS):
        raise InputError("it is a workbook or an archive. Save the sheet as CSV")
    if len(data) > _MOST_BYTES:
        raise InputError(f"it has over {_MOST_BYTES // 10**6} MB, which is the most that is read. Keep fewer rows")
    text = decode(data, legacy=True)
    return text.translate({ord(character): _plain(character) for character in set(text)})


def _plain(character: str) -> str:
    if character in "\u200b\ufeff\x1a":
        return ""
    if character in "−–":
        return "-"
    if unicodedata.decomposition(character).startswith(("<super>", "<sub>", "<fraction>", "<circle>")):
        return character  # normalising would turn 10² into 102
    return unicodedata.normalize("NFKC", character)


def _is_comment(line: str) -> bool:
    """A spreadsheet's errors, such as #N/A, start as comments do."""
    text = line.lstrip(" ")
    return text.startswith("#") and not _SPREADSHEET_ERROR.match(text)


def split(lines: list[str], separator: str, most: int | None = None) -> Rows:
    """Into rows of at most so many cells."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        found = [(row[:most], reader.line_num) for row in reader if any(map(str.strip, row))]
    except (csv.Error, ValueError) as error:
        raise InputError(f"it is not CSV: {error}") from None
    return [[Cell(text.strip().lstrip("'"), line) for text in row] for row, line in found]


def _separator(lines: list[str]) -> str:
    """The one that finds the most rows with numbers in them."""
    if len(lines) > 2 * _LINES_TRIED:
        lines = lines[:_LINES_TRIED] + lines[-_LINES_TRIED:]

    def merit(separator: str) -> tuple[int, int]:
        try:
            rows = split(lines, separator, _CELLS_TRIED)
        except InputError:  # by the wrong separator, a long line is one overlong cell
            return -1, -1
        with_numbers = with_nothing_else = 0
        for row in rows:
            rest = [cell.is_knot for cell in row[1:] if cell.text]
            with_numbers += any(rest)
            with_nothing_else += any(rest) and all(rest)
        return with_nothing_else, with_numbers

    return max(SEPARATORS, key=merit)


def decimal_mark(cells: list[Cell], separator: str) -> str:
    """The one that some number can only be read with."""
    proofs: dict[str, Cell] = {}
    doubtful = []
    for cell in cells:
        written = _NUMBER.fullmatch(cell.text)
        if written and re.search("[.,]", digits := written[1]):
            marks = [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(digits)]
            if len(marks) == 1:
                proofs.setdefault(marks[0], cell)
            elif marks and not (separator == "," and "." in digits):
                doubtful.append(cell)
    if len(proofs) > 1:
        point = proofs["."]
        comma = proofs[","]
        comma.refuse(f"{comma.text!r} has a decimal comma, but {point.text!r} on line {point.line} has a point")
    if doubtful and not proofs:
        doubtful[0].refuse(f"is the mark in {doubtful[0].text!r} for decimals or thousands? Set decimal to '.' or ','")
    return next(iter(proofs), ".")


def number(cell: Cell, mark: str, percent: bool = False) -> float:
    if not cell.text:
        cell.refuse("a cell is empty, and a table needs a value at every knot")
    if infinity := infinities.from_text(cell.text):
        return infinity
    if not (written := _NUMBER.fullmatch(cell.text)):
        cell.refuse(f"{cell.text!r} is not a number")
    digits, exponent, sign = written.groups("")
    if not SPELLINGS[mark].fullmatch(digits):
        cell.refuse(f"{cell.text!r} is not a number with the decimal mark {mark!r}")
    plain = Decimal(re.sub(rf"[^-\d{mark}]", "", digits).replace(mark, ".") + exponent)
    return float(plain / 100 if sign or percent else plain)
