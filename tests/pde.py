"""An independent answer: the backward equation by spectral elements, sharing no code with killedsde.

In x the solution is a C¹ piecewise polynomial that meets the equation at Gauss points, on a mesh that moves with the
barriers. In t it takes Radau IIA steps, and starts anew at each break. Densities are values whose payoff is a point
mass or a dipole. All is refined together until two resolutions agree.
"""

import ast
import functools
import itertools
import re
import warnings

import numpy as np
import sympy as sp
from numpy.polynomial import legendre
from scipy import special
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.linalg import lapack
from scipy.optimize import brentq

t, x = sp.symbols("t x", real=True)

SIDES = "lower", "upper"
LEVELS = 7  # of resolution; the last takes some seconds
STAGES = 5  # of a step, which is then of order 9
STEPS = 8  # between breaks, at level 0: the fewest that damp a jump in the data to 1e-9
BULK = 2.0  # the widest element at level 0, in standard deviations of the noise over the horizon
PECLET = 12.0  # the most that ∫2|b|/σ² dx or ∫√(2|c|)/σ dx may be over an element at level 0
SHRINK = 0.72  # of elements and steps, from one level to the next
NUDGE = 1e-12  # of the horizon: how far inside a stretch formulas are read, to be on the right side of its breaks
BUMP = 4e-3  # of a parameter: differences of order 6 then lose about as much to truncation as to rounding
MOST_DECAY = 150  # a corridor adds a step for each factor e by which it thins the paths, up to this many
MOST_PIECES = 1500  # no bisection goes on past this many


def symbolic(text):
    return sp.sympify(str(text).replace("^", "**"), locals={"t": t, "x": x, "abs": sp.Abs})


# Formulas

ROUGH = {
    "abs": np.abs,
    "sign": np.sign,
    "max": lambda *terms: functools.reduce(np.maximum, terms),
    "min": lambda *terms: functools.reduce(np.minimum, terms),
    "heaviside": lambda u, at_zero=0.5: np.heaviside(u, at_zero),
}
FUNCTIONS = ROUGH | {"ln": np.log, "erf": special.erf, "erfc": special.erfc}
OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
OPERATORS |= {ast.USub: np.negative, ast.UAdd: np.positive}
OPERATORS |= {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}


def evaluate(node, names):
    match node:
        case ast.Constant(value):
            return float(value)
        case ast.Name(name):
            return names[name](names["t"], names["x"]) if callable(names[name]) else names[name]
        case ast.UnaryOp(op, operand):
            return OPERATORS[type(op)](evaluate(operand, names))
        case ast.BinOp(left, op, right):
            return OPERATORS[type(op)](evaluate(left, names), evaluate(right, names))
        case ast.Compare(left, ops, others):
            pairs = itertools.pairwise(evaluate(term, names) for term in (left, *others))
            truths = (OPERATORS[type(op)](*pair) for op, pair in zip(ops, pairs, strict=True))
            return functools.reduce(np.multiply, truths, 1.0)
        case ast.Call(ast.Name(name), arguments):
            function = FUNCTIONS.get(name.lower()) or getattr(np, name.lower())
            return function(*(evaluate(argument, names) for argument in arguments))
    raise ValueError(f"cannot read {ast.unparse(node)}")


def table(spec):
    """A function of (t, x), from the keywords of a table."""
    times, states, between = spec.get("t"), spec.get("x"), spec.get("between", "linear")
    values = np.reshape(spec["values"], (1 if times is None else len(times), -1))

    def weights(knots, at, kind):
        if knots is None or len(knots) == 1:
            return np.ones((*np.shape(at), 1))
        unit, at = np.eye(len(knots)), np.clip(at, knots[0], knots[-1])
        if kind == "step":
            return unit[np.searchsorted(knots, at, "right") - 1]
        if kind == "linear":
            return make_interp_spline(knots, unit, 1)(at)
        return CubicSpline(knots, unit, bc_type="clamped")(at)

    return lambda time, state: np.sum(weights(times, time, between) @ values * weights(states, state, "cubic"), axis=-1)


