"""The errors that no path can see, worked out for the problem at hand. They are a floor under the error bar."""

import functools

import numpy as np

from killedsde.runtime.chain import driver, finding
from killedsde.runtime.guide import point_mass, reading
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import KILL, RETURNS
from killedsde.runtime.planning import layers
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.sites import HAIR
from killedsde.runtime.planning.starts import SAFETY, Starts, level_sides

_LAST_PLACE = 2.0**-52
_UNDERFLOW = 1e-300  # the solution loses its digits below this, whatever weight it is then given
_ROUNDING = 3e-13  # what a solve leaves, as a share of the guide's size
_ROUNDED_SLABS = 100  # and it leaves as much again with each so many slabs
_RESOLVED = 1e-9  # of the solution's length: about the least distance that a path's payments tell apart
_OF_ONE_SAMPLE = 3.0  # an error that is read off a single difference counts so many times
_TABLE = 2e-12  # the relative error of the table of w
_TABLE_SLOPE = 1e-10  # and of its derivative in a parameter
_TABLE_REACH = 10.0  # the table's error acts over at least so many of the solution's own lengths


def unseen(
    grid: Grid, starts: Starts, length: np.ndarray, patches: np.ndarray, figure: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """By [bank, point]. The solution changes over this `length` in w, and each point starts in one of the `patches`."""
    plan = grid.plan
    first, last, _ = plan.epochs
    # In a tail the solution changes much faster than over that length, as the steering shows.
    steepness = 1 / length + abs(grid.patches[patches, of.STEER]) / starts.width

    share = _ROUNDING * (1 + len(grid.slabs) / _ROUNDED_SLABS) + starts.error
    share += SAFETY * (first[1:] - last[:-1]).sum() / last[-1]  # the gaps at dates
    if plan.problem.conserves_mass and plan.has_sites:  # its point masses are read a little way off their sites
        share += SAFETY * HAIR
    for layer in plan.mapped.layers:
        share += layer.drift_error(float(last[-1]), plan.problem.conserves_mass)

    floor = share * scale + _from_rounded_places(grid, starts, steepness, scale)
    if len(grid.model.facts.barriers) == 2 and grid.model.facts.ends[1] == KILL:
        floor += _from_second_barrier(grid, starts, figure, scale)
    if not grid.model.facts.vanishes:
        floor += _UNDERFLOW * np.maximum(starts.weight(length), 1)
    if grid.model.facts.tabulated:
        travel = np.ptp(plan.fan.at[:, :2] * plan.fan.width[:, :2]) / 2
        stretching = np.maximum(steepness * travel, _TABLE_REACH)
        floor[0] += _TABLE * stretching * scale[0]
        floor[1:] += _TABLE_SLOPE * stretching * scale[1:]
    if plan.problem.has_payments:
        for payments, discount in _unread(plan):
            floor += payments[:, None] * starts.weight(length) + discount * scale
    if grid.solved and starts.order > 0 and plan.problem.has_payments and grid.model.facts.pays_between:
        floor += _from_slope_beside_barrier(grid, starts, length, patches)
    if grid.solved and (grid.model.facts.order == 2 or (starts.slope_share < 1).any()):
        floor += _from_reading_aside(grid, starts, length)
    if plan.problem.starts_from_point_mass and grid.model.facts.banks > 1:
        floor[1:] += _from_moving_origin(plan, floor[0], scale[0])
    return np.asarray(floor + _displacement(grid, starts, figure))


def _from_slope_beside_barrier(grid: Grid, starts: Starts, length: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """The solver knows V' only to its rounding of V over the distance to a barrier, and a rebate keeps V large there.

    A tangent is read with that slope too, where its start does not move with the mesh.
    """
    distance = reading.to_barrier(grid, starts)
    distance = np.where(distance > 0, distance, grid.half[grid.cell[patches]])  # on the barrier, its cell sets it
    beyond_usual = np.maximum(1 / distance - starts.width / length, 0)
    points = {at.AT_TIME: starts.time, at.AT: starts.xi, at.VOLUME: 1.0}
    velocity, value = grid.model.probe((finding.find, finding.pin, finding.read), points, [at.AT, at.V], tangents=True)
    of_value, of_slope, of_bend = abs(starts.factors)
    weight = of_value[0] * abs(starts.state[0] - velocity) + (of_slope + of_bend / length) / starts.width
    return np.asarray(_ROUNDING * abs(value[0]) * beyond_usual * weight)


def _from_reading_aside(grid: Grid, starts: Starts, length: np.ndarray) -> np.ndarray:
    """V'' is read a little way from where its paths start, and they correct it there.

    By the equation its error is twice the residual, plus terms that are smooth. So the residual is what differs.
    Within the clamp of an end that paths come back from, V' is V'' times the distance, and is corrected likewise.
    """
    where_read = reading.places_aside(grid, starts, starts.xi, reading.ASIDE * length)
    at_paths = reading.places_aside(grid, starts, starts.rows[:, driver.STATE], _RESOLVED * length)
    places = np.concatenate([where_read, at_paths])
    points = {at.AT_TIME: np.tile(starts.time, len(places)), at.AT: places.ravel()}
    residual = grid.model.probe(grid.residual_calls(), points, [at.RESIDUAL]).reshape(2, 2, -1).mean(axis=1)
    _, of_slope, weight = abs(starts.factors[:, 0])
    ends = dict(grid.plan.question.singular)
    for side in level_sides(grid.plan):
        distance = abs(starts.xi - side)
        within = distance < abs(grid.plan.inside[side] - side)
        weight = weight + np.where(within, of_slope * distance * starts.width / (1 + ends[side].power), 0)
    return np.asarray(2 * _OF_ONE_SAMPLE * weight * abs(residual[0] - residual[1]))


def _from_rounded_places(grid: Grid, starts: Starts, steepness: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Rounding a place moves the quantity by its own slope, which is at most its size over the shortest length."""
    share = _LAST_PLACE * steepness * _largest_place(grid.plan)
    if not grid.solved or share.max() < _ROUNDING:
        return np.asarray(share * scale)
    # Under a tiny σ the scale of a derivative is far above any value that it takes nearby.
    nearby = abs(reading.read_aside(grid, starts, 1 / steepness)[:, 0]).max(axis=0)
    return np.asarray(share * np.fmin(nearby, scale))


def _from_second_barrier(grid: Grid, starts: Starts, figure: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Beside it a quantity goes as the distance from it, which has few digits, since w is measured from the first.

    A slope does not vanish on the barrier, and nor does the flux.
    """
    plan, facts = grid.plan, grid.model.facts
    closeness = np.zeros(len(starts.time))
    if facts.order == 0:
        closeness += 1 / (1 - starts.xi + _LAST_PLACE)
    if not plan.problem.starts_from_point_mass:
        if closeness.max() * _LAST_PLACE < _ROUNDING:
            return np.zeros(scale.shape)
        return np.asarray(_OF_ONE_SAMPLE * _LAST_PLACE * closeness * _beyond_rebates(grid, starts, figure)[1])
    if facts.banks == 1 or facts.varies_parameters:  # a density goes as the distance of x0 too
        closeness += 1 / (1 - plan.fan.at[0, 0] + _LAST_PLACE)
    return np.asarray(_OF_ONE_SAMPLE * _LAST_PLACE * closeness * scale)


def _from_moving_origin(plan: Plan, floor: np.ndarray, scale: np.ndarray) -> np.ndarray | float:
    """For the tangents of a density with this floor and scale, where x0 moves beside a singular end.

    The density hardly depends on such an x0, but its errors do. And the carrier and the ratio each change as a power
    of x0's distance from the end, so the tangent is a small difference of large terms.
    """
    origin = point_mass.origin(plan)
    speed = abs(origin[1:])
    error: np.ndarray | float = 0.0
    for layer in plan.mapped.layers:
        distance = abs(origin[0, 0] - layer.side) + _LAST_PLACE
        length = layer.length / plan.fan.width[0, 0]
        error = error + speed * (floor / max(length, distance) + _ROUNDING * scale / distance)
    return error


@functools.lru_cache(maxsize=1)  # a plan has several guides in turn
def _largest_place(plan: Plan) -> float:
    """In w, about the largest number whose rounding moves a path: its w itself, or its x over σ."""
    fan = plan.fan
    largest_w = float(np.fmax.reduce(abs(fan.at * fan.width)[:, :2], axis=None))
    if plan.mapped.layers:  # next to a singular end σ is tiny, and the layer accounts for the rounding of x there
        return largest_w
    sigma = abs(plan.model.inspect(fan.t[0], fan.x[0, :2], at.SIGMA)[0])
    return largest_w + float(np.fmin.reduce(abs(fan.x[0, :2]) / sigma))


@functools.lru_cache(maxsize=1)
def _unread(plan: Plan) -> list[tuple[np.ndarray, float]]:
    return [layers.unread(plan.question, plan.model, layer) for layer in plan.mapped.layers]


def _displacement(grid: Grid, starts: Starts, figure: np.ndarray) -> np.ndarray | float:
    """What moving a start off an end may have changed: all that the figure differs by from the end's own value."""
    if not starts.displaced.any():
        return 0.0
    return np.asarray((_beyond_rebates(grid, starts, figure) * starts.displaced[:, None]).sum(axis=0))


def _beyond_rebates(grid: Grid, starts: Starts, figure: np.ndarray) -> np.ndarray:
    """By [side, bank, point]: how far the figure is from what it would be on that end."""
    rebates = grid.model.probe(("frame",), {at.AT_TIME: starts.time}, [at.REBATE_LOW, at.REBATE_HIGH], tangents=True)
    return np.asarray(abs(figure - starts.state[1, 0] * rebates))


def _from_starting_inside(grid: Grid, starts: Starts) -> np.ndarray:
    """By point, as a share. Beside a barrier that kills, a plain figure goes as the distance at which its paths start.

    A slope in x does not, and a value's error bar already holds what its paths need not have met.
    """
    facts = grid.model.facts
    share = np.zeros(len(starts.time))
    if not grid.solved and facts.order == 0 and (facts.banks > 1 or grid.plan.problem.has_carrier):
        distance = reading.to_barrier(grid, starts)
        moved = abs(starts.rows[:, driver.STATE] - starts.xi)
        np.divide(moved, distance + moved, out=share, where=distance > 0)
    return share


def in_correction(grid: Grid, starts: Starts) -> np.ndarray:
    """By point: the share of the paths' correction that keeping them off the ends may have changed."""
    plan = grid.plan
    share = _from_starting_inside(grid, starts)
    for layer in plan.mapped.layers:
        end = layer.end
        share += layers.CLAMP_ERROR
        if end.kind == RETURNS and not end.exact:  # the defect keeps a pole
            share += layers.CLAMP_ERROR ** min(2 * end.gamma - 1, 1)
        if end.kind != RETURNS:  # in the end cell, the residual is cut off where it is last read
            cell = grid.heads if layer.side == 0 else grid.tails
            share += min(plan.model.data.constants[slots.DEEPEST_LOW + layer.side] / grid.half[cell].min(), 1)
        # Paths from a start within the clamp correct the guide on the clamp instead. It is level there only if they
        # come back.
        is_scaled = plan.model.facts.order == 1 and layer.side in level_sides(plan)  # as a delta's weight is there
        if end.kind != RETURNS or (plan.model.facts.order > 0 and not (starts.on_end.any() or is_scaled)):
            within = abs(starts.state[0, 0] - layer.side) < abs(plan.inside[layer.side] - layer.side) * (1 - 1e-6)
            share[within & ~starts.on_end] = 1
    return share
