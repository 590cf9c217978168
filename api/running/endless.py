"""T=inf: a model put to the quadrature of `runtime.endless`, and the quantity read off its answer."""

import functools
import itertools

import numpy as np

from killedsde.request import Request
from killedsde.runtime.endless.ends import DOUBLINGS
from killedsde.runtime.endless.green import Answer, End, solve
from killedsde.runtime.endless.refusals import unsupported
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.planning.question import Question
from killedsde.symbolic.language.parser import T
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.quantities import QUANTITIES, kind

_COEFFICIENTS = at.B_FORMULA, at.SIGMA, at.DISCOUNT, at.RUNNING, at.PAYOFF
_READING = at.OFFSET, at.READS_VALUE, at.READS_SLOPE, at.READS_BEND
_ROLES = "b", "sigma", "discount", "running"
_MOST_STARTS = 2000  # to one mesh, in which each is an edge that costs some kilobytes
_NO_BARRIER = 1e150  # a barrier this far out stands for none
_FIRST_RING, _RING = 4, 12  # doublings of the distances that are searched in turn: a search sees only so much detail
_NEAREST = 2.0**-70  # to a singular end at 0 that a start on it is moved, as a share of the domain or of 1
_NEAREST_ELSEWHERE = 2.0**-28  # and to one elsewhere, as a share of its place
_APPROACH = np.array([1.0, 16.0, 256.0])  # multiples of that distance, which show whether there is a limit
_BESIDE = np.array([1e-7, 1e-10, -1e-10])  # twice before a suspect place and once past it, as shares of its scale
_ZERO, _POLE = 0.5, 500.0  # from the first of those to the second, σ falls as y^0.1 does, or b grows almost as 1/y


def require(request: Request, facts: Facts) -> None:
    """Refuse what has no endless horizon."""
    if not request.kind.endless:
        others = ", ".join(name for name in QUANTITIES if kind(name).endless)
        raise InputError(f"T=inf is for {others} only, not for {request.quantity}. Give a finite T")
    if request.dates is not None:
        raise InputError("T=inf cannot be combined with barriers that are checked on dates. Give a finite T")
    if request.shifts or request.coupons:
        raise InputError("T=inf cannot be combined with shifts or coupons. Give a finite T")
    if facts.timed:
        roles = " and ".join(role for role, formula in request.problem.formulas.items() if formula.has(T))
        raise InputError(f"T=inf needs a model that is free of time, and t enters {roles}. Give a finite T")