class Formula:
    """A function of (t, x). It is `timed` if it holds t, and `rough` if it may kink or jump in x."""

    def __init__(self, text, params):
        text = re.sub(r"\blambda\b", "lambda_", str(text).strip().replace("^", "**"))
        self.tree = ast.parse(text, mode="eval").body
        self.names = {"pi": np.pi} | {
            "lambda_" if name == "lambda" else name: table(value) if isinstance(value, dict) else float(value)
            for name, value in params.items()
        }
        tables = [params[name] for name in self.used(self.tree) if isinstance(params.get(name), dict)]
        self.timed = "t" in self.used(self.tree) or any(spec.get("t") is not None for spec in tables)
        self.rough = bool(tables) or any(
            isinstance(node, ast.Compare) or (isinstance(node, ast.Call) and node.func.id.lower() in ROUGH)
            for node in ast.walk(self.tree)
            if "x" in self.used(node)
        )

    @staticmethod
    def used(tree):
        return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}

    def __call__(self, time, state=0.0):
        return evaluate(self.tree, self.names | {"t": time, "x": state}) + np.zeros(np.broadcast(time, state).shape)


# Polynomials on [0, 1]


@functools.cache
def gauss(count):
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def lagrange(count):
    """The Legendre series of the polynomials that are 1 at one Gauss point and 0 at the others, as columns."""
    return np.linalg.inv(legendre.legvander(2 * gauss(count)[0] - 1, count - 1))


@functools.cache
def shapes(count):
    """The same for an element's unknowns: value and slope on the left, bubbles, value and slope on the right."""
    ends = np.stack([series(np.eye(4), np.array([0.0, 1.0]), order) for order in (0, 1)], axis=1).reshape(4, 4)
    cubics = np.pad(np.linalg.inv(ends), ((0, count - 2), (0, 0)))
    bubbles = legendre.legint(np.eye(count)[:, 2:], 2, lbnd=-1)
    return np.hstack([cubics[:, :2], bubbles, cubics[:, 2:]])


def series(columns, at, order=0):
    columns = legendre.legder(columns, order, scl=2)
    return legendre.legvander(2 * at - 1, len(columns) - 1) @ columns


@functools.cache
def collocation(count):
    return np.array([series(shapes(count), gauss(count)[0], order) for order in range(3)])


@functools.cache
def radau():
    """0 and the stages' times, and the matrix that differentiates at the stages what is known at all of these."""
    nodes = np.r_[0, (legendre.legroots([0] * (STAGES - 1) + [-1, 1]) + 1) / 2]
    unit = np.eye(STAGES + 1)
    return nodes, series(unit, nodes[1:], 1) @ np.linalg.inv(series(unit, nodes))


def locate(edges, at):
    """The element of each point, the point's place in it, and the element's width."""
    element = np.clip(np.searchsorted(edges, at, "right") - 1, 0, len(edges) - 2)
    width = np.maximum(np.diff(edges)[element], 1e-100)
    return element, np.clip((at - edges[element]) / width, 0, 1), width


def spread(edges, count):
    """Gauss points and weights, a row to an element."""
    nodes, weights = gauss(count)
    return edges[:-1, None] + np.diff(edges)[:, None] * nodes, np.diff(edges)[:, None] * weights


def deposit(edges, count, at, masses, order=0):
    """Values at the Gauss points that integrate polynomials as these point masses do, or dipoles for order 1."""
    element, place, width = locate(edges, at)
    shares = series(lagrange(count), place, order) / gauss(count)[1] / width[:, None] ** (order + 1)
    values = np.zeros((len(edges) - 1, count, masses.shape[1]))
    np.add.at(values, element, shares[:, :, None] * masses[:, None, :])
    return values.reshape(-1, masses.shape[1])


def merge(edges, cuts):
    return np.union1d(edges, np.clip(cuts, edges[0], edges[-1]))


def project(function, cuts, edges, count):
    """The state that stands for a function which is smooth between `cuts`: the lower end, Gauss points, the upper."""
    at, weights = (part.ravel() for part in spread(merge(edges, cuts), count + 1))
    ends = function(edges[[0, -1]])
    return np.vstack([ends[0], deposit(edges, count, at, weights[:, None] * function(at)), ends[1]])


def read(edges, unknowns, at, order=0):
    """A derivative of the solution, with a row to a point and a column to a payoff."""
    count = (len(unknowns) - 2) // (len(edges) - 1)
    element, place, width = locate(edges, at)
    weights = series(shapes(count), place, order) / width[:, None] ** order
    weights[:, [1, -1]] *= width[:, None]
    return np.einsum("pd,pdk->pk", weights, unknowns[element[:, None] * count + np.arange(count + 2)])


