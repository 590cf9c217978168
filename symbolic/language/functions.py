"""Functions that SymPy lacks, or that it evaluates too eagerly, with their derivatives.

The derivative of a jump is taken as zero. That is right wherever the jump is not, and a run checks that
no jump lies where the weights need a derivative. Each class is named as the runtime names the function.
"""

import functools

import sympy as sp


class Elementary(sp.Function):
    """One of SymPy's functions, left unevaluated. Its own take exponential time over nested calls."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        u, slope = _slope(type(self).__name__)
        return slope.xreplace({u: self.args[0]})


@functools.cache
def _slope(name: str) -> tuple[sp.Dummy, sp.Expr]:
    """Found once for each function: SymPy takes 5 ms over tanh, and a deep formula asks hundreds of times."""
    u = sp.Dummy()
    slope = getattr(sp, name)(u).diff(u)
    return u, slope.xreplace({call: ELEMENTARY[type(call).__name__](*call.args) for call in slope.atoms(sp.Function)})


_NAMES = [a + name + h for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")]
ELEMENTARY = {name: type(name, (Elementary,), {}) for name in [*_NAMES, "exp", "log", "erf", "erfc"]}
_SMOOTH = tuple(
    ELEMENTARY[name] for name in ["exp", "sin", "cos", "sinh", "cosh", "tanh", "atan", "asinh", "erf", "erfc"]
)


class heaviside(sp.Function):
    """heaviside(u, value at 0)."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class maximum(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        first = heaviside(self.args[0] - self.args[1], sp.S.Half)
        return first if argindex == 1 else 1 - first


