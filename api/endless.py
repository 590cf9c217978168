"""T=inf: a model put to the quadrature of `runtime.endless`, and the quantity read off its answer."""

import functools
import itertools

import numpy as np

from killedsde.request import Request
from killedsde.runtime.endless.ends import DOUBLINGS, undecided
from killedsde.runtime.endless.green import End, solve
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.planning.question import Question
from killedsde.symbolic.parser import T
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.quantities import QUANTITIES, kind

_COEFFICIENTS = at.B_FORMULA, at.SIGMA, at.DISCOUNT, at.RUNNING, at.PAYOFF
_READING = at.OFFSET, at.READS_VALUE, at.READS_SLOPE, at.READS_BEND
_ROLES = "b", "sigma", "discount", "running"
_MOST_STARTS = 2000  # to one mesh, in which each is an edge that costs some kilobytes
_RINGS = 2.0 ** np.arange(4, DOUBLINGS + 12, 12)  # distances searched in turn: a search sees only so much detail
_BESIDE = np.array([1e-7, 1e-10, -1e-10])  # twice before a suspect place and once past it, as shares of its scale
_ZERO, _POLE = 0.5, 500.0  # from the first of those to the second, σ falls as y^0.1 does, or b grows almost as 1/y


def require(request: Request, facts: Facts) -> None:
    """Refuse what has no endless horizon."""
    if not request.kind.endless:
        others = ", ".join(name for name in QUANTITIES if kind(name).endless)
        raise InputError(f"T=inf is for {others} only, not for {request.quantity}. Give a finite T")
    if request.dates is not None:
        raise InputError("T=inf cannot be combined with barriers that are checked on dates. Give a finite T")
    if facts.timed:
        roles = " and ".join(role for role, formula in request.problem.formulas.items() if formula.has(T))
        raise InputError(f"T=inf needs a model that is free of time, and t enters {roles}. Give a finite T")


@np.errstate(all="ignore")
def estimate(question: Question, problem: Problem, varied: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The quantity and a bound on its error, by [point, output]. `varied` names the parameters of the banks."""
    line, x0 = _Line(question, problem, varied), question.x0
    value, error = np.empty((2, question.model.facts.banks, 3, len(x0)))
    waiting = x0.argsort()
    while len(waiting):  # a zero of σ may part the starts
        start = float(x0[waiting[0]])
        lower, upper = line.end("lower", start), line.end("upper", start)
        count = x0[waiting].searchsorted(upper.place[0], "left" if upper.kind == "none" else "right")
        own, waiting = np.split(waiting, [np.clip(count, 1, _MOST_STARTS)])
        answer = solve(line.coefficients, x0[own], lower, upper, functools.partial(line.corners, start))
        value[..., own], error[..., own] = answer.value, answer.error
    reading = question.model.inspect(0.0, x0, *_READING, tangents=True)
    mean, stderr = reading[0] + _product(reading[1:], value), _product(abs(reading[1:]), error)
    outputs = slice(bool(varied), None)
    return mean[outputs].T, stderr[outputs].T


def _product(factors: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Σ factors[k]·u⁽ᵏ⁾ by [bank, point], with the product rule in the banks."""
    total: np.ndarray = np.einsum("kp,bkp->bp", factors[:, 0], u)
    total[1:] += np.einsum("kbp,kp->bp", factors[:, 1:], u[0])
    return total


class _Line:
    """A model that is free of time, along x."""

    def __init__(self, question: Question, problem: Problem, varied: tuple[str, ...]) -> None:
        self.model, self.formulas = question.model, question.formulas
        self.problem = problem
        self.indices, self.varied = question.varied, varied

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        return self.model.inspect(0.0, x, *_COEFFICIENTS, tangents=True).transpose(1, 0, 2)

    def end(self, side: str, start: float) -> End:
        """What paths from this start meet first on one side."""
        out, row = (-1, at.LOWER_LEVEL) if side == "lower" else (1, at.UPPER_LEVEL)
        level = self.model.inspect(0.0, start, row, tangents=True)[0]
        place, nothing = self._singularity(start, float(level[0, 0]), out), np.zeros(len(level))
        if place is not None or side not in self.problem.levels:
            return End("none", np.r_[out * np.inf if place is None else place, nothing[1:]], nothing)
        if level[1:].any() and self._is_singular(float(level[0, 0]), start, out):
            name = self.varied[np.flatnonzero(level[1:])[0]]
            raise InputError(f"wrt: {name!r} moves the {side} barrier off a zero of sigma, and has no derivative there")
        rebate = self.model.inspect(0.0, level, at.REBATE, tangents=True)[0, :, 0]
        return End("wall" if side in self.problem.walls else "barrier", level[:, 0], rebate)

    def _singularity(self, start: float, level: float, out: int) -> float | None:
        """The nearest zero or pole of σ, or pole of b, short of the level."""
        if start == level:
            return None
        if self.model.inspect(0.0, start, at.SIGMA)[0, 0] == 0:
            undecided(f"x0 is on the zero of sigma at x = {start:g}")
        for low, high in _rings(start, *sorted((start, level)))[::out]:
            for place in self.formulas.suspects(low, high)[::out].tolist():
                if abs(place - level) > _BESIDE[1] * abs(place) and self._is_singular(place, start, out):
                    return float(place)
        return None

    def _is_singular(self, place: float, start: float, out: int) -> bool:
        x = place - out * _BESIDE * (abs(place) or abs(start))
        b, sigma = abs(self.model.inspect(0.0, x, at.B_FORMULA, at.SIGMA))
        steady = _ZERO < sigma[1] / sigma[0] < 1 / _ZERO and sigma[2] != 0
        return bool(sigma[0] > 0 and (not steady or b[1] > _POLE * b[0]))  # a σ that underflows does not vanish

    def corners(self, start: float, low: float, high: float) -> np.ndarray:
        knots = self.formulas.knots(_ROLES)
        found = [knots[(low <= knots) & (knots <= high)]]
        for ring in _rings(start, low, high):
            # A corner on a start counts too.
            first, last = np.nextafter(ring, [-np.inf, np.inf])[:, None]
            places = self.formulas.places(_ROLES, np.zeros(1), first, last, self.indices)
            for name, moved in zip(self.varied, places.velocity.T != 0, strict=True):
                if moved.any():
                    raise InputError(
                        f"wrt: {name!r} moves the jump or kink at x = {places.x[moved][0]:g}, and with T=inf that "
                        "derivative is not available"
                    )
            marks = self.formulas.landmarks(0.0, 0.0, *ring)
            found += [places.x, marks.x] if marks.complete else [places.x]
        return np.unique(np.concatenate(found))


def _rings(start: float, low: float, high: float) -> list[tuple[float, float]]:
    """An interval, as far as the quadrature looks, in rising pieces that grow with their distance from the start."""
    reach = (abs(start) or 1.0) * _RINGS
    edges = np.unique(np.r_[start - reach, start + reach].clip(low, high)).tolist()
    return list(itertools.pairwise(edges))
