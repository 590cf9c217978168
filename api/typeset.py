"""Models and weights as LaTeX that notebooks can show."""

import re
from collections.abc import Mapping

import sympy as sp

from killedsde.symbolic.functions import standard

_GREEK = re.compile(r"(?<![A-Za-z])(sigma|zeta|Delta)(?![A-Za-z])")
_WORDS = re.compile(r"(?<![A-Za-z\\])(lower|upper|anchor|base)")
_TERMS_TO_A_LINE = 130  # characters of LaTeX, less its markup


def _symbol(symbol: sp.Symbol) -> str:
    name = symbol.name
    if "(" in name:  # a coefficient at a point, such as sigma_t'(y)
        name = re.sub(r"_(t+)", r"_{\1}", name)
        return "{" + _WORDS.sub(r"\\mathrm{\1}", _GREEK.sub(r"\\\1 ", name)) + "}"
    head, *subscripts = name.rstrip("_").split("_")
    if numbered := re.fullmatch(r"([A-Za-z]+)(\d+)", head):
        head, subscripts = numbered[1], [numbered[2], *subscripts]
    head = r"\ell" if head == "ell" else sp.latex(sp.Symbol(head or "_"))
    head = rf"\mathrm{{{head}}}" if head.isalpha() and len(head) > 1 else head
    return head + (f"_{{{','.join(subscripts)}}}" if subscripts else "")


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


def model(formulas: Mapping[str, sp.Expr], params: Mapping[str, object]) -> str:
    rows = [r"dX_t &= b\,dt + \sigma\,dW_t"]
    for role, expression in formulas.items():
        if role != "discount" or expression != 0:
            rows.append(f"{_symbol(sp.Symbol(role))} &= {_lines(expression)}")
    if params:
        shown = {name: f"{value:g}" if isinstance(value, float) else r"\ldots" for name, value in params.items()}
        rows.append(r"\text{with}\quad &" + r",\ ".join(f"{_symbol(sp.Symbol(k))} = {v}" for k, v in shown.items()))
    return _aligned(rows)


def _aligned(rows: list[str]) -> str:
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"
