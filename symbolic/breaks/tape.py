"""Formulas as flat lists of operations with shared parts, to differentiate, evaluate and enclose."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.operations import COMPOSITES, OPERATIONS
from killedsde.symbolic.breaks.pieces import Pieces
from killedsde.symbolic.language.parser import T, X

IN_T, IN_X = 1, 2  # the axes, as bits of `Node.varies`
IN_BOTH = IN_T | IN_X


class Node:
    """One value on a tape. Equal values are the same object."""

    def __init__(self, tape: "Tape", name: str, arguments: tuple["Node", ...], value: float) -> None:
        self.tape = tape
        self.name = name
        self.arguments = arguments
        self.value = value
        self.rank = next(tape.ranks)
        self.varies: int = int(value) if name == "axis" else 0
        for argument in arguments:
            self.varies |= argument.varies
        if arguments:
            self.operation = OPERATIONS[name]
        self.slopes: dict[Node, Node] = {}

    def then(self, name: str, *others: "Node | float") -> "Node":
        return self.tape.apply(name, self, *others)

    def __add__(self, other: "Node | float") -> "Node":
        return self.then("Add", other)

    def __mul__(self, other: "Node | float") -> "Node":
        return self.then("Mul", other)

    def __pow__(self, other: "Node | float") -> "Node":
        return self.then("Pow", other)

    def __neg__(self) -> "Node":
        return self * -1

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -other

    def __rsub__(self, other: float) -> "Node":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, number: float) -> bool:
        return self.name == "number" and self.value == number

    def slope(self, leaf: "Node") -> "Node":
        """The derivative by an axis or a parameter, in forward mode."""
        if leaf not in self.slopes:
            zero = self.tape.number(0)
            for node in below([self], lambda node: leaf in node.slopes):
                slope = self.tape.number(node is leaf)
                inner = [argument.slopes[leaf] for argument in node.arguments]
                if any(change is not zero for change in inner):
                    for partial, change in zip(node.operation.partials(node, *node.arguments), inner, strict=True):
                        slope += zero if change is zero else change * partial
                node.slopes[leaf] = slope
        return self.slopes[leaf]


Nodes = tuple[Node, ...]


def below(tops: Iterable[Node], skip: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """All that these nodes are made of, arguments first."""
    seen = set()
    pending = list(tops)
    while pending:
        if (node := pending.pop()) not in seen and not skip(node):
            seen.add(node)
            pending.extend(node.arguments)
    return sorted(seen, key=operator.attrgetter("rank"))


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep what follows from the form of some nodes, the first argument, for as long as their tape lives."""

    @functools.wraps(function)
    def recall(nodes: Nodes, *more: Any) -> Any:
        memory = nodes[0].tape.memory if nodes else {}
        key = (function, nodes, more)
        if key not in memory:
            memory[key] = function(nodes, *more)
        return memory[key]

    return recall


class Tape:
    def __init__(self) -> None:
        self.ranks = itertools.count()
        self.memory: dict[Any, Any] = {}
        self._nodes: dict[tuple[str, Nodes, float], Node] = {}
        self.t, self.x = self._node("axis", (), IN_T), self._node("axis", (), IN_X)

    def _node(self, name: str, arguments: Nodes, value: float = 0.0) -> Node:
        key = name, arguments, value
        return self._nodes.get(key) or self._nodes.setdefault(key, Node(self, *key))

    def axis(self, axis: int) -> Node:
        return self.t if axis == IN_T else self.x

    def number(self, value: float) -> Node:
        return self._node("number", (), float(value))

    def parameter(self, index: int) -> Node:
        return self._node("parameter", (), index)

    def apply(self, name: str, *given: Node | float) -> Node:
        arguments = [u if isinstance(u, Node) else self.number(u) for u in given]
        if name in COMPOSITES:
            composite: Node = COMPOSITES[name](*arguments)
            return composite
        if all(u.name == "number" for u in arguments):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[name].at(*(u.value for u in arguments)))
        if name in ("Add", "Mul"):
            arguments.sort(key=lambda u: (u.name != "number", u.varies > 0, u.rank))
            if arguments[0].equals(name == "Mul"):
                return arguments[1]
            if arguments[0].equals(0):
                return arguments[0]
        if name == "Pow" and (arguments[1].equals(0) or arguments[1].equals(1)):
            return arguments[0] if arguments[1].value else self.number(1)
        return self._node(name, tuple(arguments))

    def record(self, expression: sp.Expr, t: Node | None = None, x: Node | None = None) -> Node:
        """The node of an expression, with other nodes in place of t and x if they are given."""
        known = {T: t or self.t, X: x or self.x}

        def visit(part: sp.Expr) -> Node:
            if part not in known:
                known[part] = self._translate(part, [visit(argument) for argument in part.args])
            return known[part]

        return visit(expression)

    def _translate(self, part: sp.Expr, arguments: list[Node]) -> Node:
        if not arguments:
            index = inputs.parameter_index(part) if part.is_Symbol else None
            return self.number(float(part)) if index is None else self.parameter(index)
        name = type(part).__name__
        if name not in ("Add", "Mul"):
            return self.apply(name, *arguments)
        # Constants join a sum last, so that its rounding is as large as any order of the terms can make it.
        arguments.sort(key=lambda u: u.varies > 0, reverse=name == "Add")
        return functools.reduce(lambda a, b: a.then(name, b), arguments)


