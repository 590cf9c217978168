"""A rough, deterministic picture of how far paths go: curves that spread out by so many standard deviations.

It says where to check the model, and how large a table and a mesh to build. No estimate's mean depends on it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.jit import Pointer, inlined, internal, stage
from killedsde.runtime.native.module import Call, Model, run_list
from killedsde.runtime.native.primitives import keep_scalar
from killedsde.runtime.planning.epochs import Epochs, following_sigma
from killedsde.runtime.planning.shifts import Shift

#: Out to so many standard deviations a model must be sound. Beyond that, a fault only ends the mesh.
NEAR = 6.0
#: The curves: two at NEAR, and two at the mesh's depth. Each is traced in the lane of its number.
NEAR_LOW, NEAR_HIGH, DEEP_LOW, DEEP_HIGH = range(4)
NEAR_CURVES = slice(NEAR_LOW, NEAR_HIGH + 1)
DEEP_CURVES = slice(DEEP_LOW, DEEP_HIGH + 1)
ALL_CURVES = slice(None)
_CURVES = 4

_GRID = (np.arange(1, 17) / 16) ** 2  # the shares of the horizon at which the curves are kept
_TIMED_GRID = (np.arange(1, 129) / 128) ** 1.5  # the same, for a model that depends on time
_MOST_GROWTH = 0.5  # e-folds of a drift that repels, to a step
_MOST_STEPS = 2000  # but the steps are never shorter than this many would be
_MOST_LEAD = 2.0  # a deep curve's lead over a Gaussian's, past which it moves by its noise alone
_SPARE_NOISE = 3.0  # and then by so many times that noise
_HALVINGS = 12  # of a move that meets a fault, before the curve counts as stopped by it
_OVERTAKING = 1.3  # a deep curve outruns the drift, so that what enters a mesh at its end stays clear of the paths
_MARGIN = 0.03  # of the near curves' distance: a deep one gets this far past them, however steep the hill
_SPARE_WORK = 3.0  # a long horizon gives a path many tries at a hill
_FLAT = 1e-100  # a hill whose drift has sunk below this share of its strength is forgotten
_POLE_SPEED = 4.5  # over √t: how fast the strongest pole that a kernel takes drives a path that starts on it
_INSIDE = 1e-9  # a formula may switch or fail exactly on a barrier, so a curve stays this far off
_MOST_SWING = 1.0  # e-folds that σ may rise and fall by in all, before the curves have to be followed in x


class Fan(NamedTuple):
    """All but the times are by [time, curve]."""

    t: np.ndarray
    at: np.ndarray  # ξ
    x: np.ndarray
    drift: np.ndarray  # the chain's
    width: np.ndarray
    stopped: np.ndarray  # 1 once it has met a value that is not finite


class _Tracing(NamedTuple):
    times: np.ndarray  # the model's
    starts_epoch: np.ndarray  # 1 at each time that does
    depth: float
    time_sign: float
    horizon: float
    in_x: bool  # whether it is in x, and not in w, that a curve never moves inward
    coefficients: tuple[Call, ...]  # from AT to the chain's coefficients there
    start: tuple[Call, ...]  # from STATE to AT
    # The state of each curve.
    w: np.ndarray
    x: np.ndarray
    variance: np.ndarray  # that its noise has gathered since it last met an end
    climbed: np.ndarray  # twice the potential of the drift that it has climbed
    eased: np.ndarray  # the share of its strength that this drift has kept since
    push: np.ndarray  # the drift outward
    stopped: np.ndarray
    wanted: np.ndarray  # the move outward in this step, and what is left of it after halving
    move: np.ndarray
    old_sigma: np.ndarray
    # The fields of the `Fan`.
    fan_at: np.ndarray
    fan_x: np.ndarray
    fan_drift: np.ndarray
    fan_width: np.ndarray
    fan_stopped: np.ndarray


_tracing_of = reader(_Tracing)


@inlined
def _near_curve(curve: int) -> int:
    """The near one on the same side."""
    return curve % 2


@inlined
def _outward(curve: int) -> int:
    return 1 if _near_curve(curve) == NEAR_HIGH else -1


@inlined
def _push(lanes: Pointer, given: _Tracing, curve: int) -> float:
    """The model's drift outward. A pole counts only where it leads outward.

    It offsets any drift inward in full, but adds no more speed than it could have given a path so far.
    """
    drift = given.time_sign * lanes[at.DRIFT + curve]
    if given.in_x:
        drift -= lanes[at.FRAME_DRIFT + curve]
    age = abs(lanes[at.AT_TIME + curve])
    most = _POLE_SPEED / math.sqrt(age + 1e-300) if age != 0.0 else 0.0
    regular = _outward(curve) * drift
    pole = min(max(_outward(curve) * lanes[at.POLE + curve], 0.0), most + max(-regular, 0.0))
    return float(regular + pole)


@internal
def _cross(lanes: Pointer, constants: Pointer, given: _Tracing, before: float, after: float) -> None:
    """From one of the model's times to another at the same x. The curves' spread is measured anew in the later σ."""
    keep_scalar()
    for time in (before, after):
        for curve in range(_CURVES):
            lanes[at.AT_TIME + curve] = given.time_sign * time
            lanes[at.STATE + curve] = given.x[curve]
            given.old_sigma[curve] = lanes[at.SIGMA + curve]
        run_list(given.start, lanes, constants, _CURVES)
    for curve in range(_CURVES):
        ratio = given.old_sigma[curve] / lanes[at.SIGMA + curve]
        given.variance[curve] *= ratio * ratio
        given.climbed[curve] *= min(ratio * ratio, 1.0)


@internal
def _ease(lanes: Pointer, given: _Tracing) -> None:
    """Time has passed, and the curves have not moved yet. A hill that a curve has climbed sinks as its drift weakens.

    It rises again if the drift recovers, or a drift that comes and goes would let the curve creep up any hill.
    """
    keep_scalar()
    for curve in range(_CURVES):
        before = given.push[curve]
        now = _push(lanes, given, curve)
        if not before < 0.0:
            continue
        eased = min(given.eased[curve] * (now / before), 1.0)
        if eased > _FLAT:
            given.climbed[curve] *= eased / given.eased[curve]
            given.eased[curve] = eased
        else:
            given.climbed[curve] = 0.0
            given.eased[curve] = 1.0
        if now > before:
            given.push[curve] = now


@internal
def _propose(lanes: Pointer, given: _Tracing, dt: float) -> None:
    """Each curve moves by its noise, and by the drift if that leads outward."""
    keep_scalar()
    for curve in range(_CURVES):
        variance = given.variance[curve]
        noise = (math.sqrt(variance + dt) - math.sqrt(variance)) * math.sqrt(abs(lanes[at.DIFFUSIVITY + curve]))
        carried = max(given.push[curve], 0.0) * dt
        if dt == 0.0:  # an epoch starts
            given.w[curve] = lanes[at.AT + curve] * lanes[at.WIDTH]
            given.push[curve] = 0.0
            wanted = 0.0
        elif curve < DEEP_LOW:
            wanted = NEAR * noise + carried
        else:
            wanted = given.depth * noise + carried * _OVERTAKING
            if variance != 0.0:
                lead = abs(given.w[curve] - given.w[_near_curve(curve)])
                room = _MOST_LEAD * given.depth / NEAR * abs(given.w[NEAR_HIGH] - given.w[NEAR_LOW]) - lead
                wanted = min(wanted, max(room, 0.0) + _SPARE_NOISE * given.depth * noise)
        given.wanted[curve] = wanted
        given.move[curve] = wanted if given.stopped[curve] == 0.0 and wanted >= 0.0 else 0.0


@internal
def _try(lanes: Pointer, constants: Pointer, given: _Tracing, attempt: int) -> bool:
    """Halve each move that meets a fault or climbs too far, and say whether none did.

    Climbing the drift's potential by V has a chance of about exp(−2V).
    """
    keep_scalar()
    barriers = constants[slots.BARRIERS]
    width = lanes[at.WIDTH]
    offset = _INSIDE * min(math.sqrt(given.horizon), width if barriers > 1 else math.inf)
    bottom = max(offset, constants[slots.CLAMP_LOW])
    top = width - max(offset, constants[slots.CLAMP_HIGH])
    for curve in range(_CURVES):
        w = given.w[curve] + _outward(curve) * given.move[curve]
        if barriers > 0 and w < bottom:
            w = bottom
        elif barriers > 1 and w > top:
            w = top
        lanes[at.AT + curve] = w / width
    run_list(given.coefficients, lanes, constants, _CURVES)

    settled = True
    for curve in range(_CURVES):
        move = given.move[curve]
        push = _push(lanes, given, curve)
        diffusivity = lanes[at.DIFFUSIVITY + curve]
        sound = abs(push + lanes[at.DRIFT_W + curve] + lanes[at.STATE + curve]) < math.inf and diffusivity > 0.0
        climbed = given.climbed[curve] - (push + given.push[curve]) * move / diffusivity
        deviations = NEAR if curve < DEEP_LOW else given.depth
        within_reach = climbed <= 0.5 * deviations * deviations + _SPARE_WORK
        lead = abs(given.w[curve] - given.w[_near_curve(curve)]) + move
        within_margin = curve >= DEEP_LOW and lead < _MARGIN * abs(given.w[NEAR_HIGH] - given.w[NEAR_LOW])
        if sound and (within_reach or within_margin):
            continue
        if move != 0.0:
            settled = False
        if not sound and (attempt >= _HALVINGS or move == 0.0):
            given.stopped[curve] = 1.0
        given.move[curve] *= 0.5 if attempt < _HALVINGS else 0.0
    return settled


@internal
def _accept(lanes: Pointer, given: _Tracing, dt: float) -> float:
    """Make the moves. Returns the fastest rate at which a drift that carries a curve grows."""
    keep_scalar()
    growth = 0.0
    for curve in range(_CURVES):
        push = _push(lanes, given, curve)
        w = lanes[at.AT + curve] * lanes[at.WIDTH]
        met_an_end = abs(w - given.w[curve] - _outward(curve) * given.move[curve]) > 1e-12 * abs(w)
        if met_an_end:
            given.variance[curve] = 0.0
            given.climbed[curve] = 0.0
        else:
            work = -(push + given.push[curve]) * abs(w - given.w[curve]) / lanes[at.DIFFUSIVITY + curve]
            given.variance[curve] += dt * given.move[curve] / (given.wanted[curve] + 1e-300)
            given.climbed[curve] = max(given.climbed[curve] + work, 0.0)
            if push > 0.0 and given.stopped[curve] == 0.0:
                growth = max(growth, given.time_sign * lanes[at.DRIFT_W + curve])
        given.w[curve] = w
        given.push[curve] = push
        given.x[curve] = lanes[at.STATE + curve]
    return growth


@internal
def _record(lanes: Pointer, given: _Tracing, time_number: int) -> None:
    keep_scalar()
    for curve in range(_CURVES):
        entry = time_number * _CURVES + curve
        given.fan_at[entry] = lanes[at.AT + curve]
        given.fan_x[entry] = lanes[at.STATE + curve]
        given.fan_drift[entry] = lanes[at.DRIFT + curve]
        given.fan_width[entry] = lanes[at.WIDTH + curve]
        given.fan_stopped[entry] = given.stopped[curve]


@stage(reads=[], writes=[at.AT_TIME, at.STATE, at.AT])
def _trace(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Through `count` times, with more steps between them where the drift repels. A curve never moves inward."""
    keep_scalar()
    given = _tracing_of(constants)
    t = given.times[0]
    growth = 0.0
    k = 0
    while k < count:
        target = given.times[k]
        dt = min(target - t, max(_MOST_GROWTH / (growth + 1e-300), given.horizon / _MOST_STEPS))
        if given.starts_epoch[k] > 0.0:
            _cross(lanes, constants, given, t, target)
            t = target
            dt = 0.0
        before = t
        t = t + dt if dt < target - t else target
        if given.in_x:
            _cross(lanes, constants, given, before, t)
        for curve in range(_CURVES):
            lanes[at.AT_TIME + curve] = given.time_sign * t
        run_list(given.coefficients, lanes, constants, _CURVES)
        if given.in_x:
            for curve in range(_CURVES):
                given.w[curve] = lanes[at.AT + curve] * lanes[at.WIDTH]
        _ease(lanes, given)
        _propose(lanes, given, dt)
        for attempt in range(_HALVINGS + 2):
            if _try(lanes, constants, given, attempt):
                break
        growth = _accept(lanes, given, dt)
        if t == target:
            _record(lanes, given, k)
            k += 1


