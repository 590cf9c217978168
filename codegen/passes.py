"""One routine as Python functions, each a pass over the lanes that does one job.

Short loops vectorise better than long ones, and keep Numba's time linear in the length of a formula.
A value that a later pass needs goes through a scratch row. One that is the same in all lanes is computed
above the loop. A routine that holds no parameter has one set of tangent passes, which runs for each bank in turn.
"""

import collections
import itertools
import re
import textwrap
from collections.abc import Iterable

import sympy as sp

from killedsde.codegen.printer import Printer, Text
from killedsde.symbolic import inputs
from killedsde.symbolic.routine import TANGENT, Assignment, Routine

_LONGEST_PASS = 160  # operations
_LONGEST_INLINED = 60  # characters
_LONGEST_LINE = 110


def _constant(symbol: sp.Symbol) -> str:
    index = inputs.parameter_index(symbol)
    return f"slots.{symbol.name.upper()}" if index is None else f"slots.PARAMETERS + {index}"


def _ordered(symbols: set[sp.Symbol]) -> list[sp.Symbol]:
    return sorted(symbols, key=lambda symbol: symbol.name)


class Passes:
    """`functions` maps each pass's name to its source, and `scratch` counts the rows that they need."""

    def __init__(self, routine: Routine, printer: Printer, any_bank: bool) -> None:
        self.printer = printer
        self.any_bank = any_bank
        self.shared: dict[sp.Symbol, Assignment] = {}
        varying = []
        for assignment in routine.assignments:
            if all(s in self.shared or inputs.is_shared(s) for s in assignment.value.free_symbols):
                self.shared[assignment.symbol] = assignment
            else:
                varying.append(assignment)
        plain = self._group([a for a in varying if not a.job.startswith(TANGENT)]) or [[]]
        has_tangents = any(inputs.bank_of(row)[1] for row in routine.outputs)
        groups = plain + (self._group([a for a in varying if a.job.startswith(TANGENT)]) or [[]] * has_tangents)
        self.home = {a.symbol: k for k, group in enumerate(groups) for a in group}
        stores: list[list[tuple[str, sp.Expr]]] = [[] for _ in groups]
        for row, value in routine.outputs.items():
            last = len(groups if inputs.bank_of(row)[1] else plain) - 1
            home = max((self.home[s] for s in value.free_symbols if s in self.home), default=last)
            stores[max(home, len(plain)) if inputs.bank_of(row)[1] else home].append((self._entry(row), value))
        used = [
            [a.value for a in group] + [value for _, value in stored]
            for group, stored in zip(groups, stores, strict=True)
        ]
        crossing = {
            s for k, values in enumerate(used) for v in values for s in v.free_symbols if self.home.get(s, k) < k
        }
        # A value that is an output too is read back from that row.
        self.rows = {value: row for k, group in enumerate(stores) for row, value in group if self.home.get(value) == k}
        spilled = _ordered(crossing - set(self.rows))
        self.scratch = len(spilled)
        for index, symbol in enumerate(spilled):
            self.rows[symbol] = f"lanes[layout.SCRATCH - {index} * layout.STRIDE + i]"
            stores[self.home[symbol]].append((self.rows[symbol], symbol))
        self.functions: dict[str, str] = {}
        seen: collections.Counter[str] = collections.Counter()
        for k, (group, stored) in enumerate(zip(groups, stores, strict=True)):
            job = TANGENT if k >= len(plain) and (any_bank or not group) else group[0].job if group else ""
            name = "_".join(filter(None, (routine.name, job)))
            seen[name] += 1
            name += f"_{seen[name]}" if seen[name] > 1 else ""
            arguments = "lanes, constants, count" + ", tangents" * (any_bank and k >= len(plain))
            self.functions[name] = self._write(f"{name}({arguments})", group, stored, is_tangent=k >= len(plain))

    def _entry(self, symbol: sp.Symbol) -> str:
        name, bank = inputs.bank_of(symbol)
        name, place = inputs.run_of(name)
        row = f"layout.{name.upper()}"
        if place > 0:
            row += f" + {place} * layout.STRIDE"
        if bank == 0:
            return f"lanes[{row} + i]"
        if self.any_bank:
            return f"tangents[{row} + i]"
        return f"lanes[{row} + {bank} * layout.BANK + i]"

    @staticmethod
    def _group(assignments: list[Assignment]) -> list[list[Assignment]]:
        groups: list[list[Assignment]] = []
        for _, run in itertools.groupby(assignments, key=lambda assignment: assignment.job):
            job = list(run)
            pieces = -(-len(job) // _LONGEST_PASS)
            size = -(-len(job) // pieces)
            groups += [job[k : k + size] for k in range(0, len(job), size)]
        return groups

    def _write(
        self, signature: str, body: list[Assignment], stored: list[tuple[str, sp.Expr]], is_tangent: bool
    ) -> str:
        values = [a.value for a in body] + [value for _, value in stored]
        needed = set().union(*(value.free_symbols for value in values))
        above = []
        in_loop = set(needed)
        for symbol, assignment in reversed(self.shared.items()):
            if symbol in needed:
                above.append(assignment)
                needed |= assignment.value.free_symbols
        above.reverse()
        loaded = _ordered(needed - {a.symbol for a in above + body})
        uses = collections.Counter(s for v in values + [a.value for a in above] for s in _occurrences(v))
        uses.update(in_loop & set(self.shared))
        texts: dict[sp.Symbol, Text] = {}

        def text(symbol: sp.Symbol) -> Text:
            return texts.get(symbol) or Text("u" + symbol.name.strip("_") if symbol.name[0] == "_" else symbol.name)

        def lines(assignments: list[Assignment]) -> list[str]:
            found = []
            for symbol, value, _ in assignments:
                printed = self.printer(value, text)
                if symbol.name[0] == "_" and uses[symbol] == 1 and len(printed.code) < _LONGEST_INLINED:
                    texts[symbol] = printed
                else:
                    found.append(f"{text(symbol).code} = {printed.code}")
            return found

        head = [f"{s} = constants[{_constant(s)}]" for s in loaded if inputs.is_shared(s)] + lines(above)
        entries = {s: self.rows[s] if s in self.home else self._entry(s) for s in loaded if not inputs.is_shared(s)}
        loop = [f"{text(s).code} = {entry}" for s, entry in entries.items()]
        loop += lines(body) + [f"{row} = {self.printer(value, text).code}" for row, value in stored]
        statements = ["vectorise()", *head, "for i in range(count):", *(f"    {line}" for line in loop)]
        declaration = _declaration(is_tangent, reads=entries.values(), writes=(entry for entry, _ in stored))
        return "\n    ".join([f"{declaration}\ndef {signature}:", *statements])


def _declaration(is_tangent: bool, **entries: Iterable[str]) -> str:
    """A pass's decorator, from the very entries that it loads and stores. Scratch rows are the routine's own affair."""
    lists = []
    for keyword, own in entries.items():
        rows = dict.fromkeys(re.findall(r"\[(layout\.\w+)", " ".join(own)))
        rows.pop("layout.SCRATCH", None)
        lists.append(f"{keyword}=[{', '.join(rows)}]")
    if is_tangent:
        lists.append("tangent=True")
    if len(line := f"@stage({', '.join(lists)})") <= _LONGEST_LINE:
        return line
    wrapper = textwrap.TextWrapper(_LONGEST_LINE, initial_indent=" " * 4, subsequent_indent=" " * 8)
    wrapped = (wrapper.fill(f"{own},") for own in lists)
    return "\n".join(["@stage(", *wrapped, ")"])


def _occurrences(value: sp.Expr) -> list[sp.Symbol]:
    """The symbols as often as the printer writes them; a power's base is written more than once."""
    if value.is_Atom:
        return [value] if value.is_Symbol else []
    repeats = 2 if value.is_Pow and value.exp.is_Integer and value.exp != -1 else 1
    return [symbol for argument in value.args for symbol in _occurrences(argument)] * repeats
