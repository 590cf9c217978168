"""The units of a file's numbers: times in months or as tenors, and values in percent."""

import re
from fractions import Fraction

from killedsde.files.table_cells import Cell, number

_DAY = Fraction(1, 365)
#: In years.
TIME_UNITS = {
    "years": Fraction(1),
    "quarters": Fraction(1, 4),
    "months": Fraction(1, 12),
    "weeks": 7 * _DAY,
    "days": _DAY,
    "hours": _DAY / 24,
    "minutes": _DAY / 1440,
    "seconds": _DAY / 86_400,
    "ms": _DAY / 86_400_000,
}
_SPELLINGS = {
    "years": "years?|yrs?|y|jahren?|ans|années|años",
    "quarters": "quarters?|qtrs?",
    "months": "months?|mths?|mos?|m|monaten?|mois|meses",
    "weeks": "weeks?|wks?|w|wochen|semaines",
    "days": "days?|d|dte|tagen?|jours|días",
    "hours": "hours?|hrs?|h",
    "minutes": "minutes?|mins?",
    "seconds": "seconds?|secs?|s",
    "ms": "ms|msecs?|milliseconds?",
}
_UNIT_IN_NOTE = re.compile(
    r"(?:\bin|\bunits?:) (?:calendar |business |trading )?(\w{2,})|[(\[](\w{2,})[)\]]|^(\w{4,})$"
)
_USUAL = "years", "seconds"  # a model is taken to be in these, if its table is
_TENOR_UNITS = {"d": "days", "w": "weeks", "m": "months", "y": "years"}
_PERCENT = re.compile(  # but not the sign of a figure, as in the title "5% coupon"
    r"(?<![\d ]) *%|(?<![a-z])(per[ -]?cent(ages?|s)?|pct"
    r"|pro[cz]ent|pour ?cent(age)?|por ?ciento|vol points|[x×] ?100(?!\d))(?![a-z])",
    re.IGNORECASE,
)
_OTHER_SCALES = re.compile(r"(?<![\da-z])(?<!\d )(bps?|basis[ -]points?|per ?mille?|‰)(?![a-z])", re.IGNORECASE)
#: Whole numbers in these ranges are years of the calendar, a spreadsheet's day numbers, and dates such as 20240131.
_CALENDARS = (1900, 2200), (30_000, 75_000), (19_000_101, 22_001_231)
_CALENDAR_WORDS = re.compile(r"date|matur|expir|year", re.IGNORECASE)


def words(text: str) -> list[str]:
    """In lower case. An underscore or a change of case parts them too, as in t_months and TermMonths."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower())


def unit_spelt(word: str) -> str | None:
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word)), None)


def _stated_unit(heading: Cell, notes: list[Cell]) -> tuple[str, Cell] | None:
    """The unit that the heading names, or else that a note does with "in months" or "(months)"."""
    units = [unit for unit in map(unit_spelt, words(heading.text)) if unit]
    if len(units) > 1:  # S is also the spot, as in "S \ days"
        units = [unit for unit in units if unit != "seconds"] or units
    if units:
        return units[0], heading
    for note in notes:
        for phrase in _UNIT_IN_NOTE.finditer(note.text.lower()):
            if unit := unit_spelt("".join(phrase.groups(""))):
                return unit, note
    return None


def times(knots: list[Cell], mark: str, heading: Cell, notes: list[Cell], time_unit: str | None) -> list[float]:
    """In the model's unit, which is `time_unit` if that is given."""
    if any(knot.is_tenor for knot in knots):
        return [_tenor(knot, mark, time_unit or "years") for knot in knots]
    found = plain_knots(knots, mark)
    stated = _stated_unit(heading, notes)
    if time_unit is None and _CALENDAR_WORDS.search(heading.text) and _are_dates(found):
        knots[0].refuse(
            f"{knots[0].text!r} looks like a date, but t counts from the start. If it is a time, set time_unit"
        )
    if stated is None:
        return found
    unit, source = stated
    if time_unit is None:
        if unit not in _USUAL:
            source.refuse(
                f"{source.text!r} gives times in {unit}. Set time_unit to the model's unit: {unit!r} takes them as "
                "they are, and another, such as 'years', converts them"
            )
        return found
    if unit != time_unit and re.search(r"business|trading|working", source.text, re.IGNORECASE):
        source.refuse(
            f"{source.text!r} does not count calendar time, so it cannot be converted. Give it in {time_unit}"
        )
    scale = TIME_UNITS[unit] / TIME_UNITS[time_unit]
    return [time * scale.numerator / scale.denominator for time in found]


def _are_dates(found: list[float]) -> bool:
    return any(all(time.is_integer() and first <= time <= last for time in found) for first, last in _CALENDARS)


def _tenor(knot: Cell, mark: str, time_unit: str) -> float:
    if not knot.is_tenor:
        if number(knot, mark) != 0:
            knot.refuse(f"{knot.text!r} has no unit, but other times are tenors. Write them all as 6M or 1Y, or none")
        return 0.0
    years = sum(Fraction(count) * TIME_UNITS[_TENOR_UNITS[letter]] for count, letter in knot.periods)
    return float(years / TIME_UNITS[time_unit])


def plain_knots(knots: list[Cell], mark: str) -> list[float]:
    found = [number(knot, mark) for knot in knots]
    require_like_signs(knots, found, "Write all knots alike")
    return found


def values(cells: list[Cell], mark: str, notes: list[Cell], percent: bool | None) -> list[float]:
    found = [number(cell, mark, bool(percent)) for cell in cells]
    if percent is not None:
        return found
    require_like_signs(cells, found, "Set percent to true if it is in percent too, or else to false")
    if any("%" in cell.text for cell in cells):
        return found
    for note in notes:
        if _PERCENT.search(note.text):
            note.refuse(f"{note.text!r} speaks of percent, but no value has a % sign. Set percent to true or false")
        if scale := _OTHER_SCALES.search(note.text):
            note.refuse(
                f"{note.text!r} speaks of {scale[0]}. Write the values as plain fractions, or set percent to false to "
                "take them as they are"
            )
    return found


def require_like_signs(cells: list[Cell], found: list[float], remedy: str) -> None:
    """Zero and infinity are the same with a % sign and without."""
    signed = next((cell for cell in cells if "%" in cell.text), None)
    if signed is None:
        return
    for cell, value in zip(cells, found, strict=True):
        if "%" not in cell.text and value != value / 100:
            cell.refuse(f"{cell.text!r} has no % sign, but {signed.text!r} on line {signed.line} has. {remedy}")