def trace(
    model: Model,
    epochs: Epochs,
    marks: np.ndarray,
    lowest: float,
    highest: float,
    depth: float,
    shifts: Sequence[Shift] = (),
) -> Fan:
    """From the values of x that are lowest and highest in w, through every epoch, mark and shift."""
    first = epochs.first[0]
    end = epochs.last[-1]
    grid = _TIMED_GRID if model.facts.timed else _GRID
    inner = np.concatenate([marks, first + (end - first) * grid])
    inner = inner[inner < epochs.last[epochs.first.searchsorted(inner, "right") - 1]]
    times = np.unique(np.concatenate([epochs.first, epochs.last, inner]))
    # A σ that falls stretches w, and one that rises shrinks it. Curves that never move inward in w would take every
    # stretch and no shrinking, and so run away. Under such a σ it is in x that they never move inward.
    resolved, swing = following_sigma(model, epochs, times, lowest)
    in_x = model.facts.guided and swing > _MOST_SWING
    if in_x:
        times = resolved
    starts_epoch = np.zeros(len(times))
    starts_epoch[times.searchsorted(epochs.first)] = 1

    fan = Fan(times, *np.empty((len(Fan._fields) - 1, len(times), _CURVES)))
    tracing = _Tracing(
        times=times,
        starts_epoch=starts_epoch,
        depth=depth,
        time_sign=problem_of(model.facts).time_sign,
        horizon=end,
        in_x=in_x,
        coefficients=("frame", "coefficients"),
        start=("start",),
        w=np.zeros(_CURVES),
        x=np.array([lowest, highest, lowest, highest]),
        variance=np.zeros(_CURVES),
        climbed=np.zeros(_CURVES),
        eased=np.ones(_CURVES),
        push=np.zeros(_CURVES),
        stopped=np.zeros(_CURVES),
        wanted=np.zeros(_CURVES),
        move=np.zeros(_CURVES),
        old_sigma=np.zeros(_CURVES),
        fan_at=fan.at,
        fan_x=fan.x,
        fan_drift=fan.drift,
        fan_width=fan.width,
        fan_stopped=fan.stopped,
    )
    start = 0
    for shift in shifts:
        if shift.epoch + 1 < len(epochs.first):
            stop = int(times.searchsorted(epochs.first[shift.epoch + 1]))
            model.call(_trace, stop - start, _from(tracing, start))
            _carry(tracing, shift, NEAR_CURVES)
            _carry(tracing, shift, DEEP_CURVES)
            start = stop
    model.call(_trace, len(times) - start, _from(tracing, start) if start else tracing)
    return fan