def bisect(edges, too_wide):
    while len(edges) < MOST_PIECES and (split := too_wide(edges)).any():
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[split] / 2)
    return edges


def roughness(samples):
    """The last two Legendre coefficients of samples at Gauss points, which run along the last axis."""
    return abs(samples @ lagrange(samples.shape[-1])[-2:].T).sum(axis=-1)


# The equation


class Problem:
    """u_t + ½σ²u'' + bu' − cu + g = 0 up to T, at one resolution."""

    def __init__(self, model, terms, T, level, breaks, corners, far):
        params = model.get("params") or {}
        self.b, self.sigma = Formula(model["b"], params), Formula(model["sigma"], params)
        self.c, self.g, self.f, self.rebate = (
            Formula(terms.get(key, 0), params) for key in ("discount", "running", "f", "rebate")
        )
        given = {k: Formula(model[side], params) for k, side in enumerate(SIDES) if model.get(side) is not None}
        self.walls = [k for k in given if model.get("reflect") in (SIDES[k], "both")]
        self.barriers = {k: given[k] for k in given if k not in self.walls}
        dates = model.get("dates") if isinstance(model.get("dates"), dict) else dict.fromkeys(SIDES, model.get("dates"))
        self.dates = {k: np.array(dates[SIDES[k]], float) for k in self.barriers if dates.get(SIDES[k]) is not None}
        self.killing = [k for k in self.barriers if k not in self.dates]
        self.shifts, self.coupons = (
            {time: Formula(text, params) for time, text in dict(events or {}).items()}
            for events in (model.get("shifts"), terms.get("coupons"))
        )
        self.open = [k for k in (0, 1) if k not in self.walls + self.killing]
        if any(far[k] is None for k in self.open):
            raise ValueError("`far` must say where to end each side on which paths can go on")
        self.ends = [Formula(far[k], params) if k in self.open else given[k] for k in (0, 1)]
        self.frozen = not any(formula.timed for formula in (self.b, self.sigma, self.c, *self.ends))

        tables = [spec for spec in params.values() if isinstance(spec, dict)]
        breaks, corners = (
            [float(Formula(text, params)(0.0)) for text in told]
            + [knot for spec in tables if spec.get(axis) is not None for knot in spec[axis]]
            for told, axis in ((breaks, "t"), (corners, "x"))
        )
        self.corners = np.unique(corners)
        self.pins = self.corners if any(term.rough for term in (self.b, self.sigma, self.c, self.g)) else np.array([])
        self.level, self.count, self.fine = level, 10 + 2 * min(level, 3), SHRINK**level
        self.T, self.nudge = T, NUDGE * T if np.isfinite(T) else 0.0
        self.times, self.closed = ([0.0, T], False) if np.isinf(T) else self.timetable(breaks)

    def timetable(self, breaks):
        """The times between which all is smooth, and whether they stop short of T because the barriers meet."""
        told = [*breaks, *itertools.chain(*self.dates.values()), *self.shifts, *self.coupons]
        times = [0.0, self.T]

        def add(time):
            if 0 < time < times[-1] and min(abs(time - other) for other in times) > 100 * self.nudge:
                times.insert(np.searchsorted(times, time), time)

        def changes(test):
            probes = np.union1d(np.linspace(0, times[-1], 1001), np.convolve(times, [0.5, 0.5], "valid"))
            for k in np.flatnonzero(np.diff(test(probes))):
                yield brentq(lambda time: test(time) - 0.5, probes[k], probes[k + 1], xtol=1e-300, maxiter=2000)

        for time in told:
            add(time)
        meeting = next(changes(lambda time: self.ends[0](time) >= self.ends[1](time)), None)
        if meeting is not None:
            times = [time for time in times if time < meeting - 100 * self.nudge] + [meeting]
        for end, pin in itertools.product(self.ends, self.pins):
            for time in list(changes(lambda time, end=end, pin=pin: end(time) > pin)):
                add(time)
        return times, meeting is not None

    def checked(self, time):
        """The barriers that are checked at this time, by side."""
        due = [k for k in self.barriers if k in self.killing or np.any(abs(self.dates[k] - time) <= 100 * self.nudge)]
        return {k: float(self.barriers[k](time)) for k in due}

    def event(self, events, time):
        return next((formula for date, formula in events.items() if abs(date - time) <= 100 * self.nudge), None)

    def preimages(self, time, places):
        """The x that the shift at this time sends to these places."""
        shift = self.event(self.shifts, time)
        if shift is None:
            return list(places)
        grid = merge(np.linspace(*(float(end(time - self.nudge)) for end in self.ends), 2001), self.corners)
        sides = shift(time, grid) > np.reshape(places, (-1, 1))
        which, k = np.nonzero(np.diff(sides))
        low, high = grid[k], grid[k + 1]
        for _ in range(60):
            middle = (low + high) / 2
            is_low = (shift(time, middle) > np.ravel(places)[which]) == sides[which, k]
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return list(high)

    def before(self, time, later, cuts, edges, watched):
        """The state just before a date, from the function just after it, which is smooth between `cuts`."""
        shift, coupon = self.event(self.shifts, time), self.event(self.coupons, time)
        dated = {k: place for k, place in self.checked(time).items() if k in self.dates}
        alive = self.knock(later, time, watched)
        top = float(self.ends[1](time + self.nudge))

        def paid(at):
            values = alive(np.minimum(shift(time, at), top if 1 in self.open else np.inf) if shift else at)
            return values + (coupon(time, at)[:, None] if coupon else 0)

        cuts = [*self.preimages(time, [*cuts, *watched.values()]), *dated.values(), *self.corners]
        return project(self.knock(paid, time, dated), cuts, edges, self.count)

    def knock(self, function, time, barriers):
        """The function, but for the rebate beyond the barriers."""

        def knocked(at):
            values = function(at)
            for k, place in barriers.items():
                values = np.where((at >= place if k else at <= place)[:, None], self.rebate(time, place), values)
            return values

        return knocked

    @functools.cached_property
    def marks(self):
        """Where the solution has a layer at some time, other than at the mesh's own ends."""
        marks = list(self.corners)
        for time in self.times[1:] if np.isfinite(self.T) else []:
            marks += self.checked(time).values() if self.dates else []
            if self.event(self.shifts, time):
                marks += self.preimages(time, [*self.corners, *self.checked(time).values()])
            for end in self.ends:
                before, after = end(np.array([time - self.nudge, min(time + self.nudge, self.T)]))
                marks += [before, after] if abs(after - before) > 1e-8 * (abs(before) + abs(after)) else []
        return np.unique(marks)

    def solve(self, terminal):
        """The last edges and unknowns, from `terminal(edges)`, the state at the end."""
        stretch = None
        for start, stop in reversed(list(itertools.pairwise(self.times))):
            if stretch is None or not self.frozen:
                stretch = Stretch(self, start, stop)
            state = terminal(stretch.edges(stop))
            unknowns, edges = stretch.march(state, start, stop), stretch.edges(start)
            later, watched = functools.partial(read, edges, unknowns), {k: edges[-k] for k in self.killing}
            terminal = functools.partial(self.before, start, later, edges, watched=watched)
        return edges, unknowns

    def payoff(self, function, edges):
        time = self.times[-1]
        watched = {k: edges[-k] if self.closed else self.checked(time)[k] for k in self.killing}
        paid = self.rebate if self.closed else function
        return self.before(time, lambda at: paid(time, at)[:, None], self.corners, edges, watched)

    def masses(self, at, masses, order, edges):
        """The state for point masses or dipoles. Those beyond a barrier are lost."""
        barriers = self.checked(self.T)
        low, high = (barriers.get(k, float(self.ends[k](self.T))) for k in (0, 1))
        alive = (low <= at) & (at <= high) & (not self.closed)
        return np.pad(deposit(edges, self.count, at, masses * alive[:, None], order), ((1, 1), (0, 0)))

    def slope(self, edges):
        """The state for f', with a point mass at each jump of f."""
        cuts = merge(edges, [*self.corners, *self.checked(self.T).values()])
        at, weights = spread(cuts, self.count)
        values, (nodes, unit), basis = self.f(self.T, at), gauss(self.count), lagrange(self.count)
        left, right = series(basis, np.array([0.0, 1.0])) @ values.T
        masses = np.r_[(values @ series(basis, nodes, 1).T * unit).ravel(), left[1:] - right[:-1]]
        state = self.masses(np.r_[at.ravel(), cuts[1:-1]], masses[:, None], 0, edges)
        state[0], state[-1] = series(basis, np.array([0.0, 1.0]))[:, None] @ np.stack(
            [state[1 : 1 + self.count], state[-1 - self.count : -1]]
        )
        return state