class minimum(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        first = heaviside(self.args[1] - self.args[0], sp.S.Half)
        return first if argindex == 1 else 1 - first


class fabs(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 2 * heaviside(self.args[0], sp.S.Half) - 1


class power(sp.Function):
    """A power that SymPy leaves alone. It writes the derivative of its own xᵖ as p·xᵖ/x, which is NaN at 0."""

    @classmethod
    def eval(cls, base: sp.Expr, exponent: sp.Expr) -> sp.Expr | None:
        """A square root is faster as SymPy's, and is safe with it once its base has a name."""
        return base**exponent if base.is_Symbol and exponent.is_Rational and exponent.q == 2 else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        base, exponent = self.args
        return exponent * power(base, exponent - 1) if argindex == 1 else self * sp.log(base)


class if_positive(sp.Function):
    """if_positive(test, then, otherwise). A NaN in the branch not taken does no harm."""

    @classmethod
    def eval(cls, test: sp.Expr, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr | None:
        if test.is_Number:
            return then if test > 0 else otherwise
        return then if then == otherwise else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return if_positive(self.args[0], *(branch.diff(symbol) for branch in self.args[1:]))


class finite(sp.Function):
    """u if it is finite, else 0. Only for free choices, never for a weight."""

    @classmethod
    def eval(cls, u: sp.Expr) -> sp.Expr | None:
        return u if u.is_Number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One


class _KnownAtZero(sp.Function):
    at_zero = sp.S.One

    @classmethod
    def eval(cls, u: sp.Expr) -> sp.Expr | None:
        return cls.at_zero if u == 0 else None


class exprel(_KnownAtZero):
    """(eᵘ − 1)/u."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return exprel_slope(self.args[0])


class exprel_slope(sp.Function):
    """Its derivative."""


class logrel(_KnownAtZero):
    """log(1 + u)/u."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return logrel_slope(self.args[0])


class logrel_slope(sp.Function):
    """Its derivative."""


class expm1(sp.Function):
    """eᵘ − 1."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self + 1


class phi3(_KnownAtZero):
    """(eᵘ − 1 − u − u²/2)/u³."""

    at_zero = sp.Rational(1, 6)


class mills(sp.Function):
    """The normal tail over the normal density."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self.args[0] * self - 1


class Lookup(sp.Function):
    """A value from a table, whose address is its first argument. It is never differentiated in time."""

    def in_bank(self, bank: int) -> sp.Expr:
        """Its derivative in that bank's parameter, with its arguments fixed. The last of them is a bank."""
        return self.func(*self.args[:-1], bank)


class scheduled(Lookup):
    """scheduled(address, t, m, bank) is the m-th derivative of a function of time."""


class entry(sp.Function):
    """entry(address, t, item) is read from a schedule, and is taken for a constant by every derivative."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class integral(Lookup):
    """integral(address, t, x, m, n, bank) is ∂ₜᵐ∂ₓⁿ of ∫ dx/|σ|."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        address, t, x, in_t, in_x, bank = self.args
        return integral(address, t, x, in_t, in_x + 1, bank)


class locate(Lookup):
    """locate(address, t, level) is the x at which that integral has the level."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / integral(*self.args[:2], self, 0, 1, 0)

    def in_bank(self, bank: int) -> sp.Expr:
        return -integral(*self.args[:2], self, 0, 0, bank) * self.fdiff()


class bessel(sp.Function):
    """bessel(address, ν, z, m, n) is log(√(2πz)·exp(−z)·I_ν(z)), differentiated m times in ν and n in log z."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        address, order, z, in_order, in_log = self.args
        if argindex == 2:
            return bessel(address, order, z, in_order + 1, in_log)
        if not in_log:
            return bessel(address, order, z, in_order, 1) / z
        nu = sp.Dummy()
        slope = bessel(address, nu, z, 0, 1)
        by_bessels_equation = (nu**2 - sp.Rational(1, 4) + slope - slope**2) / z - 2 * slope
        return by_bessels_equation.diff(nu, in_order).xreplace({nu: order})


def _standard_bessel(_: sp.Expr, order: sp.Expr, z: sp.Expr, in_order: int, in_log: int) -> sp.Expr:
    nu = sp.Dummy("nu")
    value = sp.log(sp.sqrt(2 * sp.pi * z) * sp.besseli(nu, z)) - z
    slope = sp.S.Half + nu - z + z * sp.besseli(nu + 1, z) / sp.besseli(nu, z)
    form = slope if in_log else value
    return sp.Subs(sp.Derivative(form, (nu, in_order)), nu, order) if in_order else form.xreplace({nu: order})


SWITCHES = heaviside, maximum, minimum, fabs

_LONGEST_BASE = 40  # nodes; SymPy may take exponential time over a root of more, if it can see inside
_STANDARD = {
    **{ours: functools.partial(getattr(sp, name), evaluate=False) for name, ours in ELEMENTARY.items()},
    heaviside: sp.Heaviside,
    maximum: lambda a, b: sp.Max(a, b, evaluate=False),
    minimum: lambda a, b: sp.Min(a, b, evaluate=False),
    fabs: lambda u: sp.Abs(u, evaluate=False),
    power: lambda base, exponent: (sp.UnevaluatedExpr(base) if size(base) > _LONGEST_BASE else base) ** exponent,
    finite: lambda u: u,
    expm1: lambda u: sp.exp(u) - 1,
    if_positive: lambda test, then, otherwise: sp.Piecewise((then, test > 0), (otherwise, True), evaluate=False),
    exprel: lambda u: (sp.exp(u) - 1) / u,
    logrel: lambda u: sp.log(1 + u) / u,
    phi3: lambda u: (sp.exp(u) - 1 - u - u**2 / 2) / u**3,
    bessel: _standard_bessel,
    mills: lambda u: sp.sqrt(sp.pi / 2) * sp.exp(u**2 / 2) * sp.erfc(u / sp.sqrt(2)),
}


def standard(expression: sp.Expr) -> sp.Expr:
    """The same in SymPy's own functions, for users to print and evaluate."""
    if expression.is_Atom:
        return expression
    return _STANDARD.get(expression.func, expression.func)(*map(standard, expression.args))


def size(expression: sp.Expr, limit: int = 10_000) -> int:
    """How many nodes an expression has, counted no further than the limit."""
    return sum(1 for _ in zip(sp.preorder_traversal(expression), range(limit), strict=False))


def switch(call: sp.Expr) -> sp.Expr:
    """What changes sign where a call of one of the SWITCHES jumps or has its kink."""
    return call.args[0] - call.args[1] if isinstance(call, maximum | minimum) else call.args[0]


def is_regular(expression: sp.Expr, variable: sp.Symbol, *, kinks: bool = False) -> bool:
    """Whether its form alone shows it to be smooth on the whole line, or, with `kinks`, locally Lipschitz."""
    allowed = (*_SMOOTH, maximum, minimum, fabs) if kinks else _SMOOTH
    for node in expression.atoms(sp.Function, sp.Pow):
        if node.is_Pow:
            regular = (node.exp.is_Integer and node.exp > 0) or not node.base.has(variable)
        else:
            regular = isinstance(node, allowed) or not node.has(variable)
        if not regular:
            return False
    return True
