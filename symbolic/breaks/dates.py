"""The times at which formulas break, and the epochs between them."""

import functools
from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.boxes import Boxes, Domain, inside
from killedsde.symbolic.breaks.gaps import NOTHING_SKIPPED, Skipped, gap_widths, lost_shares
from killedsde.symbolic.breaks.roots import LEAST_GAP, NO_ROOTS, Roots, Search, TooManyRoots
from killedsde.symbolic.breaks.switches import is_singular, splines, switches
from killedsde.symbolic.breaks.tape import IN_T, IN_X, Node, Nodes, below, remembered

MOST_DATES = 20_000
_CROWDED = 1e-2  # too many roots accumulate, if half of them lie in this share of the time
_MOST_SKIPPED = 1e-5  # share of the time in one switch's gaps
_MOST_LOST = 1e-4  # share of a formula's integral in the gaps. 1/√|t − ½| loses about 1e-7
_TRUSTED = 1e-4  # share of a formula that may be rounding at the first time, as in (1 − exp(−t))/t
_RETREATS = 10.0 ** np.arange(-25, -7)  # later first times to try, as shares of the first epoch
_STILL = 1e-9  # share of the time that a date moves by, per relative change of a parameter, from rounding alone
_PROBES = np.array([[0.0137], [0.4812], [0.9713]])  # places to look for a pole at, as shares of the domain
_UNBOUNDED = 10.0  # how far they go, relative to a barrier, on a side that has none


class Dates:
    """The roots in [0, end] of the switches that are free of x, and the knots of tables."""

    def __init__(self, domain: Domain, roles: Mapping[str, Nodes], end: float) -> None:
        self.domain = domain
        self.evaluator = domain.evaluator
        self.roles = roles
        self.end = end
        self.roots: dict[Node, Roots] = {}
        self.skipped = NOTHING_SKIPPED  # known once there are epochs
        self.knots = {spline: self._knots(spline) for spline in splines(sum(roles.values(), ()), IN_T)}
        for role, nodes in roles.items():
            for switch in switches(nodes, IN_T):
                if switch not in self.roots and end > 0:
                    self.roots[switch] = self._find(role, switch)

    def _knots(self, spline: Node) -> Roots:
        knots = self.evaluator.table(spline).t.knots
        at = knots[(knots > 0) & (knots * (1 - LEAST_GAP) < self.end) & (len(knots) > 1)]
        return Roots(np.zeros(len(at), int), at, np.outer([1 - LEAST_GAP, 1 + LEAST_GAP], at))

    def _find(self, role: str, switch: Node) -> Roots:
        # Between the roots of its own switches a switch is smooth, and its enclosures are tight.
        inner = [self.roots.get(part, NO_ROOTS) for part in switches((switch,), IN_T)]
        first, last = self._between(inner + [self.knots[spline] for spline in splines((switch,), IN_T)])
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

    @functools.cached_property
    def epochs(self) -> np.ndarray:
        sides = self._between([*self.roots.values(), *self.knots.values()])
        if sides.shape[1] > MOST_DATES + 1:
            roles = [role for role, nodes in self.roles.items() if switches(nodes, IN_T) or splines(nodes, IN_T)]
            self._refuse_crowd("the model (" + ", ".join(roles) + ")", sides[0])
        losses = [NOTHING_SKIPPED]
        for role, nodes in self.roles.items():
            if self.end > 0 and (parts := _singular_parts(nodes)):
                if sides[0, 0] > 0:
                    sides[0, 0] = self._trusted_start(nodes, *sides[:, 0])
                self._require_values(role, nodes, parts, sides)
                if any(len(self.roots.get(switch, NO_ROOTS).at) for switch in switches(nodes, IN_T)):
                    losses.append(self._weigh_poles(role, nodes, sides))
        has_gaps = sides.shape[1] != 1 or sides[0, 0] > 0 or sides[1, 0] < self.end
        if self.end > 0 and has_gaps:
            widths = gap_widths(sides, self.end)
            share = float(widths.sum() / self.end)
            time = self._name(sides.flat[widths.argmax()])
            cause = f"rounding hides the formulas for about {share:.0e} of the time, most of all around t = {time}"
            losses.append(Skipped(share, cause))
        self.skipped = max(losses)
        return np.ascontiguousarray(sides.T)

    def _probes(self, t: np.ndarray) -> np.ndarray:
        """Some places in the domain, as (place, time)."""
        lower, upper = self.domain.ends(t, np.outer([-np.inf, np.inf], np.ones(len(t))))
        anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        reach = _UNBOUNDED * (1 + abs(anchor))
        lower = np.where(lower > -np.inf, lower, anchor - reach)
        upper = np.where(upper < np.inf, upper, anchor + reach)
        return np.asarray(lower + (upper - lower) * _PROBES)

    def _trusted_start(self, nodes: Nodes, first: float, last: float) -> float:
        """The earliest time at which underflow and cancellation spare the formula, if there is one."""
        t = np.append(np.maximum(first, np.append(0, last * _RETREATS)), last / 2)
        probes = self._probes(t[-1:])[:, 0]
        x = np.full(len(t), probes[np.argmax(np.isfinite(sum(self.evaluator.at(nodes, t[-1], probes))))])
        trusted = np.ones(len(t), bool)
        enclosures = self.evaluator.over(nodes, intervals.point(t), intervals.point(x), loose=True)
        for value, enclosure in zip(self.evaluator.at(nodes, t, x), enclosures, strict=True):
            size = intervals.fabs(enclosure)[0]
            trusted &= np.isfinite(value) & (enclosure[1] - enclosure[0] <= _TRUSTED * (size + size[-1]))
        return float(t[trusted[:-1].argmax()])

    def _require_values(self, role: str, nodes: Nodes, parts: Nodes, sides: np.ndarray) -> None:
        """No switch changes sign within an epoch, so one time tells for all of it."""
        t = inside(sides)
        for part in self.evaluator.at(parts, t):
            if np.isfinite(part).all():
                continue
            x = self._probes(t)
            finite = np.broadcast_to(np.isfinite(sum(self.evaluator.at(nodes, t, x))), x.shape).any(axis=0)
            if (failed := ~np.isfinite(part) & ~finite).any():
                first, last = sides[:, failed.argmax()]
                raise InputError(f"{role} has no finite real value from t = {self._name(first)} to t = {last:.6g}")

    def _weigh_poles(self, role: str, nodes: Nodes, sides: np.ndarray) -> Skipped:
        """What the gaps hold of a formula that grows towards them. Refuses it if that is too much."""
        x = self._probes(inside(sides))
        shares = np.max([lost_shares(self.evaluator, node, role, sides, self.end, x) for node in nodes], axis=0)
        if np.isinf(shares).any():
            time = self._name(sides[np.isinf(shares)].min())
            what = "its square" if role == "sigma" else "it"
            raise InputError(f"{role} is infinite at t = {time}, and grows too fast there to integrate {what}")
        share = float(shares.sum())
        time = self._name(sides.flat[shares.argmax()])
        what = "the integral of its square" if role == "sigma" else "its integral"
        cause = f"{role} is infinite at t = {time}, and about {share:.0e} of {what} lies too near that time to be read"
        if share > _MOST_LOST:
            raise InputError(cause)
        return Skipped(share, cause)

    def _name(self, t: float) -> str:
        """The edge of an epoch as the date that it stands for."""
        return f"{t if t > _RETREATS[-1] * self.end else 0:.6g}"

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
