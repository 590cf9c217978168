"""The switches of formulas: the values at whose roots alone they can jump, kink or be singular."""

import functools
import operator

from killedsde.symbolic.tape import IN_BOTH, Node, Nodes, below, remembered


def _flatten(node: Node, name: str) -> list[Node]:
    """The terms of a sum, or the factors of a product."""
    parts, pending = [], [node]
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
    found, seen, pending = [], set(), [switch]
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


@remembered
def switches(nodes: Nodes, *kinds: int) -> Nodes:
    """Those that vary with just these axes, inner ones first."""
    calls = [node for node in below(nodes) if node.arguments and node.varies]
    whole = [switch for call in calls for switch in call.operation.switches(call, *call.arguments)]
    return tuple(dict.fromkeys(part for switch in whole for part in _factors(switch) if part.varies in kinds))


@remembered
def is_singular(nodes: Nodes) -> bool:
    """Whether finite arguments can give a value that is not, overflow aside."""
    calls = [node for node in below(nodes) if node.arguments and not node.operation.exact]
    return any(call.operation.switches(call, *call.arguments) for call in calls)
