"""The kernel of a step with several factors.

Each factor is in its own Lamperti coordinate, so the noise has a constant covariance C, and only the drift β is
coupled. A step goes from x to y in the time Δ. It freezes the drift as the line β + κ(y − x) + ηs, where κ is the whole
matrix of slopes. The proxy is q = G·ΠR. G is a Gaussian that follows that line, and each R is the chance that a
Brownian bridge misses one barrier. The defect is what q fails the forward equation by:

    ½ Σ Cᵢⱼ ∂ᵢ∂ⱼq − Σ ∂ᵢ(βᵢq) − cq − ∂ₜq

As in one dimension, the kernel q + ℓ·defect is unbiased for any q that starts as a point mass and vanishes on the
barriers. So G need not be the line's exact density, which would take a matrix exponential for each path.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy as sp

from killedsde.symbolic.factors.given import Given, Matrix
from killedsde.symbolic.language.functions import expm1, if_positive, maximum
from killedsde.symbolic.sheet import Derivation, Sheet

Vector = list[sp.Expr]

_MEAN_TERMS = 5  # powers of Δ in the mean
_NEAREST = 1e-60  # a start that rounding puts on a barrier counts as this far inside


def dot(left: Sequence[sp.Expr], right: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(a * b for a, b in zip(left, right, strict=True)))


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def constant(sheet: Sheet, name: str, value: sp.Expr) -> sp.Expr:
    """A value that the kernel's derivatives in x, y and Δ leave alone."""
    return value if value.is_Number else sheet.variable(name, value)


class Face(NamedTuple):
    """A barrier in the chain's coordinates: it is at w = 0, or else at the `far` end of a corridor."""

    factor: int
    far: bool

    @property
    def inward(self) -> int:
        return -1 if self.far else 1

    def distance(self, w: Sequence[sp.Expr], widths: Sequence[sp.Expr]) -> sp.Expr:
        return widths[self.factor] - w[self.factor] if self.far else w[self.factor]


class Local(NamedTuple):
    """The chain's coefficients at one point."""

    w: Vector
    drift: Vector
    slopes: Matrix  # [i][j] is that of drift i in w[j]
    trend: Vector  # the drift's rate of change in time
    discount: sp.Expr
    widths: Vector  # of corridors
    width_rates: Vector


class Line:
    """What a step freezes at its start x."""

    def __init__(self, sheet: Sheet, start: Local, faces: Sequence[Face]) -> None:
        self.sheet = sheet
        self.faces = faces
        self.x = [sheet.variable(f"x_{i}", w) for i, w in enumerate(start.w)]
        self.kappa = [
            [constant(sheet, f"kappa_{i}_{j}", slope) for j, slope in enumerate(slopes)]
            for i, slopes in enumerate(start.slopes)
        ]
        self.eta = [constant(sheet, f"eta_{i}", trend) for i, trend in enumerate(start.trend)]
        self.c = constant(sheet, "c", start.discount)
        self.beta = [self._on_the_line(i, drift) for i, drift in enumerate(start.drift)]
        self.acceleration = [
            sheet.let(f"a_{i}", dot(slopes, self.beta) + self.eta[i]) for i, slopes in enumerate(self.kappa)
        ]
        widths = [constant(sheet, "H", width) for width in start.widths]
        self.distances = [self._distance(k, face, widths) for k, face in enumerate(faces)]

    def _on_the_line(self, i: int, drift: sp.Expr) -> sp.Expr:
        """The kernel serves for any frozen line, so the line stays put while a derivative moves x along it."""
        return self.sheet.variable(f"beta_{i}", drift, lambda d: dot(self.kappa[i], [d(x) for x in self.x]))

    def _distance(self, k: int, face: Face, widths: Vector) -> sp.Expr:
        exact = face.distance(self.x, widths)
        return self.sheet.variable(f"gap_{k}", maximum(exact, _NEAREST), lambda d: d(exact))