class Stretch:
    """The mesh and the steps between two breaks. An edge keeps its share of the way between ends and pins."""

    def __init__(self, problem, start, stop):
        self.problem = problem
        start, stop = (0.0, 0.0) if problem.frozen else (start + problem.nudge, stop - problem.nudge)
        self.within = start, stop
        low, high = (end((start + stop) / 2) for end in problem.ends)
        self.pins = problem.pins[(low < problem.pins) & (problem.pins < high)]
        self.shares = bisect(np.arange(2 * len(self.pins) + 3) / 2, self.too_wide)
        self.factored = None, None

        times = start + (stop - start) * gauss(16)[0]
        edges, widths = self.geometry(times, self.shares)
        middles = edges[:, :-1] + widths / 2
        sigma, b, c = (term(times[:, None], middles) for term in (problem.sigma, problem.b, problem.c))
        self.frozen = not np.ptp([sigma, b, c, middles], axis=1).any()  # then one matrix serves equal steps
        corridor = len(problem.killing) == 2 and not problem.closed
        self.decay = corridor * np.mean(np.pi**2 / 2 / (widths / abs(sigma)).sum(axis=1) ** 2)

    def geometry(self, times, shares):
        """Edges and widths, with a row to a time."""
        times = np.clip(times, *self.within)
        low, high = (end(times) for end in self.problem.ends)
        anchors = np.column_stack([low, np.tile(self.pins, (len(times), 1)), high])
        gaps = np.maximum(np.diff(anchors), 1e-30)
        index = shares[:-1].astype(int)
        edges = np.column_stack([anchors[:, index] + gaps[:, index] * (shares[:-1] - index), high])
        return edges, gaps[:, index] * np.diff(shares)

    def edges(self, time):
        return np.maximum.accumulate(self.geometry(np.array([time]), self.shares)[0][0])

    def too_wide(self, shares):
        p = self.problem
        times = np.unique(np.linspace(*self.within, 5))
        edges, widths = self.geometry(times, shares)
        nodes, weights = gauss(p.count)
        at, times = edges[:, :-1, None] + widths[..., None] * nodes, times[:, None, None]
        sigma, b, c = abs(p.sigma(times, at)), p.b(times, at), p.c(times, at)
        length = widths * (1 / sigma @ weights)  # in units of the noise
        stiffness = widths * ((2 * abs(b) / sigma**2 + np.sqrt(2 * abs(c)) / sigma) @ weights)

        # Elements grow in proportion to their distance from a layer, whose width the shortest stretch sets.
        way = np.pad(np.cumsum(length, axis=1), ((0, 0), (1, 0)))
        distance = np.full(length.shape, np.inf)
        for row, (places, along) in enumerate(zip(edges, way, strict=True)):
            marks = np.r_[np.interp(p.marks, places, along), [along[-k] for k in (0, 1) if k not in p.open]]
            gaps = np.maximum(along[:-1, None] - marks, marks - along[1:, None])
            distance[row] = np.maximum(gaps.min(axis=1, initial=np.inf), 0)
        layer = np.sqrt(np.diff(p.times).min())
        split = length > p.fine * np.minimum(BULK * np.sqrt(p.times[-1]), layer + 2 * distance)
        split |= stiffness > p.fine * PECLET

        part = widths / widths.sum(axis=1, keepdims=True)
        final = [] if np.isinf(p.T) or p.f.rough else [p.f(p.T, at)]
        for samples in (sigma**2, b, c, p.g(times, at), *final):
            size = abs(samples).max(axis=2) + 1e-3 * abs(samples).mean(axis=(1, 2))[:, None]
            split |= roughness(samples) * part > 1e-7 * p.fine**4 * size
        split &= part > 2.0 ** -(16 + 2 * p.level)
        for k in p.killing:  # on a zero of σ the solution is a fractional power
            on_zero = abs(p.sigma(times[:, 0, 0], edges[:, -k])) < 1e-6 * sigma[:, -k].max(axis=1)
            split[:, -k] |= on_zero & (part[:, -k] > 2.0 ** -min(20 + 6 * p.level, 90 if edges[0, -k] == 0 else 42))
        return split.any(axis=0)

    def steps(self, start, stop):
        p = self.problem
        count = STEPS * (1 + 2 * self.frozen * (stop - start) / p.times[-1])
        count = round((count + min(self.decay * (stop - start), MOST_DECAY)) / p.fine)
        times = np.linspace(start, stop, count + 1)
        if not self.frozen:  # boundary layers in t, from data that do not fit the equation
            graded = (stop - start) / count * 3.0 ** -np.arange(1, 2 + p.level)
            times = np.union1d(times, np.r_[stop - graded, start + graded[:1]])
        terms = [term for term in (p.b, p.sigma, p.c, p.g, p.rebate, *p.ends) if term.timed]

        def too_long(times):
            at = spread(times, STAGES + 3)[0]
            edges = self.geometry(at.ravel(), self.shares)[0]
            places = edges[:, np.linspace(0, edges.shape[1] - 1, 7).astype(int)].T.reshape(-1, *at.shape)
            split = np.zeros(len(at), bool)
            for term in terms:
                samples = term(at, places[[0, -1]] if term is p.rebate else places)
                size = np.maximum(abs(samples).max(axis=(1, 2)), 1e-3 * abs(samples).max())[:, None]
                split |= (roughness(samples) * np.diff(times) > 1e-7 * p.fine**6 * size * p.times[-1]).any(axis=0)
            return split & (np.diff(times) > 1e3 * p.nudge)

        return bisect(times, too_long) if terms else times

    def march(self, state, start, stop):
        """The unknowns at `start`, from the state at `stop`."""
        p, (nodes, derivative) = self.problem, radau()
        if stop == np.inf:
            return self.step(0 * state, 0 * nodes, 0 * derivative)[1]
        for later, earlier in itertools.pairwise(self.steps(start, stop)[::-1]):
            times = np.clip(later + (earlier - later) * nodes, start + p.nudge, stop - p.nudge)
            state, unknowns = self.step(state, times, derivative / (later - earlier))
        return unknowns

    def step(self, state, times, derivative):
        p, (known, rate) = self.problem, self.factored
        if not (self.frozen and known and abs(rate - derivative[0, 0]) <= 1e-11 * abs(rate)):
            known = self.factor(times, derivative)
            self.factored = known, derivative[0, 0]
        factors, pivots, band, scale, at, last = known
        right = p.g(times[1:], at)[..., None] - derivative[:, :1] * state[:, None]
        for k in p.walls + p.killing:
            right[-k] = p.rebate(times[1:], at[-k])[:, None] * (k in p.killing)
        right = (right * scale[..., None]).reshape(-1, state.shape[1])
        unknowns = lapack.dgbtrs(factors, band, band, right, pivots)[0][STAGES - 1 :: STAGES]
        local = unknowns[p.count * np.arange(len(last))[:, None] + np.arange(p.count + 2)]
        return np.vstack([unknowns[0], (last @ local).reshape(-1, state.shape[1]), unknowns[-2]]), unknowns

    def factor(self, times, derivative):
        """The stages' equations, as one band matrix whose rows and columns run over the stages fastest."""
        p, count, stages = self.problem, self.problem.count, np.arange(STAGES)
        edges, widths = self.geometry(times, self.shares)
        inner = edges[:, :-1, None] + widths[..., None] * gauss(count)[0]
        at = np.column_stack([edges[:, 0], inner.reshape(len(times), -1), edges[:, -1]]).T
        speed = (at[:, 1:] - at[:, :1]) @ derivative[:, 1:].T
        at, times, widths = at[:, 1:], times[1:], widths[1:].T[:, None, :, None]
        terms = -p.c(times, at), p.b(times, at) + speed, p.sigma(times, at) ** 2 / 2

        # The axes are element, point, stage and unknown, and then the unknown's stage.
        units = np.where(np.isin(np.arange(count + 2), (1, count + 1)), widths, 1.0)
        bases = [basis[:, None] * (units / widths**order) for order, basis in enumerate(collocation(count))]
        blocks = derivative[:, None, 1:] * bases[0].transpose(0, 1, 3, 2)[:, :, None]
        generator = sum(term[1:-1].reshape(-1, count, STAGES, 1) * v for term, v in zip(terms, bases, strict=True))
        for stage in stages:
            blocks[:, :, stage, :, stage] -= generator[:, :, stage]
        scale = np.ones(at.shape)
        scale[1:-1] = 1 / (abs(generator).max(axis=3) + abs(derivative[0, 1])).reshape(-1, STAGES)
        blocks *= scale[1:-1].reshape(-1, count, STAGES, 1, 1)

        band, size = (count + 1) * STAGES - 1, at.size
        stored = np.zeros((size, 3 * band + 1))
        strides = stored.itemsize * np.array([1, 3 * band])
        matrix = np.lib.stride_tricks.as_strided(stored.ravel()[2 * band :], (size, size), strides)
        rows = count * STAGES
        for element, block in enumerate(blocks.reshape(len(blocks), rows, -1)):
            first = element * rows
            matrix[first + STAGES : first + STAGES + rows, first : first + rows + 2 * STAGES] = block
        for k in (0, 1):
            row, value = stages + k * (size - STAGES), stages + k * (size - 2 * STAGES)
            if k in p.open:  # the equation without its noise, nor any drift that leads out
                matrix[row[:, None], value] = derivative[:, 1:] - np.diag(terms[0][-k])
                matrix[row, value + STAGES] = -(np.minimum if k else np.maximum)(terms[1][-k], 0)
            else:
                matrix[row, value + STAGES * (k in p.walls)] = 1
        factors, pivots, _ = lapack.dgbtrf(stored.T, band, band, overwrite_ab=True)
        return factors, pivots, band, scale, at, bases[0][:, :, -1]


