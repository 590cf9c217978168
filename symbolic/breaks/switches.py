"""The switches of formulas: the values at whose roots alone they can jump, kink or be singular."""

import functools
import operator

from killedsde.symbolic.breaks.tape import IN_BOTH, IN_T, Node, Nodes, below, remembered


def _flatten(node: Node, name: str) -> list[Node]:
    """The terms of a sum, or the factors of a product."""
    parts = []
    pending = [node]
    while pending:
        if (part := pending.pop()).name == name:
            pending.extend(part.arguments)
        else:
            parts.append(part)
    return parts


def _common_factor(node: Node) -> list[Node] | None:
    """x·t − x/2 as x and t − ½."""
    terms = [_flatten(term, "Mul") for term in _flatten(node, "Add")]
    for factor in terms[0]:
        if factor.varies and all(factor in term for term in terms):
            for term in terms:
                term.remove(factor)
            rests = [functools.reduce(operator.mul, term, node.tape.number(1)) for term in terms]
            return [factor, functools.reduce(operator.add, rests)]
    return None


def _factors(switch: Node) -> list[Node]:
    """Simpler values with the same roots. This makes most double roots simple, and parts a date from a place."""
    found = []
    seen = set()
    pending = [switch]
    while pending:
        if (node := pending.pop()) in seen or not node.varies:
            continue
        seen.add(node)
        if node.arguments and node.operation.factors:
            pending.extend(node.operation.factors(node, *node.arguments))
        elif node.name == "Add" and node.varies == IN_BOTH and (parts := _common_factor(node)):
            pending.extend(parts)
        else:
            found.append(node)
    return found


def _calls(nodes: Nodes) -> list[Node]:
    return [node for node in below(nodes) if node.arguments]


def _switches(calls: list[Node]) -> list[Node]:
    whole = [switch for call in calls for switch in call.operation.switches(call, *call.arguments)]
    return list(dict.fromkeys(part for switch in whole for part in _factors(switch)))


@remembered
def switches(nodes: Nodes, *kinds: int) -> Nodes:
    """Those that vary with just these axes, inner ones first."""
    return tuple(switch for switch in _switches(_calls(nodes)) if switch.varies in kinds)


@remembered
def factors(nodes: Nodes) -> Nodes:
    """These vanish or have a pole only at the roots of those, or at a switch."""
    return tuple(part for node in nodes for part in _factors(node))


@remembered
def splines(nodes: Nodes, axis: int) -> Nodes:
    """The tables in them that are read along this axis itself, and not along a barrier."""
    calls = [call for call in _calls(nodes) if call.name == "spline"]
    return tuple(call for call in calls if call.arguments[1 if axis == IN_T else 2] is call.tape.axis(axis))


@remembered
def jumps(nodes: Nodes) -> Nodes:
    """The switches at which worse than a kink may happen."""
    return tuple(_switches([call for call in _calls(nodes) if not call.operation.continuous]))


@remembered
def is_singular(nodes: Nodes) -> bool:
    """Whether finite arguments can give a value that is not, overflow aside."""
    return any(call.operation.switches(call, *call.arguments) for call in _calls(nodes) if not call.operation.exact)


@remembered
def parameters_in(nodes: Nodes) -> tuple[int, ...]:
    return tuple(int(node.value) for node in below(nodes) if node.name == "parameter")
