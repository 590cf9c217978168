"""The times at which formulas break, and the epochs between them."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.symbolic import intervals
from killedsde.symbolic.boxes import Boxes, Domain, inside
from killedsde.symbolic.roots import NO_ROOTS, Roots, Search, TooManyRoots
from killedsde.symbolic.switches import is_singular, switches
from killedsde.symbolic.tape import IN_T, IN_X, Node, Nodes, below, remembered

MOST_DATES = 20_000
_CROWDED = 1e-2  # too many roots accumulate, if half of them lie in this share of the time
_MOST_SKIPPED = 1e-5  # share of the time in one switch's gaps: the bias stays below any error bar
_MOST_LOST = 1e-6  # share of a formula's integral in one gap. 1/√|t − ½| loses 1e-7, and 1/t all of it
_TRUSTED = 1e-4  # share of a formula that may be rounding at the first time, as in (1 − exp(−t))/t
_RETREATS = 10.0 ** np.arange(-25, -7)  # later first times to try, as shares of the first epoch
_STILL = 1e-9  # share of the time that a date moves by, per relative change of a parameter, from rounding alone
_PROBES = np.array([[0.0137], [0.4812], [0.9713]])  # places to look for a pole at, as shares of the domain
_UNBOUNDED = 10.0  # how far they go, relative to a barrier, on a side that has none


class Dates:
    """The roots in [0, end] of the switches that are free of x."""

    def __init__(self, domain: Domain, roles: Mapping[str, Nodes], end: float) -> None:
        self.domain, self.evaluator, self.roles, self.end = domain, domain.evaluator, roles, end
        self.roots: dict[Node, Roots] = {}
        for role, nodes in roles.items():
            for switch in switches(nodes, IN_T):
                if switch not in self.roots and end > 0:
                    self.roots[switch] = self._find(role, switch)

    def _find(self, role: str, switch: Node) -> Roots:
        # Between the roots of its own switches a switch is smooth, and its enclosures are tight.
        first, last = self._between([self.roots.get(inner, NO_ROOTS) for inner in switches((switch,), IN_T)])
        try:
            roots = Search(self.evaluator, switch, IN_T).roots(Boxes.of(first, last, 0.0, 0.0), self.end)
        except TooManyRoots as crowd:
            self._refuse_crowd(role, crowd.places)
        roots = roots._replace(row=np.zeros_like(roots.row)).merged()[0]
        if len(roots.at) > MOST_DATES + 2:  # 0 and the end are not dates
            self._refuse_crowd(role, roots.at)
        if (widths := roots.gap[1] - roots.gap[0]).sum() > _MOST_SKIPPED * self.end:
            raise InputError(
                f"rounding decides which branch {role} takes around t = {roots.at[widths.argmax()]:.6g}, where "
                "terms cancel. Write the condition in factors, as in (t - 0.5)^3."
            )
        return roots

    def _refuse_crowd(self, role: str, times: np.ndarray) -> NoReturn:
        early, middle, late = np.quantile(times, [0.25, 0.5, 0.75])
        if late - early < _CROWDED * self.end:
            place = round(middle / self.end, 3) * self.end
            raise InputError(f"the dates of {role} accumulate near t = {place:.3g}: the limit is {MOST_DATES:,} dates")
        raise InputError(f"{role} has more than {MOST_DATES:,} dates by t = {self.end:.6g}, which is the limit")

    def _between(self, found: list[Roots]) -> np.ndarray:
        if not (found := [roots for roots in found if len(roots.at)]):
            return np.array([[0.0], [self.end]])
        left, right = Roots.join(found).merged()[0].gap
        sides = np.array((np.concatenate(([0.0], right)), np.concatenate((left, [self.end])))).clip(0, self.end)
        return sides[:, sides[0] < sides[1]]

    def epochs(self) -> np.ndarray:
        sides = self._between(list(self.roots.values()))
        if sides.shape[1] > MOST_DATES + 1:
            roles = [role for role, nodes in self.roles.items() if switches(nodes, IN_T)]
            self._refuse_crowd("the model (" + ", ".join(roles) + ")", sides[0])
        for role, nodes in self.roles.items():
            if parts := _singular_parts(nodes):
                if sides[0, 0] > 0:
                    sides[0, 0] = self._trusted_start(nodes, *sides[:, 0])
                self._require_values(role, parts, sides)
                if any(len(self.roots.get(switch, NO_ROOTS).at) for switch in switches(nodes, IN_T)):
                    self._require_integrable(role, nodes, sides)
        return np.ascontiguousarray(sides.T)

    def _probes(self, t: np.ndarray) -> np.ndarray:
        """Some places in the domain, as (place, time)."""
        lower, upper = self.domain.ends(t, np.array([[-np.inf], [np.inf]]))
        anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        reach = _UNBOUNDED * (1 + abs(anchor))
        lower, upper = np.where(lower > -np.inf, lower, anchor - reach), np.where(upper < np.inf, upper, anchor + reach)
        return np.broadcast_to(lower + (upper - lower) * _PROBES, (len(_PROBES), len(t)))

    def _trusted_start(self, nodes: Nodes, first: float, last: float) -> float:
        """The earliest time at which underflow and cancellation spare the formula, if there is one."""
        t = np.append(np.maximum(first, np.append(0, last * _RETREATS)), last / 2)
        x = np.full(len(t), self._probes(t[-1:])[1, 0])
        trusted = np.ones(len(t), bool)
        enclosures = self.evaluator.over(nodes, intervals.point(t), intervals.point(x), loose=True)
        for value, enclosure in zip(self.evaluator.at(nodes, t, x), enclosures, strict=True):
            size = intervals.fabs(enclosure)[0]
            trusted &= np.isfinite(value) & (enclosure[1] - enclosure[0] <= _TRUSTED * (size + size[-1]))
        return float(t[trusted[:-1].argmax()])

    def _require_values(self, role: str, parts: Nodes, sides: np.ndarray) -> None:
        """No switch changes sign within an epoch, so one time tells for all of it."""
        for value in self.evaluator.at(parts, inside(sides)):
            if np.isnan(value).any():
                first, last = sides[:, np.isnan(value).argmax()]
                first = round(first / self.end, 12) * self.end
                raise InputError(f"{role} has no real value from t = {first:.6g} to t = {last:.6g}")

    def _require_integrable(self, role: str, nodes: Nodes, sides: np.ndarray) -> None:
        skipped = np.array((sides[0] - np.append(0, sides[1, :-1]), np.append(sides[0, 1:], self.end) - sides[1]))
        t = np.array((*sides, inside(sides)))
        for value in self.evaluator.at(nodes, t[:, None], self._probes(t[2])):
            size = np.broadcast_to(abs(value) ** (2 if role == "sigma" else 1), (3, len(_PROBES), t.shape[1]))
            usual = np.where(np.isfinite(size[2]), size[2], 0.0) @ (sides[1] - sides[0])
            bound = _MOST_LOST * np.maximum(usual[:, None], size[2] * self.end)
            lost = size[:2] * skipped[:, None]
            pole = (~(lost <= bound) & np.isfinite(size[2]) & (skipped[:, None] > 0) & (bound > 0)).any(axis=1)
            if pole.any():
                place = round(sides[pole].min() / self.end, 9) * self.end
                what = "its square" if role == "sigma" else "it"
                raise InputError(f"{role} is infinite at t = {place:.6g}, and grows too fast there to integrate {what}")

    def mover(self, wrt: Sequence[int]) -> int | None:
        """The first of these parameters that shifts a date."""
        tape = self.evaluator.tape
        for index in wrt:
            scale = abs(self.evaluator.parameters[index]) or 1.0
            for switch, roots in self.roots.items():
                t = roots.gap[:, (roots.gap[0] > 0) & (roots.gap[0] < self.end)]
                push, slope = self.evaluator.at((switch.slope(tape.parameter(index)), switch.slope(tape.t)), t)
                if t.size and np.any(abs(push) * scale > _STILL * self.end * abs(slope)):
                    return index
        return None


@remembered
def _singular_parts(nodes: Nodes) -> Nodes:
    """The largest parts that are free of x, of those that may fail to be finite."""
    parts = [*nodes, *(part for node in below(nodes) if node.varies & IN_X for part in node.arguments)]
    return tuple(part for part in dict.fromkeys(parts) if not part.varies & IN_X and is_singular((part,)))