class Proxy:
    """The Gaussian after the time Δ: y = x + move + √Δ·M·noise, where the noise has the covariance C.

    M = (1 + lower)·diagonal·(1 + upper) is 1 + κΔ/2 to first order, which gives the line's covariance to second order.
    In that form it is inverted by substitution, and its determinant is that of its diagonal.
    """

    def __init__(self, line: Line, dt: sp.Expr) -> None:
        sheet = self.sheet = line.sheet
        self.line = line
        self.dt = sheet.variable("Delta", dt)
        self.root_dt = sheet.let("_", sp.sqrt(self.dt))
        self.move = self._move()
        size = len(line.x)
        # Padé's approximation of √((e²ᶻ − 1)/2z), which a single factor has.
        own = [sheet.let("_", line.kappa[i][i] * self.dt) for i in range(size)]
        self.diagonal = [sheet.let(f"M_{i}", (12 + z) / (12 - 5 * z)) for i, z in enumerate(own)]
        self.coupling: Matrix = sp.zeros(size).tolist()
        for j in range(size):
            half = sheet.let("_", self.dt * self.diagonal[j] / 2)
            for i in range(size):
                if i != j:
                    self.coupling[i][j] = sheet.let(f"M_{i}_{j}", line.kappa[i][j] * half)

    def _move(self) -> Vector:
        """The Taylor series of the line's mean, by Horner's rule."""
        line = self.line
        let = self.sheet.let
        series = line.acceleration
        for power in range(_MEAN_TERMS, 2, -1):
            bends = [let("_", dot(slopes, series)) for slopes in line.kappa]
            series = [let("_", a + self.dt * bend / power) for a, bend in zip(line.acceleration, bends, strict=True)]
        speeds = [let("_", beta + self.dt * rest / 2) for beta, rest in zip(line.beta, series, strict=True)]
        return [let(f"move_{i}", self.dt * speed) for i, speed in enumerate(speeds)]

    def spread(self, noise: Vector, transpose: bool = False) -> Vector:
        """M·noise."""
        let = self.sheet.let
        coupling = transposed(self.coupling) if transpose else self.coupling
        inner = [
            let("_", self.diagonal[i] * let("_", noise[i] + dot(row[i + 1 :], noise[i + 1 :])))
            for i, row in enumerate(coupling)
        ]
        return [let("_", inner[i] + dot(row[:i], inner[:i])) for i, row in enumerate(coupling)]

    def unspread(self, vector: Vector) -> Vector:
        """M⁻¹·vector."""
        let = self.sheet.let
        inner: Vector = []
        for i, row in enumerate(self.coupling):
            inner.append(let("_", vector[i] - dot(row[:i], inner)))
        noise: Vector = []
        for i, row in reversed(list(enumerate(self.coupling))):
            noise.insert(0, let(f"e_{i}", inner[i] / self.diagonal[i] - dot(row[i + 1 :], noise)))
        return noise


