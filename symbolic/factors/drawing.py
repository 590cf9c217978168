"""Drawing the points at which a step reads its kernel: anywhere, on a barrier, or close to one."""

from typing import NamedTuple

import sympy as sp

from killedsde.symbolic.factors.given import Given
from killedsde.symbolic.factors.kernel import Line, Proxy, Vector, dot, transposed
from killedsde.symbolic.language.functions import fabs, heaviside, if_positive, maximum, minimum
from killedsde.symbolic.sheet import Sheet

_LOGISTIC_SCALE = 0.6  # of the logistic law that stands in for a normal one, with heavier tails
_LARGEST_EXPONENT = 200
_STEERED_SHARE = 0.8  # of a density's steps. The rest follow the proxy, which bounds the weights


class Draw(NamedTuple):
    w: Vector
    offsets: Vector  # w less the proxy's mean, with all its digits
    volume: sp.Expr  # the proxy's Gaussian over the density of this draw


def landing(proxy: Proxy, given: Given, normals: Vector, volume: sp.Expr = sp.S.One) -> Draw:
    """Where the proxy's Gaussian goes on these normal draws."""
    let = proxy.sheet.let
    noise = proxy.spread([let("_", dot(row, normals)) for row in given.root])
    offsets = [let("_", proxy.root_dt * own) for own in noise]
    w = [let("_", x + move + offset) for x, move, offset in zip(proxy.line.x, proxy.move, offsets, strict=True)]
    return Draw(w, offsets, let("_", volume))


class Approach:
    """The distance of a step's end from one face, which is Gaussian. `chosen` has 1 for that face and 0 for others."""

    def __init__(self, proxy: Proxy, given: Given, chosen: Vector, widths: Vector, normals: Vector) -> None:
        let = self.let = proxy.sheet.let
        line = proxy.line
        self.proxy = proxy
        self.given = given
        self.chosen = chosen
        self.widths = widths
        self.normals = normals
        self.mean = let(
            "_",
            dot(
                chosen,
                [
                    let("_", face.distance(line.x, widths)) + face.inward * proxy.move[face.factor]
                    for face in line.faces
                ],
            ),
        )
        inward = [sp.S.Zero] * len(line.x)
        for face, is_chosen in zip(line.faces, chosen, strict=True):
            inward[face.factor] += face.inward * is_chosen
        across = proxy.spread(inward, transpose=True)
        slopes = [let("_", dot(column, across)) for column in transposed(given.root)]
        length = let("_", sp.sqrt(let("_", dot(slopes, slopes))))
        self.deviation = let("_", proxy.root_dt * length)
        self.axis = [let("_", slope / length) for slope in slopes]  # among the normal draws
        self.normal = let("_", dot(self.axis, normals))

    def _with(self, normal: sp.Expr, volume: sp.Expr) -> Draw:
        """The end for another draw along the axis, with the same draws across it."""
        change = self.let("_", normal - self.normal)
        normals = [self.let("_", own + change * part) for own, part in zip(self.normals, self.axis, strict=True)]
        return landing(self.proxy, self.given, normals, volume)

    def on_face(self) -> Draw:
        normal = self.let("_", -self.mean / self.deviation)
        draw = self._with(normal, sp.exp(-(normal**2) / 2) / self.deviation / sp.sqrt(2 * sp.pi))
        w = list(draw.w)
        for face, is_chosen in zip(self.proxy.line.faces, self.chosen, strict=True):
            level = self.widths[face.factor] if face.far else 0
            w[face.factor] = self.let("_", if_positive(is_chosen, level, w[face.factor]))
        return draw._replace(w=w)

    def near(self, centre: sp.Expr, variance: sp.Expr, uniform: sp.Expr) -> Draw:
        """Mostly from the Gaussian's product with another, in the distance, of this centre and variance."""
        let = self.let
        total = let("_", variance + self.deviation**2)
        shift = let("_", (centre - self.mean) * self.deviation / total)
        scale = let("_", sp.sqrt(let("_", variance / total)))
        normal = let("_", if_positive(_STEERED_SHARE - uniform, shift + scale * self.normal, self.normal))
        exponent = let("_", minimum((normal**2 - let("_", (normal - shift) / scale) ** 2) / 2, 3 * _LARGEST_EXPONENT))
        ratio = let("_", sp.exp(exponent) / scale)
        return self._with(normal, 1 / (1 - _STEERED_SHARE + _STEERED_SHARE * ratio))


class Hit(NamedTuple):
    """A face, and a time at which to read the flux into it."""

    chosen: Vector
    dt: sp.Expr
    volume: sp.Expr  # one over the density of both


def velocities(line: Line, width_rates: Vector, span: sp.Expr) -> Vector:
    """About how fast the frozen line moves away from each face, on average over this time."""
    found = []
    for face in line.faces:
        own = line.beta[face.factor] + span * line.acceleration[face.factor] / 2
        found.append(line.sheet.let("_", width_rates[face.factor] - own if face.far else own))
    return found


def _choose(sheet: Sheet, chances: Vector, uniform: sp.Expr) -> tuple[Vector, sp.Expr]:
    """One of these in proportion to it, as zeros and a one; and one over the chance of that choice."""
    sums = [chances[0]]
    for chance in chances[1:]:
        sums.append(sheet.let("_", sums[-1] + chance))
    level = sheet.let("_", uniform * sums[-1])
    passed = [sp.S.One, *(sheet.let("_", heaviside(level - own, 1)) for own in sums[:-1]), sp.S.Zero]
    chosen = [sheet.let("_", before - after) for before, after in zip(passed, passed[1:], strict=False)]
    return chosen, sheet.let("_", sums[-1] / sheet.let("_", dot(chosen, chances)))


def hit(line: Line, width_rates: Vector, counts: Vector, reach: sp.Expr, uniforms: Vector) -> Hit:
    """Draws a face that counts, and a time within the reach, about as a Brownian motion with drift would hit them.

    From the distance x at the speed v, its hit comes at the time s for which ζ = (x − vs)/√s is nearly normal.
    """
    let = line.sheet.let
    speeds = []
    tails = []
    chances = []
    for x, velocity, count in zip(line.distances, velocities(line, width_rates, reach), counts, strict=True):
        speeds.append(let("_", fabs(velocity)))
        least = let("_", (x - speeds[-1] * reach) / sp.sqrt(reach) / _LOGISTIC_SCALE)
        tails.append(let("_", 1 / (1 + sp.exp(minimum(least, _LARGEST_EXPONENT)))))
        escape = let("_", minimum(maximum(velocity, 0) * x, _LARGEST_EXPONENT))
        chances.append(let("_", count * tails[-1] * sp.exp(-escape)))
    chosen, volume = _choose(line.sheet, chances, uniforms[0])
    x, speed, tail = (let("_", dot(chosen, values)) for values in (line.distances, speeds, tails))

    share = let("_", uniforms[1] * tail)
    zeta = let("_", _LOGISTIC_SCALE * sp.log(let("_", 1 / share - 1)))
    root = let("_", sp.sqrt(zeta**2 + 4 * speed * x))
    root_dt = let("_", if_positive(zeta, 2 * x / (root + zeta), (root - zeta) / (2 * speed)))
    dt = let("_", minimum(root_dt**2, reach))
    density = share * (1 - share) / (_LOGISTIC_SCALE * tail) * (x + speed * dt) / (2 * dt * root_dt)
    return Hit(chosen, dt, let("_", volume / let("_", density)))