# Quantities


def at_level(model, compile, x0, T, z, level, **where):
    """The quantity at arrays x0 and z, for one T and one value of each parameter."""
    quantity = compile["quantity"]
    if compile.get("knock", "out") == "in":
        free = {key: value for key, value in model.items() if key not in (*SIDES, "dates")}
        free |= {side: model[side] for side in SIDES if model.get("reflect") in (side, "both")}
        whole = compile | {"knock": "out", "rebate": 0}
        missed = whole | {"f": f"({compile.get('f', 0)}) - ({compile.get('rebate', 0)})"}
        return at_level(free, whole, x0, T, z, level, **where) - at_level(model, missed, x0, T, z, level, **where)

    terms = {"survival": {"f": 1}, "mean_time": {"running": 1}}.get(quantity, {})
    if quantity in ("value", "delta", "gamma", "theta", "mean_slope"):
        keys = ("f",) if quantity == "mean_slope" else ("f", "rebate", "running")
        terms = {key: compile.get(key) or 0 for key in keys} | {"discount": model.get("discount", 0)}
        terms["coupons"] = compile.get("coupons")
    p = Problem(model, terms, T, level, **where)

    column, terminal = 0, functools.partial(p.payoff, p.f)
    if quantity == "mean_slope":
        terminal = p.slope
    elif quantity.startswith("density"):
        places, column = np.unique(z, return_inverse=True)
        terminal = functools.partial(p.masses, places, np.eye(len(places)), int(quantity == "density_dz"))
    elif quantity == "hitting_density":
        if any(compile.get("side") in (None, "both", SIDES[k]) for k in p.dates):
            raise ValueError("a barrier that is checked on dates has no hitting density")
        sides = [k for k in p.killing if compile.get("side") in (None, "both", SIDES[k])]
        places = np.array([p.ends[k](T) for k in sides])
        terminal = functools.partial(p.masses, places, (p.sigma(T, places) ** 2 * (0.5 - np.array(sides)))[:, None], 1)
    edges, unknowns = p.solve(terminal)

    now = min(p.nudge, p.times[1] / 2)
    u = [read(edges, unknowns, x0, order)[np.arange(len(x0)), column] for order in range(3)]
    theta = p.c(now, x0) * u[0] - p.b(now, x0) * u[1] - p.sigma(now, x0) ** 2 / 2 * u[2] - p.g(now, x0)
    values = {"delta": u[1], "density_dx": u[1], "gamma": u[2], "theta": theta}.get(quantity, u[0])
    for k, place in p.checked(0.0).items():
        paid = p.rebate(0.0, place) * (quantity == "value")
        values = np.where(x0 > place if k else x0 < place, paid, values)
    return values


