"""Making a list of assignments minimal: constants propagated, each subexpression once, nothing unused."""

import itertools

import sympy as sp

from killedsde.symbolic.routine import Assignment, Routine


def optimise(routine: Routine) -> Routine:
    """The same routine with one operation to an assignment, each distinct and each needed."""
    return _prune(_split(_prune(routine)))


def _prune(routine: Routine) -> Routine:
    needed = set().union(*(value.free_symbols for value in routine.outputs.values()))
    kept = []
    for assignment in reversed(routine.assignments):
        if assignment.symbol in needed:
            kept.append(assignment)
            needed |= assignment.value.free_symbols
    return routine._replace(assignments=kept[::-1])


def _factored(node: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """An exact rational factor, and the rest. Multiples of one value have the same rest."""
    factor, rest = node.primitive()
    return (-factor, -rest) if rest.could_extract_minus_sign() else (factor, rest)


def _split(routine: Routine) -> Routine:
    aliases: dict[sp.Expr, sp.Expr] = {}
    known: dict[sp.Expr, sp.Expr] = {}  # each value without its numerical factor, as a multiple of a symbol
    assignments: list[Assignment] = []
    numbers = itertools.count(1)

    def name(node: sp.Expr, job: str, symbol: sp.Symbol | None = None) -> sp.Expr:
        if node.is_Atom:
            return node
        if node.is_Pow and node.exp == -sp.S.Half and (inverse := 1 / name(node.base, job)) in known:
            node = sp.sqrt(known[inverse])  # saves a division, the slowest operation there is
        elif node.is_Pow and node.exp.is_Rational and node.exp.q <= 2 and node.exp not in (-1, sp.S.Half):
            # Powers of one base share one square root and one division.
            base = name(sp.sqrt(node.base), job) if node.exp.q == 2 else name(node.base, job)
            node = (name(1 / base, job) if node.exp < 0 else base) ** abs(node.exp.p)
        else:
            node = node.func(*(name(argument, job) for argument in node.args))
        if node.is_number and node.is_extended_real:
            return node if node.is_Atom else node.evalf(17)
        if node.is_Atom or (node.is_Mul and node.as_coeff_Mul()[1].is_Symbol):
            return node  # a multiple of a symbol stays in the open, where sums can collect and cancel it
        factor, rest = _factored(node)
        if rest not in known:
            anonymous = symbol is None or symbol.name.startswith("_")
            assignments.append(Assignment(sp.Symbol(f"_{next(numbers)}_") if anonymous else symbol, node, job))
            known[rest] = assignments[-1].symbol / factor
        return factor * known[rest]

    for symbol, value, job in routine.assignments:
        aliases[symbol] = name(value.xreplace(aliases), job, symbol)
    outputs = {row: aliases.get(value, value) for row, value in routine.outputs.items()}
    return routine._replace(assignments=assignments, outputs=outputs)
