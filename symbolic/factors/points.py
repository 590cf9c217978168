"""The user's formulas at one point of a system, and the chain's coefficients there."""

import functools
from collections.abc import Sequence

import sympy as sp

from killedsde.symbolic.factors.given import Given
from killedsde.symbolic.factors.kernel import Face, Local, Vector
from killedsde.symbolic.factors.problem import SystemProblem
from killedsde.symbolic.inputs import slot
from killedsde.symbolic.jets import Point
from killedsde.symbolic.lamperti.coordinates import Lamperti, Place, lamperti_frame
from killedsde.symbolic.language.functions import finite
from killedsde.symbolic.language.parser import T
from killedsde.symbolic.sheet import Derivation, Sheet


def faces_of(problem: SystemProblem) -> list[Face]:
    """A factor's first barrier is at w = 0."""
    return [Face(own.factor, far=own.side != next(iter(problem.ends(own.factor)))) for own in problem.faces]


class Formulas(Point):
    """Evaluates formulas in t and all the factors. Derivatives pass through it to `t` and `x`."""

    def __init__(self, sheet: Sheet, problem: SystemProblem, t: sp.Expr, x: Sequence[sp.Expr]) -> None:
        super().__init__(sheet, "", t, 0)
        self._flat = {T: t, **dict(zip(problem.states, x, strict=True))}

    def value(self, formula: sp.Expr) -> sp.Expr:
        return self._flatten(formula)


class Frames:
    """Each factor's Lamperti map at one time."""

    def __init__(self, sheet: Sheet, problem: SystemProblem, given: Given, time: sp.Expr, label: str) -> None:
        self.sheet = sheet
        self.problem = problem
        self.label = label
        self.t = sheet.variable(f"t_{label}", time)
        self.each: list[Lamperti] = []
        for i in range(problem.size):
            alone = problem.alone(i)
            frame = lamperti_frame(alone)(sheet, alone, time, f"{label}_{i}")
            frame.sign = given.signs[i]
            frame.table = given.tables[i]
            if alone.anchor == slot.anchor:
                frame.anchor = given.anchors[i]
            self.each.append(frame)

    @property
    def times(self) -> list[sp.Symbol]:
        """The symbols that stand for the time."""
        return [self.t, *(frame.t for frame in self.each)]

    @property
    def widths(self) -> Vector:
        return [frame.width[0] for frame in self.each]

    def positions(self, x: Sequence[sp.Expr]) -> Vector:
        return [self.sheet.let("_", frame.position(own)) for frame, own in zip(self.each, x, strict=True)]

    def located(self, w: Sequence[sp.Expr]) -> Vector:
        return [self.sheet.let("_", frame.locate(own)) for frame, own in zip(self.each, w, strict=True)]


class Spot:
    """A point that is known both as w and as x."""

    def __init__(self, frames: Frames, w: Sequence[sp.Expr], x: Sequence[sp.Expr]) -> None:
        self.frames = frames
        self.places = [
            Place(frame, frames.sheet.variable(f"w_{frames.label}_{i}", w[i]), f"{frames.label}_{i}", x=x[i])
            for i, frame in enumerate(frames.each)
        ]
        self.w = [place.w for place in self.places]
        self.x = [place.x for place in self.places]
        self.formulas = Formulas(frames.sheet, frames.problem, frames.t, self.x)
        for place in self.places:  # it may read a table, which is best done while the others are
            frames.sheet.let("_", place.shift)

    def _drift(self, i: int) -> sp.Expr:
        """b/σ, and what the map adds to a factor with no drift."""
        frames = self.frames
        place = self.places[i]
        ratio = self.formulas.value(frames.problem.drift_over_sigma(i))
        return frames.sheet.let(f"beta_{place.label}", frames.each[i].sign * ratio + place.drift)

    @functools.cached_property
    def local(self) -> Local:
        frames = self.frames
        let = self.frames.sheet.let
        drift = [self._drift(i) for i in range(len(self.places))]
        along_t = Derivation(frames.sheet, "t", dict.fromkeys(frames.times, 1))
        return Local(
            w=self.w,
            drift=drift,
            slopes=[[let("_", place.along_w(beta)) for place in self.places] for beta in drift],
            trend=[let("_", finite(let("_", along_t(beta)))) for beta in drift],
            discount=self.formulas.value(frames.problem.discount),
            widths=frames.widths,
            width_rates=[frame.width[1] for frame in frames.each],
        )

    def curvatures(self) -> Vector:
        """The second derivatives of the drift along each axis."""
        return [
            place.along_w(slope)
            for slopes in self.local.slopes
            for place, slope in zip(self.places, slopes, strict=True)
        ]

    def bends_ahead(self) -> Vector:
        """Its second derivatives in time, along the straight line that the drift points along."""
        sheet = self.frames.sheet
        speeds = {w: sheet.variable("_", beta) for w, beta in zip(self.w, self.local.drift, strict=True)}
        ahead = Derivation(sheet, "s", {**speeds, **dict.fromkeys(self.frames.times, 1)})
        return [ahead(sheet.let("_", ahead(beta))) for beta in self.local.drift]