def differenced(function, model, name, x0):
    """The derivative of `function(model)` in a parameter, and an estimate of the differences' own error."""
    centre = model["params"][name]

    def moved(shift):
        return model | {"params": model["params"] | {name: centre + shift}}

    def beyond(shift):
        places = [Formula(model[side], moved(shift)["params"])(0.0) for side in SIDES if model.get(side) is not None]
        return [(x0 > place).tolist() for place in places]

    step = BUMP * (abs(centre) if abs(centre) > 1e-4 else 1.0)
    for _ in range(12):  # no barrier may pass over x0
        step /= 1 + (beyond(-3 * step) != beyond(3 * step))
    for _ in range(4):
        slopes = np.array(
            [(function(moved(k * step)) - function(moved(-k * step))) / (2 * k * step) for k in (1, 2, 3)]
        )
        second, fourth, sixth = np.array([[1, 0, 0], [4 / 3, -1 / 3, 0], [1.5, -0.6, 0.1]]) @ slopes
        last, first = abs(sixth - fourth), abs(fourth - second)
        error = last * np.minimum(1, 3 * last / (first + 1e-300))
        if error.max() <= 2e-9 * abs(sixth).max() or first.max() <= 1e-5 * abs(sixth).max():
            break
        step /= 3
    return sixth, error