class Kernel:
    """The proxy q and its defect at one end y.

    A short step may be lost in the rounding of y. So y less its mean may be given as it was drawn, in `offsets`, with
    `still` to mark a value that no derivative changes.
    """

    def __init__(
        self,
        proxy: Proxy,
        end: Local,
        given: Given,
        offsets: Vector | None = None,
        still: Callable[[sp.Expr], sp.Expr] = sp.S,
    ) -> None:
        sheet = self.sheet = proxy.sheet
        self.proxy = proxy
        self.end = end
        self.given = given
        self.y = [sheet.variable(f"y_{i}", w) for i, w in enumerate(end.w)]
        self.widths = [constant(sheet, "H", width) for width in end.widths]
        found = [sheet.let("_", y - x - move) for y, x, move in zip(self.y, proxy.line.x, proxy.move, strict=True)]
        if offsets is not None:  # the last two terms cancel, but for their derivatives
            found = [sheet.let("_", still(drawn) + own - still(own)) for drawn, own in zip(offsets, found, strict=True)]
        self.log_gaussian = self._log_gaussian(found)
        self.R = [self._missing(k) for k in range(len(proxy.line.faces))]

    def _log_gaussian(self, offsets: Vector) -> sp.Expr:
        proxy = self.proxy
        sheet = self.sheet
        noise = proxy.unspread(offsets)
        pull = [sheet.let(f"pull_{i}", dot(row, noise)) for i, row in enumerate(self.given.precision)]
        # The form is symmetric, so its derivative takes one product in place of two.
        form = sheet.variable("Q", dot(pull, noise), lambda d: 2 * dot(pull, [d(e) for e in noise]))
        volume = sum(map(sp.log, proxy.diagonal)) + self.given.log_determinant / 2
        volume += len(noise) * (sp.log(proxy.dt) + sp.log(2 * sp.pi)) / 2
        return sheet.let("log_G", -form / (2 * proxy.dt) - volume)

    def _missing(self, k: int) -> sp.Expr:
        """The chance that a bridge from x to y misses the k-th face."""
        line = self.proxy.line
        after = line.faces[k].distance(self.y, self.widths)
        exponent = self.sheet.let("_", -2 * line.distances[k] * after / self.proxy.dt)
        chance: sp.Expr = self.sheet.variable(f"R_{k}", -expm1(exponent), lambda d: (chance - 1) * d(exponent))
        return chance

    def _times_gaussian(self, factors: Vector, log_drawn: sp.Expr) -> sp.Expr:
        let = self.sheet.let
        product = let("G", sp.exp(let("_", self.log_gaussian - log_drawn) - self.proxy.line.c * self.proxy.dt))
        for factor in factors:
            product = let("_", product * factor)
        return product

    def q(self, log_drawn: sp.Expr) -> sp.Expr:
        """The discounted proxy, over the density that y was drawn from."""
        return self.sheet.let("q", self._times_gaussian(self.R, log_drawn))

    def flux(self, chosen: Vector, log_drawn: sp.Expr) -> sp.Expr:
        """Likewise half the inward slope of q, for a y on the face whose entry in `chosen` is 1."""
        factors = []
        for face, R, is_chosen in zip(self.proxy.line.faces, self.R, chosen, strict=True):
            slope = self.sheet.let("_", face.inward * self._along[face.factor](R) / 2)
            factors.append(self.sheet.let("_", if_positive(is_chosen, slope, R)))
        return self.sheet.let("flux", self._times_gaussian(factors, log_drawn))

    @functools.cached_property
    def _along(self) -> list[Derivation]:
        return [Derivation(self.sheet, f"y{i}", {y: 1}) for i, y in enumerate(self.y)]

    @functools.cached_property
    def _log_q(self) -> sp.Expr:
        return self.log_gaussian - self.proxy.line.c * self.proxy.dt + sum(map(sp.log, self.R))

    @functools.cached_property
    def scores(self) -> Vector:
        """∂ᵢq/q."""
        return [self.sheet.let(f"score_{i}", along(self._log_q)) for i, along in enumerate(self._along)]

    @functools.cached_property
    def defect(self) -> sp.Expr:
        """The defect over q. With s = ∇q/q, the second derivative ∂ᵢ∂ⱼq/q is ∂ⱼsᵢ + sᵢsⱼ."""
        sheet = self.sheet
        scores = self.scores
        diffusion = sp.S.Zero
        for i, row in enumerate(self.given.covariance):
            terms = [
                (sp.S.Half if j == i else 1) * C * sheet.let("_", self._along[j](scores[i]) + scores[i] * scores[j])
                for j, C in enumerate(row[: i + 1])
                if C != 0
            ]
            diffusion = sheet.let(f"diffusion_{i}", diffusion + sp.Add(*terms))
        drift = [constant(sheet, f"beta_y_{i}", beta) for i, beta in enumerate(self.end.drift)]
        divergence = constant(sheet, "divergence", sp.Add(*(row[i] for i, row in enumerate(self.end.slopes))))
        transport = sheet.let("transport", divergence + dot(drift, scores))
        clock = {self.proxy.dt: sp.S.One}
        for width, rate in zip(self.widths, self.end.width_rates, strict=True):
            clock[width] = constant(sheet, "H_t", rate)
        ageing = sheet.let("score_t", Derivation(sheet, "t", clock)(self._log_q))
        return sheet.let("defect", diffusion - transport - constant(sheet, "c_y", self.end.discount) - ageing)
