"""An independent answer: the backward equation by Chebyshev collocation, sharing no code with killedsde."""

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator

t, x = sp.symbols("t x", real=True)


def symbolic(text):
    return sp.sympify(str(text).replace("^", "**"), locals={"t": t, "x": x, "abs": sp.Abs})


def numeric(expression):
    function = sp.lambdify((t, x), expression, ["scipy", "numpy"])
    return lambda time, state: function(time, state) + 0.0 * state


def solve(model, f, x0, T, rebate=0, far=(-8, 8), points=90):
    """(value, delta) for a smooth payoff. A missing barrier is put at `far`, where paths must not go."""
    ends = [symbolic(model.get(side, where)) for side, where in zip(("lower", "upper"), far, strict=True)]
    b, sigma, c = (numeric(symbolic(model.get(key, 0))) for key in ("b", "sigma", "discount"))
    f, rebate = numeric(symbolic(f)), numeric(symbolic(rebate))
    lower, upper, lower_speed, upper_speed = (numeric(e) for e in (*ends, *(end.diff(t) for end in ends)))
    u = (1 - np.cos(np.pi * np.arange(points + 1) / points)) / 2
    signs = np.r_[2, np.ones(points - 1), 2] * (-1) ** np.arange(points + 1)
    D = np.outer(signs, 1 / signs) / (u[:, None] - u + np.eye(points + 1))
    D -= np.diag(D.sum(axis=1))
    D2 = D @ D

    def grid(time):
        return lower(time, 0) + u * (upper(time, 0) - lower(time, 0))

    def generator(time):
        X = grid(time)
        width, speed = X[-1] - X[0], (1 - u) * lower_speed(time, 0) + u * upper_speed(time, 0)
        diffusion, drift = (sigma(time, X) / width) ** 2 / 2, (b(time, X) - speed) / width
        return (diffusion[:, None] * D2 + drift[:, None] * D - np.diag(c(time, X)))[1:-1]

    def whole(time, inner):
        edge = rebate(time, grid(time)[[0, -1]])
        return np.r_[edge[0], inner, edge[1]]

    solution = solve_ivp(
        lambda time, inner: -generator(time) @ whole(time, inner),
        (T, 0),
        f(T, grid(T))[1:-1],
        method="Radau",
        jac=lambda time, _: -generator(time)[:, 1:-1],
        rtol=1e-8,
        atol=1e-9,
    )
    values, X = whole(0.0, solution.y[:, -1]), grid(0.0)
    return tuple(float(BarycentricInterpolator(X, v)(x0)) for v in (values, D @ values / (X[-1] - X[0])))


def hitting_density(model, x0, T, side=None, step=2e-3, **options):
    """The rate at which the chance of having hit grows."""
    model = {key: value for key, value in model.items() if key != "discount"}
    if side is None or not {"lower", "upper"} <= model.keys():
        indicator = 1
    else:
        share = f"(x - ({model['lower']}))/(({model['upper']}) - ({model['lower']}))"
        indicator = share if side == "upper" else f"1 - {share}"
    before, after = (solve(model, 0, x0, T + shift, indicator, **options)[0] for shift in (-step, step))
    return (after - before) / (2 * step)