def refine(model, compile, x0, T, z, name, rtol, atol, levels, **where):
    """The quantity, or its derivative in `name`, and its change from the resolution before."""
    before = np.inf
    for level in range(levels):
        function = functools.partial(at_level, compile=compile, x0=x0, T=T, z=z, level=level, **where)
        value, error = (function(model), 0.0) if name is None else differenced(function, model, name, x0)
        change, before = abs(value - before), value
        if np.all(change <= rtol * abs(value) + atol):
            break
    return value, change + error


def estimate(model, compile, run, *, breaks=(), corners=(), far=(None, None), rtol=1e-8, atol=1e-300, levels=LEVELS):
    """The answer to `Diffusion(**model).compile(**compile).run(**run)`, and an estimate of its error.

    `breaks` are the times, and `corners` the x, at which any formula kinks or jumps; each is a number or a formula in
    the parameters. Dates and the knots of tables, which are dictionaries of their keywords, need no mention. `far`
    ends each side that has no barrier, or one that is checked on dates or knocks in: it is a zero of σ, or a place
    that paths do not reach. The error does not count a `far` that is too near.
    """
    params = (model.get("params") or {}) | (run.get("params") or {})
    numbers = {name: value for name, value in params.items() if not isinstance(value, dict)}
    inputs = run["x0"], run.get("z", 0), run["T"], *numbers.values()
    x0, z, *shared = np.broadcast_arrays(*(np.asarray(value, float) for value in inputs))
    settings, group = np.unique(np.reshape(shared, (len(shared), -1)).T, axis=0, return_inverse=True)
    wrt = compile.get("wrt")
    names = [wrt] if wrt is None or isinstance(wrt, str) else wrt
    results = np.empty((2, x0.size, len(names)))
    for (k, (T, *values)), (column, name) in itertools.product(enumerate(settings), enumerate(names)):
        mine, one = group == k, model | {"params": params | dict(zip(numbers, values, strict=True))}
        point = x0.ravel()[mine], T, z.ravel()[mine]
        where = {"breaks": breaks, "corners": corners, "far": far}
        results[:, mine, column] = refine(one, compile, *point, name, rtol, atol, levels, **where)
    return tuple(results.reshape(2, *x0.shape, *([len(names)] if names is wrt else [])))


def answer(model, compile, run, *, rtol=1e-8, atol=1e-300, **options):
    """The same without the error, but with a warning if that is far above what was asked."""
    value, error = estimate(model, compile, run, rtol=rtol, atol=atol, **options)
    if not np.all(error <= 100 * (rtol * abs(value) + atol)):
        warnings.warn(f"the PDE solution {value} is good only to {error}", stacklevel=2)
    return value


def solve(model, f, x0, T, rebate=0, far=(-8, 8), points=90):
    """(value, delta) at one resolution, which is finer from 100 `points` on."""
    terms = {"discount": model.get("discount", 0), "f": f, "rebate": rebate}
    problem = Problem(model, terms, T, 1 + (points >= 100), (), (), far)
    solution = problem.solve(functools.partial(problem.payoff, problem.f))
    return tuple(read(*solution, np.array([x0], float), order).item() for order in (0, 1))


def hitting_density(model, x0, T, side=None, far=(-8, 8)):
    return float(answer(model, {"quantity": "hitting_density", "side": side}, {"x0": x0, "T": T}, far=far, rtol=1e-7))
