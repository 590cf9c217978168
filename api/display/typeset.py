"""Models and weights as LaTeX that notebooks can show."""

import math
import re
from collections.abc import Mapping, Sequence

import sympy as sp

from killedsde.laws import is_formula, read_formula
from killedsde.runtime.distribution import Distribution
from killedsde.symbolic.language.functions import standard

_GREEK = re.compile(r"(?<![A-Za-z])(beta|sigma|zeta|Delta)(?![A-Za-z])")
_WORDS = re.compile(r"(?<![A-Za-z\\])(lower|upper|anchor|base)")
_TERMS_TO_A_LINE = 130  # characters of LaTeX, less its markup
_LETTERS = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi
    psi omega varepsilon vartheta varphi Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega ell"""
_ESCAPES = {character: "\\" + character for character in "#$%&_{} "}
_ESCAPES |= {"\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}", "<": r"\lt{}", ">": r"\gt{}"}
_DATES_SHOWN = 6


def _word(word: str) -> str:
    """SymPy's printer is not used, since it finds markup in plain names: |s| in sabs, and an upright ala in alarm."""
    if word in _LETTERS.split():
        return "\\" + word
    if word.isdigit() or (len(word) == 1 and word.isalpha()):
        return word
    return r"\mathrm{" + "".join(_ESCAPES.get(character, character) for character in word) + "}"


def _name(name: str) -> str:
    """With what follows an underscore, or a last number, as a subscript."""
    head, *subscripts = name.split("_")
    if not all(part.isalnum() for part in (head, *subscripts)):
        return _word(name)
    if numbered := re.fullmatch(r"([A-Za-z]+)(\d+)", head):
        head = numbered[1]
        subscripts.insert(0, numbered[2])
    if not subscripts:
        return _word(head)
    return _word(head) + "_{" + ",".join(subscripts) + "}"


def _symbol(symbol: sp.Symbol) -> str:
    name = symbol.name
    if derivative := re.fullmatch(r"d(.+)/d(\w+)(\(\w+\))?", name):  # in a parameter, such as dH_t/dv(y)
        of, parameter, place = derivative.groups("")
        return rf"{{\partial {_coefficient(of)}/\partial {_name(parameter)}{place}}}"
    if "(" in name:
        return _coefficient(name)
    return _name(name)


def _coefficient(name: str) -> str:
    """One of ours, such as sigma_t'(y)."""
    name = re.sub(r"_(t+|[A-Za-z0-9]+)", r"_{\1}", name)
    return "{" + _WORDS.sub(r"\\mathrm{\1}", _GREEK.sub(r"\\\1 ", name)) + "}"


def formula(expression: sp.Expr) -> str:
    shown = standard(expression)
    names = {symbol: _symbol(symbol) for symbol in shown.free_symbols}
    shown = shown.xreplace({number: sp.Float(number, 8) for number in shown.atoms(sp.Float)})
    return str(sp.latex(shown, symbol_names=names)).replace(r"\theta\left(", r"\mathrm{H}\left(")


def _lines(expression: sp.Expr) -> str:
    """A long sum, broken between its terms."""
    lines = [""]
    for term in expression.as_ordered_terms():
        text = formula(term)
        text = text if text.startswith("-") or lines == [""] else f"+ {text}"
        if (
            lines[-1]
            and len(re.sub(r"\\left|\\right|\\[a-z]+(?=.)|[{}_^ ]", "", lines[-1] + text)) > _TERMS_TO_A_LINE // 2
        ):
            lines.append("")
        lines[-1] += f" {text}"
    return r" \\ &\quad".join(lines)


def equations(rows: Mapping[str, sp.Expr], definitions: Mapping[sp.Symbol, sp.Expr]) -> str:
    named = [(r"\mathtt{" + name.replace("_", r"\_") + "}", value) for name, value in rows.items()]
    named += [
        (r"\text{where}\quad " * (k == 0) + _symbol(s), value) for k, (s, value) in enumerate(definitions.items())
    ]
    return _aligned([f"{name} &= {_lines(value)}" for name, value in named])


def model(
    formulas: Mapping[str, sp.Expr],
    params: Mapping[str, object],
    reflect: str | None,
    dates: Sequence[float] | Mapping[str, Sequence[float]] | None,
    shifts: Mapping[float, sp.Expr],
) -> str:
    rows = [r"dX_t &= b\,dt + \sigma\,dW_t"]
    for role, expression in formulas.items():
        if role == "discount" and expression == 0:
            continue
        row = f"{_name(role)} &= {_lines(expression)}"
        if role in ("lower", "upper") and reflect in (role, "both"):
            row += r" \quad\text{(a reflecting wall)}"
        rows.append(row)
    if isinstance(dates, Mapping):
        rows += [rf"\text{{{side} checked on dates}}\quad & {_dates(times)}" for side, times in dates.items()]
    elif dates is not None:
        rows.append(rf"\text{{checked on dates}}\quad & {_dates(dates)}")
    for shifted in dict.fromkeys(shifts.values()):
        times = [time for time in shifts if shifts[time] == shifted]
        rows.append(rf"x &\to {_lines(shifted)} \quad\text{{at }} {_dates(times)}")
    if params:
        shown = [
            _name(name) + (r" \sim " if isinstance(value, Distribution) else " = ") + _value(value)
            for name, value in params.items()
        ]
        rows.append(r"\text{with}\quad &" + r",\ ".join(shown))
    return _aligned(rows)


def _value(value: object) -> str:
    if isinstance(value, Distribution):
        shown = map(_value, vars(value).values())
        return _word(type(value).__name__) + "(" + r",\ ".join(shown) + ")"
    if is_formula(value):
        return formula(read_formula("a law", value).expression)
    if not isinstance(value, float):
        return r"\ldots"
    if math.isinf(value):
        return r"\infty" if value > 0 else r"-\infty"
    return f"{value:g}"


def _dates(dates: Sequence[float]) -> str:
    if not dates:
        return r"\text{none}"
    if len(dates) <= _DATES_SHOWN:
        return "t = " + r",\ ".join(map(_value, dates))
    return rf"t = {dates[0]:g},\ {dates[1]:g},\ \ldots,\ {dates[-1]:g} \quad\text{{({len(dates):,} dates)}}"


def _aligned(rows: list[str]) -> str:
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"