class _Program(NamedTuple):
    constants: list[Node]
    steps: list[tuple[Node, list[Node]]]  # each with the values that nothing needs after it


@remembered
def _program(nodes: Nodes) -> _Program:
    parts = below(nodes)
    spent: dict[Node, list[Node]] = {node: [] for node in parts if node.varies and node.arguments}
    last_use = {argument: node for node in spent for argument in node.arguments}
    kept = set(nodes)
    for argument, node in last_use.items():
        if argument.varies and argument not in kept:
            spent[node].append(argument)
    return _Program([node for node in parts if not node.varies], list(spent.items()))


class Evaluator:
    """A tape with values for its parameters. The caller silences NumPy's warnings."""

    def __init__(self, tape: Tape, parameters: Sequence[float], tables: Mapping[int, Pieces] | None = None) -> None:
        self.tape = tape
        self.parameters = parameters
        self._tables = tables or {}
        self._constants: dict[Node, float] = {}

    def table(self, spline: Node) -> Pieces:
        return self._tables[int(spline.arguments[0].value)]

    def _arguments(self, node: Node, values: Mapping[Node, Any]) -> list[Any]:
        arguments = [values[u] for u in node.arguments]
        return [self.table(node), *arguments[1:]] if node.name == "spline" else arguments

    def _start(self, program: _Program, t: Any, x: Any) -> dict[Node, Any]:
        known = self._constants
        values = {self.tape.t: t, self.tape.x: x}
        for node in program.constants:
            if node not in known:
                if node.arguments:
                    known[node] = float(node.operation.at(*self._arguments(node, known)))
                else:
                    known[node] = node.value if node.name == "number" else float(self.parameters[int(node.value)])
            values[node] = known[node]
        return values

    def at(self, nodes: Nodes, t: Any, x: Any = math.nan) -> list[Any]:
        """Values at points. Each has the shape of the axes that it varies with."""
        program = _program(nodes)
        values = self._start(program, t, x)
        for node, spent in program.steps:
            values[node] = node.operation.at(*self._arguments(node, values))
            for argument in spent:
                del values[argument]
        return [values[node] for node in nodes]

    def over(self, nodes: Nodes, t: np.ndarray, x: np.ndarray, loose: bool = False) -> list[np.ndarray]:
        """Enclosures over boxes. `loose` ones also hold what code that rounds differently computes."""
        program = _program(nodes)
        values = self._start(program, *(map(intervals.loosen, (t, x)) if loose else (t, x)))
        for node, spent in program.steps:
            arguments = self._arguments(node, values)
            value = node.operation.over(*arguments)
            if loose and not node.operation.exact:
                # Arithmetic on the outcomes of comparisons, or on a clamped value, is the same in any code.
                spread = functools.reduce(operator.or_, [u[0] < u[1] for u in arguments if isinstance(u, np.ndarray)])
                value = np.where(spread, intervals.loosen(value), value)
            values[node] = value
            for argument in spent:
                del values[argument]
        return [values[node] if node.varies else np.full(t.shape, values[node]) for node in nodes]
