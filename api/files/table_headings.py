"""What a file's headings say: which knots are for t and which for x, and which column has the values."""

import re
import statistics

from killedsde.files.table_cells import Cell, Rows
from killedsde.files.table_units import unit_spelt, words

_AXES = {
    "t": {"t", "time", "times", "maturity", "maturities", "expiry", "expiries", "tenor", "tenors", "term", "ttm"},
    "x": {"x", "s", "k", "spot", "strike", "strikes", "moneyness", "state", "level"},
}
_AXES["t"] |= {"year", "years"}
_IDENTITIES = {"ticker", "symbol", "name", "underlying", "asset", "curve", "currency", "ccy", "isin", "date", "asof"}
_REMARKS = {"note", "notes", "remark", "remarks", "comment", "comments", "source", "label", "unit", "units", "status"}
_COUNTERS = re.compile(r"|unnamed: 0|index|idx|id|row|no\.?|nr\.?|n|#|\.\.\.1", re.IGNORECASE)
_LACKING = re.compile(r"n\.?/?a\.?|nan|nat|null|none|nil|missing|error|err:\d+|tbd|[a-z]{3} ?[-+]?[\d.,]+", re.I)
_LONGEST_TERM = 30  # in years. Prices are mostly larger


def axes_named(heading: Cell) -> str:
    """In order. A unit in brackets does not count, but one that stands for the times does, as in "Days"."""
    found = ""
    for part in re.split(r"[\\/]", re.sub(r"[(\[].*?[)\]]", "", heading.text)):
        own = words(part)
        named = [axis for word in own for axis, names in _AXES.items() if word in names]
        if not named and len(own) == 1 and len(own[0]) > 2 and unit_spelt(own[0]):
            named = ["t"]
        found += "".join(named)
    return "".join(dict.fromkeys(found))


def rows_of_grid(corner: Cell, down: list[float], across: list[float]) -> str:
    """The axis that has a row for each of its knots, where these are plain numbers.

    A backslash says which label is whose. "Spot" may head the column below it or the row beside it, and people write
    "K / T" either way round, so such a corner is believed only as far as the knots bear it out.
    """
    named = axes_named(corner)
    remedy = "Write t\\x or x\\t in the corner, or set rows"
    if not named:
        corner.refuse(f"is there a row for each t, or for each x? {remedy}")
    spelt = corner.text.replace(" ", "")
    if spelt in ("t\\x", "x\\t", "t/x", "x/t"):
        return named[0]
    times, places = (down, across) if named[0] == "t" else (across, down)
    confirmed = _look_like(times, places)
    contradicted = _look_like(places, times)
    is_explicit = spelt in _AXES or (len(named) == 2 and "\\" in spelt)
    if confirmed and not contradicted:
        return named[0]
    if is_explicit and confirmed == contradicted:
        return named[0]
    corner.refuse(f"{corner.text!r} leaves open whether there is a row for each t, or for each x. {remedy}")


def _look_like(times: list[float], places: list[float]) -> bool:
    """Times are not negative, and are small beside prices. They spread out, where moneyness gathers round 1."""
    if min(times) < 0:
        return False
    if min(places) < 0 or max(times) <= _LONGEST_TERM < statistics.median(places):
        return True
    return min(times) <= max(times) / 3 and 0.6 <= min(places) < 1 < max(places) <= 1.5


def columns(heading: list[Cell], body: Rows, rows: str | None) -> tuple[dict[str, int], int]:
    """For a table with a value to a row: the column of each axis, and that of the values."""
    cells = [list(column) for column in zip(*body, strict=True)]
    kept = [k for k in range(len(heading)) if not _is_label(heading[k], cells[k])]
    if len(kept) > 2 and _is_counter(heading[kept[0]], cells[kept[0]]):
        kept = kept[1:]
    named = {k: axes_named(heading[k]) for k in kept if len(axes_named(heading[k])) == 1}
    for k in kept:
        if k not in named and any(cell.is_tenor for cell in cells[k]) and "t" not in named.values():
            named[k] = "t"
    if len(kept) == 2:
        named = _of_two(heading, kept, named, rows)
    if not named or len(set(named.values())) < len(named):
        heading[0].refuse("which column has the knots? Head it t or x, or for a grid write t\\x in the corner")

    others = [k for k in kept if k not in named]
    if len(others) != 1:
        listed = ", ".join(repr(heading[k].text) for k in others) or "none"
        heading[0].refuse(f"a table has one column of values, and here they are: {listed}")
    (values,) = others
    if values < min(named) and _is_counter(heading[values], cells[values]):
        heading[values].refuse("the first column only numbers the rows, and no other holds numbers for the values")
    for k in range(len(heading)):
        if k not in kept and _is_label(heading[k], cells[k]):
            _refuse_units(heading[k], cells[k])
            _require_one_series(heading[k], cells[k], is_first=k < min(kept))
    return {axis: k for k, axis in named.items()}, values


def _of_two(heading: list[Cell], kept: list[int], named: dict[int, str], rows: str | None) -> dict[int, str]:
    """Beside the knots, the values may have any heading. "Level" is as often a barrier's as the state's."""
    first, second = kept
    if named.get(second) == "t" and words(heading[first].text) == ["level"]:
        return {second: "t"}
    only_second = first not in named and second in named and "level" not in words(heading[second].text)
    if only_second and rows in (None, named[second]):
        return named
    if axis := rows or named.get(first):
        return {first: axis}
    return {}


def _is_label(heading: Cell, cells: list[Cell]) -> bool:
    """A column of names or remarks. One whose numbers are unreadable is none, or another would take its place."""
    own = set(words(heading.text))
    filled = [cell for cell in cells if cell.text]
    if axes_named(heading) and not own & _REMARKS:
        return False
    if own and own <= {"ticker", "symbol", "isin"}:
        return True
    if any(cell.is_number for cell in filled):
        return False
    if own & _REMARKS:
        return True
    if own & _IDENTITIES:
        return not any(cell.is_tenor for cell in filled)
    return bool(filled) and all(_is_word(cell) for cell in filled)


def _is_word(cell: Cell) -> bool:
    return bool(re.match(r"[\^.]?[^\W\d_]", cell.text)) and not _LACKING.fullmatch(cell.text)


def _is_counter(heading: Cell, cells: list[Cell]) -> bool:
    """As pandas and R write before the data. Filtering leaves gaps in it, and sorting any order."""
    return bool(_COUNTERS.fullmatch(heading.text)) and all(cell.text.isdecimal() for cell in cells)


def _refuse_units(heading: Cell, cells: list[Cell]) -> None:
    """A column that says M beside a 3 is no remark."""
    units = {unit_spelt(cell.text.lower()) for cell in cells}
    if None in units or units in ({"years"}, {"seconds"}) or set(words(heading.text)) & _IDENTITIES:
        return
    cells[0].refuse(f"{cells[0].text!r} is a unit in a column of its own. Write the times as tenors, such as 3M")


def _require_one_series(heading: Cell, cells: list[Cell], is_first: bool) -> None:
    """Two tickers with different knots would otherwise be merged into one table."""
    own = set(words(heading.text))
    if own & _REMARKS or not (is_first or own & _IDENTITIES):
        return
    filled = [cell for cell in cells if cell.text]
    for cell in filled:
        if cell.text.casefold() != filled[0].text.casefold():
            cell.refuse(f"the file has rows for {filled[0].text!r} and for {cell.text!r}. Keep those of one table")
