"""The weights of a system by name, for people to read. They come from the definitions that the code comes from."""

from collections.abc import Sequence

import sympy as sp

from killedsde.symbolic.factors.given import Given
from killedsde.symbolic.factors.kernel import Kernel, Line, Proxy
from killedsde.symbolic.factors.points import Frames, Spot, faces_of
from killedsde.symbolic.factors.problem import SystemProblem
from killedsde.symbolic.factors.step import tangents
from killedsde.symbolic.inputs import row
from killedsde.symbolic.sheet import Derivation, Sheet


def _spot(frames: Frames, labels: list[str]) -> Spot:
    """A point whose factors are the symbols of these names. A tabulated w has no formula, so it is a symbol too."""
    sheet = frames.sheet
    x = [sheet.variable("_", 0) for _ in labels]
    w = [sheet.variable("_", own) for own in frames.positions(x)]
    for i, label in enumerate(labels):
        sheet.meanings[x[i]] = sp.Symbol(label)
        if frames.problem.is_tabulated(i):
            sheet.meanings[w[i]] = sp.Symbol(f"w_{label}")
    return Spot(frames, w, x)


def named_weights(
    sheet: Sheet, problem: SystemProblem, factors: Sequence[str], derivatives: dict[str, SystemProblem]
) -> dict[str, sp.Expr]:
    """`derivatives` has the problem that is differentiated in each parameter, by that parameter's name."""
    given = Given(problem)
    start = _spot(Frames(sheet, problem, given, row.time, "start"), [f"{name}_0" for name in factors])
    end = _spot(Frames(sheet, problem, given, row.time + row.dt, "end"), [f"{name}_1" for name in factors])
    line = Line(sheet, start.local, faces_of(problem))
    kernel = Kernel(Proxy(line, row.dt), end.local, given)
    q = kernel.q(sp.S.Zero)
    defect = sheet.let("D", q * kernel.defect)
    kernels = {"": sheet.let("K", q + row.ell * defect), "_last": q}

    found = {"theta": kernels[""], "theta_last": q, "defect": defect}
    for name, x in zip(factors if problem.delta else (), line.x, strict=False):
        along = Derivation(sheet, "x", {x: 1})
        found |= {f"forward_correction_{name}{suffix}": along(K) for suffix, K in kernels.items()}
    for name, varied in derivatives.items():
        rates = tangents(sheet, varied, Given(varied), list(kernels.values()), [])
        found |= {f"theta_d_{name}{suffix}": rate for suffix, rate in zip(kernels, rates, strict=True)}
    return found