@np.errstate(all="ignore")
def estimate(question: Question, problem: Problem, varied: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The quantity and a bound on its error, by [bank, point]. `varied` names the parameters of the banks."""
    line = _Line(question, problem, varied)
    x0 = question.x0
    reading = question.model.inspect(0.0, x0, *_READING, tangents=True)
    offset = reading[0]
    factors = reading[1:]
    value, error = np.empty((2, question.model.facts.banks, 3, len(x0)))

    b, sigma = question.model.inspect(0.0, x0, at.B_FORMULA, at.SIGMA)
    on_an_end = (sigma == 0) | ~np.isfinite(b)
    for point in np.flatnonzero(on_an_end):
        answer = line.limit(float(x0[point]), np.asarray(factors[..., point].any(axis=1)))
        value[..., point] = answer.value
        error[..., point] = answer.error

    waiting = np.flatnonzero(~on_an_end)
    waiting = waiting[x0[waiting].argsort()]
    while len(waiting):  # a zero of σ may part the starts
        answer = line.solve(x0[waiting[:_MOST_STARTS]])
        served, waiting = np.split(waiting, [answer.value.shape[-1]])
        value[..., served] = answer.value
        error[..., served] = answer.error

    mean = offset + _product(factors, value)
    stderr = _product(abs(factors), error)
    return mean, stderr


def _product(factors: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Σ factors[k]·u⁽ᵏ⁾ by [bank, point], with the product rule in the banks."""
    total: np.ndarray = np.einsum("kp,bkp->bp", factors[:, 0], u)
    total[1:] += np.einsum("kbp,kp->bp", factors[:, 1:], u[0])
    return total


class _Line:
    """A model that is free of time, along x."""

    def __init__(self, question: Question, problem: Problem, varied: tuple[str, ...]) -> None:
        self.model = question.model
        self.formulas = question.formulas
        self.problem = problem
        self.indices = question.varied
        self.varied = varied

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        return self.model.inspect(0.0, x, *_COEFFICIENTS, tangents=True).transpose(1, 0, 2)

    def rounding(self, x: np.ndarray) -> np.ndarray:
        return self.formulas.rounding(_ROLES, x, self.indices)

    def solve(self, x0: np.ndarray) -> Answer:
        """For the first of these rising starts, and for as many more as lie between the same ends."""
        start = float(x0[0])
        lower = self.end("lower", start)
        upper = self.end("upper", start)
        count = x0.searchsorted(upper.place[0], "left" if upper.kind == "none" else "right")
        corners = functools.partial(self.corners, start)
        return solve(self.coefficients, x0[: max(count, 1)], lower, upper, corners, self.rounding)

    def limit(self, start: float, needed: np.ndarray) -> Answer:
        """For a start on a zero of σ or a pole of b, as the limit from the side that paths leave for.

        `needed` says which of u, u' and u'' must have a limit.
        """
        b, lowest, highest = self.model.inspect(0.0, start, at.B_FORMULA, at.LOWER_LEVEL, at.UPPER_LEVEL)[:, 0]
        if b == 0:
            unsupported(f"x0 is on the zero of sigma at x = {start:g}, and no drift leads away from it")
        downwards = b < 0 if np.isfinite(b) else start == highest  # from a pole, paths go up if they can
        room = start - lowest if downwards else highest - start
        nearest = max(_NEAREST * min(room, 1.0), _NEAREST_ELSEWHERE * abs(start))
        distances = nearest * _APPROACH
        if not 0 < distances[-1] < room:
            unsupported(f"x0 is on the zero of sigma at x = {start:g}, and the drift leads out of the domain")
        answers = [self.solve(np.array([start - y if downwards else start + y])) for y in distances]
        near, middle, far = (answer.value[..., 0] for answer in answers)
        error = sum(answer.error[..., 0] for answer in answers)
        # Steps that keep halving add up to less than the last of them.
        last_step = abs(middle - near)
        settles = last_step <= abs(far - middle) / 2 + error
        if not settles[:, needed].all():
            unsupported(f"it, or a derivative, has no limit as x0 nears the end at x = {start:g}")
        return Answer(near, error + last_step)

    def end(self, side: str, start: float) -> End:
        """What paths from this start meet first on one side."""
        out, row = (-1, at.LOWER_LEVEL) if side == "lower" else (1, at.UPPER_LEVEL)
        levels = self.model.inspect(0.0, start, row, tangents=True)[0]
        level = float(levels[0, 0])
        motion = levels[1:, 0]
        if side not in self.problem.levels or out * level >= _NO_BARRIER:
            level = out * np.inf
        place = self._singularity(start, level, out)
        if place is not None or np.isinf(level):
            places = np.zeros(len(levels))
            places[0] = level if place is None else place
            return End("none", places, np.zeros(len(levels)))
        if motion.any() and self._is_singular(level, start, out):
            name = self.varied[np.flatnonzero(motion)[0]]
            raise InputError(f"wrt: {name!r} moves the {side} barrier off a zero of sigma, and has no derivative there")
        rebate = self.model.inspect(0.0, levels, at.REBATE, tangents=True)[0, :, 0]
        return End("wall" if side in self.problem.walls else "barrier", levels[:, 0], rebate)

    def _singularity(self, start: float, level: float, out: int) -> float | None:
        """The nearest zero or pole of σ, or pole of b, short of the level."""
        if start == level:
            return None
        for low, high in sorted(_rings(start, *sorted((start, level))), reverse=out < 0):
            for place in sorted(self.formulas.suspects(low, high).tolist(), reverse=out < 0):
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
            places = self.formulas.motions(_ROLES, np.zeros(1), first, last, self.indices)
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
    unit = abs(start) or 1.0
    furthest = max([max(unit, 1.0) * 2.0**DOUBLINGS, *(abs(end - start) for end in (low, high) if np.isfinite(end))])
    reach = 2.0 ** np.arange(np.log2(unit) + _FIRST_RING, np.log2(furthest) + _RING + 1, _RING)
    edges = np.unique(np.r_[start - reach, start + reach].clip(low, high)).tolist()
    return list(itertools.pairwise(edges))