def _from(tracing: _Tracing, start: int) -> _Tracing:
    """For the times from that number on. The curves' state is shared."""
    by_time = "times", "starts_epoch", "fan_at", "fan_x", "fan_drift", "fan_width", "fan_stopped"
    return tracing._replace(**{name: getattr(tracing, name)[start:] for name in by_time})


def _carry(tracing: _Tracing, shift: Shift, curves: slice) -> None:
    """Put a pair of curves on the ends of what a shift makes of the range between them."""
    before = tracing.x[curves].copy()
    if not np.isfinite(before).all():
        return
    image = shift.image(before.min(), before.max())
    kept = np.flatnonzero(np.isfinite(image.y))
    if image.fault or not len(kept):  # the checks will name the fault; and if no path goes on, any range will do
        return
    extremes = kept[[image.y[kept].argmin(), image.y[kept].argmax()]][:: shift.model.facts.direction]
    after = image.y[extremes]

    # A curve's next moves are the shorter the more variance it has gathered, so it keeps no more than is sure.
    model = shift.model
    slope = model.probe(("event",), {at.AT_TIME: shift.date, at.STATE: before}, [at.SHIFT_SLOPE])[0]
    stretch = slope * model.inspect(shift.date, before, at.SIGMA)[0] / model.inspect(shift.after, after, at.SIGMA)[0]
    is_its_own_image = (image.x[extremes] == before) & image.inside[extremes]
    kept_share = np.where(is_its_own_image, np.fmin(stretch**2, 1), 0)
    went_outward = (after - before) * np.array([-1, 1]) * model.facts.direction >= 0
    tracing.variance[curves] *= kept_share
    tracing.climbed[curves] *= np.where(went_outward, kept_share, 0)
    tracing.x[curves] = after
