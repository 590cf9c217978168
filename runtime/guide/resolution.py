"""How fine a first mesh is, for each of its two uses.

Paths meet the residual in absolute value, so a guide for them needs a mesh that is graded deeply towards each
singular point. The figure itself is far more accurate than that, because the residual is orthogonal to low
polynomials on each patch. A figure alone needs the smooth part resolved, and little grading.

A deviation is the standard deviation of the noise, over the horizon or over an epoch.
"""

from typing import NamedTuple

from killedsde.runtime.guide.intervals import ANY_SIZE


class Resolution(NamedTuple):
    singular: float  # the relative residual that the cells beside one singular point may leave
    longest_cell: float  # in deviations
    outer_cell: float  # the same, at one deviation from a singular point
    longest_slab: float  # as a share of the horizon
    outer_slab: float  # as a share of its epoch, at that epoch's far end from a singular point
    slab_ratio: float  # between neighbours, at most
    slab_per_cell: float  # an epoch's last slab, over the square of its finest cell
    early_layer: float  # a density's cell at a barrier, over the layer that the earliest hits make there
    front_cell: float  # in widths of a front that travels
    front_slab: float  # the widths that it travels in a slab
    sets_pace: bool  # the cells also say how long a path's steps are

    def coarsest(self) -> "Resolution":
        """With hardly any grading, for a problem whose mesh would not fit otherwise."""
        return self._replace(singular=1.0, outer_cell=ANY_SIZE, outer_slab=ANY_SIZE, slab_ratio=7.0, slab_per_cell=0.2)


def for_paths(residual: float, is_curve: bool) -> Resolution:
    """For about this residual, relative to the value.

    The factors were tuned on barrier options. The exponents are those that give every cell and every slab the same
    residual. A curve in time has points at many ages, and each needs the slabs near it to be short.
    """
    return Resolution(
        singular=residual / 3,
        longest_cell=1.5,
        outer_cell=2.5 * residual ** (1 / 7),
        longest_slab=0.5,
        outer_slab=2.4 * residual ** (1 / 6),
        slab_ratio=3.5 if is_curve else 7.0,
        slab_per_cell=0.03,
        early_layer=2.0,
        front_cell=0.85 * (residual / 1e-4) ** (1 / 7),
        front_slab=0.45 * (residual / 1e-4) ** (1 / 6),
        sets_pace=True,
    )


def for_figure(error: float, is_curve: bool) -> Resolution:
    """For about this relative error in the figure.

    A curve in time is read inside the slabs, where the order is 6, and not only at their ends, where it is 9.
    """
    fineness = min(max((error / 1e-5) ** (1 / 8), 0.3), 1.7)
    return Resolution(
        singular=0.1 * fineness**2,
        longest_cell=2.5 * fineness,
        outer_cell=ANY_SIZE,
        longest_slab=(0.12 if is_curve else 0.4) * fineness,
        outer_slab=ANY_SIZE,
        slab_ratio=(1.7 if is_curve else 3.0) ** fineness,
        slab_per_cell=1.0,
        early_layer=2.0 if error < 1e-4 else ANY_SIZE,
        front_cell=2.0 * fineness,
        front_slab=1.6 * fineness,
        sets_pace=False,
    )
