"""Splitting a formula into tokens, reading pasted characters as what they look like."""

import re
import unicodedata
from typing import NamedTuple, NoReturn

from killedsde.runtime.errors import InputError

MAX_LENGTH = 10_000

_LOOKALIKES = {
    **dict.fromkeys("−–—‐‑‒﹣", "-"),
    **dict.fromkeys("·×⋅∙∗•✕", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **{"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!=", "ˆ": "^"},
}
_SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+", strict=True))
_INVISIBLE = "\u200b\u2060\ufeff"
_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?:(?:np|numpy|math|sp|sympy|scipy\.special)\.)?(?P<name>[^\W\d]\w*)
      | (?P<symbol>\*\*|<=|>=|==|!=|[-+*/^(),<>√])""",
    re.VERBOSE,
)
_HINTS = {
    "=": "write only the right-hand side, and give parameters their values separately",
    "|": "write abs(...)",
    "%": "write a percentage as a fraction, such as 0.05",
    ";": "separate arguments with commas",
    "\\": "write a plain formula, not LaTeX",
    "&": "multiply comparisons, as in (x > 0)*(x < 1)",
    **dict.fromkeys("[]{}", "use round brackets"),
}


class Token(NamedTuple):
    kind: str  # "number", "name", "symbol" or "end"
    text: str
    position: int  # in the text as typed


class Formula(NamedTuple):
    """The text of a formula, and which of the model's formulas it is."""

    role: str
    text: str

    def fail(self, position: int, problem: str) -> NoReturn:
        """Refuse, pointing into the text."""
        start = max(0, position - 40)
        shown = "".join(c if c.isprintable() else " " for c in self.text[start : position + 30])
        lead = "..." if start else ""
        tail = "..." if position + 30 < len(self.text) else ""
        pointer = " " * (len(lead) + position - start) + "^"
        raise InputError(f"{self.role}: {problem}\n    {lead}{shown}{tail}\n    {pointer}")


def plain_name(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFKC", name.strip())


def _plain(formula: Formula) -> tuple[str, list[int]]:
    """The text in plain characters, and where each of them came from."""
    pieces = []
    text = formula.text
    for index, character in enumerate(text):
        if character in _SUPERSCRIPTS:
            opens = index == 0 or text[index - 1] not in _SUPERSCRIPTS
            closes = text[index + 1 : index + 2] not in _SUPERSCRIPTS
            pieces.append("^(" * opens + _SUPERSCRIPTS[character] + ")" * closes)
        elif character in _INVISIBLE:
            pieces.append(" ")
        elif unicodedata.decomposition(character).startswith(("<super>", "<fraction>", "<circle>")):
            # Normalising would turn eˣ into the name ex, and 1½ into 11/2.
            formula.fail(index, f"cannot read {character!r}; write powers with ^ and fractions with /")
        else:
            plain = unicodedata.normalize("NFKC", character)
            pieces.append("".join(_LOOKALIKES.get(c, c) for c in plain))
    return "".join(pieces), [index for index, piece in enumerate(pieces) for _ in piece]


def tokenize(formula: Formula) -> list[Token]:
    if len(formula.text) > MAX_LENGTH:
        formula.fail(MAX_LENGTH, f"the formula is too long: the limit is {MAX_LENGTH} characters")
    text, origins = _plain(formula)
    tokens = []
    index = 0
    while index < len(text):
        match = _TOKEN.match(text, index)
        if match is None or match.lastgroup is None:
            hint = f"; {_HINTS[text[index]]}" if text[index] in _HINTS else ""
            formula.fail(origins[index], f"unexpected character {text[index]!r}{hint}")
        if match.lastgroup != "space":
            tokens.append(Token(match.lastgroup, match[match.lastgroup], origins[index]))
        index = match.end()
    return [*tokens, Token("end", "", len(formula.text))]
