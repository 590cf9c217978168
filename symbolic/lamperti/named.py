"""The weights of scheme `lamperti` by name, with a model's own coefficients in place of rows, for people to read."""

import sympy as sp

from killedsde.symbolic.inputs import row
from killedsde.symbolic.lamperti.coordinates import Place, Tabulated
from killedsde.symbolic.lamperti.guide import generator
from killedsde.symbolic.lamperti.kernel import Break, Kernel, Local, Proxy, frozen, pushes
from killedsde.symbolic.model import View
from killedsde.symbolic.routine import Tangent
from killedsde.symbolic.sheet import Derivation, Sheet

_LABELS = Local("w", "beta", "beta'", "", "c", "H", "H_t")
_NEAREST = Break._make((*sp.symbols("break_0 break_1 break_t leap"), sp.S.Zero))


def named_weights(sheet: Sheet, view: View, parameters: list[str]) -> dict[str, sp.Expr]:
    """`parameters` has the names of those that the quantity is differentiated in."""
    before = view.frame(sheet, row.time, "start")
    after = view.frame(sheet, row.time + row.dt, "end")
    first = Place(before, row.position, "0")
    last = Place(after, sp.Symbol("w_1"), "1")
    sheet.meanings |= {first.w: first.w, last.w: sp.Symbol("w_1"), first.x: sp.Symbol("x"), last.x: sp.Symbol("y")}
    if view.frames is Tabulated:  # a width that is read from the table has no formula to show
        sheet.meanings |= {width: width for width in (*before.width, *after.width) if width.is_Symbol}
    at_start = frozen(view.local(first), view.ends)
    at_end = view.local(last)
    model_values = list(sheet.values)
    start = _named(sheet, at_start)
    end = _named(sheet, at_end)
    near = _NEAREST if view.problem.has_breaks else None
    walls = pushes(start, view.ends, view.arrow)
    kernel = Kernel(Proxy(sheet, start, row.dt), view.ends, end, view.adjoint, walls, near)

    found = {}
    for suffix, K in (("", sheet.let("K", kernel.q + row.ell * kernel.defect)), ("_last", kernel.q)):
        found["theta" + suffix] = K
        if view.quantity.order or view.quantity.varies:
            # Nothing is exchanged: the first step takes the whole derivative. For the adjoint chain it is that in z.
            way = "backward" if view.adjoint and view.quantity.order else "forward"
            found[f"{way}_exchange{suffix}"] = sp.S.Zero
            found[f"{way}_correction{suffix}"] = kernel.dx(K)
        if view.quantity.order == 2:
            found["second_derivative" + suffix] = kernel.dx(kernel.dx(K))
    if "backward_exchange" in found:
        for name, _ in zip(("backward_boundary", "backward_boundary_upper"), view.problem.barriers, strict=False):
            found[name] = sp.S.Zero
    found["residual"] = _residual(sheet, end, view) + view.quantity.running(last.point)

    for bank, name in enumerate(parameters, 1):
        seeds: dict[sp.Expr, sp.Expr | int] = dict.fromkeys(model_values, 0)  # it acts through the coefficients alone
        for local, place in ((start, "x"), (end, "y")):
            for value, label in zip(local, _LABELS, strict=True):
                seeds[value] = sp.Symbol(f"d{label}/d{name}({place})") if label else 0
        seeds |= {own.gamma: sp.Symbol(f"d{own.gamma}/d{name}") for own in view.ends}
        seeds[start.slope] = 0  # the frozen slope is a free choice
        tangent = Tangent(sheet, bank, seeds)
        found |= {f"theta_d_{name}{suffix}": tangent(found["theta" + suffix]) for suffix in ("", "_last")}
    return found


def _named(sheet: Sheet, coefficients: Local) -> Local:
    """Each as a value that derivatives do not look into."""
    return Local(*(value if value.is_Number else sheet.variable("_", value) for value in coefficients))


def _residual(sheet: Sheet, here: Local, view: View) -> sp.Expr:
    v, v_t, v_w, v_ww = sp.symbols("V V_t V_w V_ww")
    dt = Derivation(sheet, None, {v: v_t})
    dw = Derivation(sheet, None, {v: v_w, v_w: v_ww})
    return generator(v, dt, dw, here, view.ends.pole(here.w, here.width))
