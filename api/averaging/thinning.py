"""A sparse grid under the rule, for two or more axes that each need a guide for every node.

Axis by axis, the nodes multiply: nine for x0 and nine for the drift make 81 guides. But the log of a smooth answer
has few mixed terms, so a polynomial in all those axes at once needs about as many guides as it has terms. Terms are
added where their neighbours are large, as in Gerstner and Griebel's dimension-adaptive quadrature. The levels above
then read that polynomial in place of guides. If it does not converge, they do without it.
"""

import itertools
from typing import Any

import numpy as np

from killedsde.averaging.level import WORTH_MENDING, Answers, Noise, applied, share_left, urgent_share
from killedsde.averaging.panels import MOST_NODES, Panel, newton
from killedsde.averaging.rows import Rows
from killedsde.averaging.weighing import fit

#: The degree of a term on each axis.
Degrees = tuple[int, ...]
_FIRST_MIXED, _FIRST_PURE = 3, 4  # the total degree that it starts with, and the degree on each axis alone
_ORDER = [2, 3, 4, 0, 1, *range(5, MOST_NODES)]  # of a panel's nodes: mixed terms are measured where the laws are large
_MOST_TERMS = 40  # for each axis
_OF_NEIGHBOURS = 0.3  # a missing mixed term's share of the smallest of those that it would follow
_NOISE = 1.0  # a term below so many times the errors at the nodes may be nothing but those


class NotSmooth(Exception):
    """The polynomial will not converge."""


def _moved(degrees: Degrees, axis: int, step: int) -> Degrees:
    return (*degrees[:axis], degrees[axis] + step, *degrees[axis + 1 :])


def _before(degrees: Degrees) -> list[Degrees]:
    return [_moved(degrees, axis, -1) for axis, degree in enumerate(degrees) if degree]


class Thinning:
    """It acts as a last level. Rows outside the panels are solved for separately."""

    def __init__(self, panels: dict[str, Panel]) -> None:
        self._panels = panels
        full = [Panel(own.low, own.high, MOST_NODES, own.logarithmic, own.weights) for own in panels.values()]
        self._nodes = [panel.nodes.places[_ORDER] for panel in full]
        self._places = [panel.places[_ORDER] for panel in full]
        every = itertools.product(range(_FIRST_PURE + 1), repeat=len(panels))
        self._terms = [own for own in every if sum(own) <= _FIRST_MIXED or sum(own) == max(own)]
        self.matrices: dict[int, Any] = {}

    def _basis(self, places: list[np.ndarray]) -> np.ndarray:
        """By [place, term]. The places are on [−1, 1], for each axis."""
        degrees = np.array(self._terms).T
        factors = [newton(nodes, u)[0][:, own] for nodes, u, own in zip(self._nodes, places, degrees, strict=True)]
        return np.asarray(np.prod(factors, axis=0))

    def expand(self, rows: Rows) -> Rows:
        is_inside = np.ones(rows.size, bool)
        for name, panel in self._panels.items():
            is_inside &= (panel.low <= rows.columns[name]) & (rows.columns[name] <= panel.high)
        self._inside = np.flatnonzero(is_inside)
        self._outside = np.flatnonzero(~is_inside)
        inside = rows.take(self._inside)
        firsts, self._curve = inside.only(inside.columns.keys() - self._panels.keys()).distinct()
        sites, self._site = inside.only(self._panels).distinct()
        self._at_sites = self._basis([panel.unit(inside.columns[name][sites]) for name, panel in self._panels.items()])
        children = inside.take(firsts.repeat(len(self._terms)))
        for name, places, degrees in zip(self._panels, self._places, np.array(self._terms).T, strict=True):
            children = children.having(name, np.tile(places[degrees], len(firsts)))
        return children.joined(rows.take(self._outside))

    def _missing(self) -> dict[Degrees, list[int]]:
        """The terms that could be added next, each with the numbers of those that show how large it is."""
        number = {degrees: k for k, degrees in enumerate(self._terms)}
        following = {_moved(degrees, axis, 1) for degrees in number for axis in range(len(degrees))} - number.keys()
        found = {}
        for degrees in sorted(following):
            before = _before(degrees)
            if all(earlier in number for earlier in before):
                while len(_before(degrees)) == 1 and len(before) < 4:  # along one axis, the last four in turn
                    before += _before(before[-1])
                found[degrees] = [number[earlier] for earlier in before]
        return found

    @np.errstate(all="ignore")
    def combine(self, children: Answers, noise: Noise) -> Answers:
        from scipy import sparse

        count = len(self._terms)
        channels = children.value.shape[1]
        solved = len(children.value) - len(self._outside)
        values = children.value[:solved].reshape(-1, count, channels).swapaxes(1, 2)
        inverse = np.linalg.inv(
            self._basis([own[k] for own, k in zip(self._nodes, np.array(self._terms).T, strict=True)])
        )
        missing = self._missing()
        fitted = fit(inverse, values, sorted({k for own in missing.values() for k in own[:1]} - {0}))
        basis = self._at_sites[self._site]
        g = fitted.take(self._curve).g(basis[:, None])
        weights = g * (self._at_sites @ inverse)[self._site] / fitted.at_nodes[self._curve]

        terms = fitted.doubts[self._curve] * (g * abs(basis))[:, None]
        doubts = noise.relative * abs(values)[self._curve] + noise.floor_under(weights)[:, None]
        inherited = np.einsum("rn,rcn->rc", abs(weights), doubts)
        own_error = np.zeros((len(self._inside) + len(self._outside), channels))
        self._faults = {}
        for degrees, numbers in missing.items():
            if sum(degrees) == max(degrees):
                sizes = terms[..., numbers[:2]].sum(axis=2)
                share = share_left(sizes, terms[..., numbers[2:]].sum(axis=2), max(degrees))
            else:
                sizes = terms[..., numbers].min(axis=2)
                share = _OF_NEIGHBOURS
            errors = np.nan_to_num(share * sizes, nan=np.inf, posinf=np.inf)
            own_error[self._inside] += errors
            self._faults[degrees] = np.where(sizes < _NOISE * inherited, 0, errors)

        rows = np.append(self._inside.repeat(count), self._outside)
        columns = np.append(self._curve[:, None] * count + np.arange(count), solved + np.arange(len(self._outside)))
        entries = np.append(weights, np.ones(len(self._outside)))
        self.matrices = {0: sparse.csr_array((entries, (rows, columns)), (len(own_error), len(children.value)))}
        value = applied(self.matrices, children.value)
        return Answers(value, own_error, abs(self.matrices[0]) @ children.scale)

    @np.errstate(all="ignore")
    def badness(self, urgency: np.ndarray) -> np.ndarray:
        own = urgency[self._inside]
        return np.array([urgent_share(errors, own).max(initial=0) for errors in self._faults.values()])

    def refine(self, urgency: np.ndarray, worst: float) -> bool:
        is_bad = self.badness(urgency) > min(WORTH_MENDING, worst / 3)
        added = list(itertools.compress(self._faults, is_bad))
        self._terms += added
        if len(self._terms) > _MOST_TERMS * len(self._panels) or np.max(self._terms) >= MOST_NODES:
            raise NotSmooth
        return bool(added)
