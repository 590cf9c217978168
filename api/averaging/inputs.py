"""From what a user gave for x0, T and the parameters to rows of numbers, and the axes along which the rest vary."""

import dataclasses
import graphlib
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from killedsde import laws
from killedsde.averaging.axes import Axis, label_of
from killedsde.averaging.rows import HORIZON, POINTS, START, Rows, is_array
from killedsde.averaging.shapes import SHAPES, Shape
from killedsde.checking.options import broadcast_shape
from killedsde.request import Request
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import InputError
from killedsde.table import Table

#: An array with more distinct values than this is interpolated: if each needs a guide, and if all share one.
MANY_GUIDES, MANY_POINTS = 48, 256
_GUIDES_FOR_AN_AXIS = 12  # about how many nodes a smooth answer needs
_MOST_READINGS = 20_000  # of each guide, without paths


class Inputs(NamedTuple):
    shape: tuple[int, ...]
    rows: Rows  # one for each point of the run
    axes: list[Axis]  # the outermost first
    interpolates: bool  # whether many single values may be served by a polynomial
    negligible: Any = 0.0  # an error that is of no account however small the answer, by [row, 1]


def gather(request: Request | None, points: Mapping[str, Any], values: Mapping[str, Any], costly: set[str]) -> Inputs:
    """With an axis for each law and formula. `costly` are the columns of which each value needs a guide of its own."""
    given = {POINTS[name]: value for name, value in points.items()} | dict(values)
    columns: dict[str, Any] = {}
    labels: dict[str, str] = {}
    axes: dict[str, Axis] = {}

    def add_axis(name: str, shape: type[Shape], arguments: list[sp.Expr]) -> None:
        axes[name] = Axis(name, shape, tuple(arguments), request.wanted if request else (), name not in costly)

    for name, value in given.items():
        if isinstance(value, Distribution):
            arguments = []
            for field, item in vars(value).items():
                what = f"the {field} of {label_of(name)}"
                if laws.is_formula(item):
                    arguments.append(laws.read_formula(what, item).expression)
                else:
                    columns[what] = item
                    arguments.append(sp.Symbol(what))
            add_axis(name, SHAPES[type(value)], arguments)
        elif laws.is_formula(value):
            add_axis(name, Shape, [laws.read_formula(label_of(name), value).expression])
        else:
            columns[name] = value
            labels[name] = label_of(name)
    for axis in axes.values():
        for name in axis.needs:
            if isinstance(columns.get(name), Table):
                raise InputError(f"{name!r} is a table, and cannot be in the formula or the law of {axis.label}")

    arrays = {name: value for name, value in columns.items() if is_array(value)}
    shape = broadcast_shape({labels.get(name, name): array for name, array in arrays.items()})
    for name, array in arrays.items():
        columns[name] = np.broadcast_to(array, shape).ravel() if array.size > 1 else array.flat[0]
    rows = Rows(math.prod(shape), columns)
    return Inputs(shape, rows, _ordered(request, axes), interpolates=False)


def interpolating(request: Request, given: Inputs, costly: set[str], has_paths: bool = True) -> Inputs:
    """With an axis for each array that is worth interpolating in."""
    large = _large(given.rows, costly)
    _, rows, kept, *_ = with_formulas_read(given, large)
    large = _large(rows, costly)
    # Fewer points to a guide save paths, and work on the inner axes. With no paths, reading every point costs less.
    if kept or len(large) > 1 or (large and (has_paths or rows.size > _MOST_READINGS)):
        large += [name for name in (HORIZON, START) if name not in costly and _count(rows, name) > MANY_POINTS]
    axes = {axis.name: dataclasses.replace(axis, is_cheap=axis.name not in costly) for axis in kept}
    for name in large:
        hidden = f"the values of {label_of(name)}"
        rows = rows.having(hidden, rows.columns[name]).only({*rows.columns, hidden} - {name})
        axes[name] = Axis(name, Shape, (sp.Symbol(hidden),), request.wanted, name not in costly)
    return Inputs(given.shape, rows, _ordered(request, axes), interpolates=True)


def _count(rows: Rows, name: str) -> int:
    column = rows.columns.get(name, 0.0)
    return len(np.unique(column)) if is_array(column) and rows.size > MANY_GUIDES else 1


def _large(rows: Rows, costly: set[str]) -> list[str]:
    """The costly columns to interpolate in, if that takes far fewer guides than solving for each value."""
    names = [name for name in rows.varying() if name in costly and _count(rows, name) > MANY_GUIDES]
    guides = len(rows.only(names).distinct()[0])
    return names if 2 * _GUIDES_FOR_AN_AXIS ** len(names) < guides else []


def with_formulas_read(given: Inputs, large: Iterable[str] = ()) -> Inputs:
    """A formula whose parameters all keep still needs no axis, and becomes a column."""
    rows = given.rows
    kept = []
    moving = {*large, *(axis.name for axis in given.axes)}
    for axis in given.axes:
        if axis.is_random or axis.moves or axis.needs & moving:
            kept.append(axis)
        else:
            value = axis.law(rows).origin
            rows = rows.having(axis.name, np.maximum(value, 0) if axis.is_time else value)
    return given._replace(rows=rows, axes=kept)


def _ordered(request: Request | None, axes: dict[str, Axis]) -> list[Axis]:
    """An axis comes after those that it depends on, and x0 after those that move a barrier, at which it is cut.

    Otherwise T comes first, since few nodes then stand for many rows. Random parameters come late: the logarithm of
    one guide's answer is often nearly a parabola in them, and that of a mean is less so.
    """
    if not axes:
        return []
    barriers = request.in_barriers if request else set()
    before = {name: axis.needs & axes.keys() for name, axis in axes.items()}
    if START in axes:
        before[START] |= axes.keys() - {START} if axes[START].is_cheap else barriers & axes.keys()
    try:
        graphlib.TopologicalSorter(before).prepare()
    except graphlib.CycleError as error:
        names = " and ".join(map(repr, sorted(set(error.args[1]))))
        raise InputError(f"a law cannot depend on its own value, as that of {names} does") from None
    ordered: dict[str, Axis] = {}
    while waiting := [axis for name, axis in axes.items() if name not in ordered and before[name] <= ordered.keys()]:
        first = min(waiting, key=lambda axis: (not axis.is_time, axis.is_random, axis.name != START, axis.name))
        ordered[first.name] = first
    return list(ordered.values())
