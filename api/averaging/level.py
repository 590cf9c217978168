"""One axis of the rule. It turns its rows into the rows at its nodes, and their answers back into its own."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from killedsde.averaging.cuts import Cuts
from killedsde.averaging.mesh import ABOVE, BELOW, Mesh
from killedsde.averaging.panels import Panel
from killedsde.averaging.rows import Rows, is_array, pick
from killedsde.averaging.shapes import Shape
from killedsde.averaging.weighing import Weighed, weigh

#: The answer beyond the last node is taken to be within so many times that on it. Where it grows much faster, the
#: product with the law's density has not yet begun to fall, and even this bound is too large to be left.
_BEYOND = 10.0
_OF_LAST_TERMS = 0.5  # the error of a mean, as a share of the last two terms' sizes. Their signs cancel most of it
_FASTEST_FALL, _NODES_TO_TRUST = (
    0.1,
    7,
)  # and no less than this share of that, from so many nodes on, if terms fall fast
_NOISE = 0.5  # an error below so many times that of the nodes is not the panel's own
_PLATEAU = 30.0  # nor is one below so many, if it has stopped falling: a guide may be worse than it was asked to be
_NODES_TO_JUDGE, _SLOW = 9, 0.25  # from so many nodes on, convergence is slow if two more leave this share
WORTH_MENDING = 0.1  # of the allowed error


class Answers(NamedTuple):
    """By [row, channel]."""

    value: np.ndarray
    error: np.ndarray  # of the rule
    scale: np.ndarray  # what the value would be if nothing in it cancelled


class Noise(NamedTuple):
    """The error that the guides' figures may have."""

    relative: float
    floor: float
    least_figure: float  # that has digits of its own

    def floor_under(self, weights: np.ndarray) -> np.ndarray:
        """The floor that nodes with these weights may be blamed for.

        Under a logarithm a node far below the floor has a vast weight. That is the rule's fault, and refining mends it.
        """
        return np.asarray(self.floor / np.maximum(abs(weights), 1))


@dataclasses.dataclass
class _Part:
    """Rows that are in one panel, or that are solved for separately."""

    rows: np.ndarray
    children: np.ndarray  # by [row, node]
    mesh: Mesh
    panel: Panel | None


class _Fault(NamedTuple):
    """An error that refining would lessen: a panel's, or that of a tail on one side."""

    part: _Part
    side: int | None
    errors: np.ndarray  # by [row of the part, channel]
    earlier: np.ndarray  # the same with two nodes fewer
    inherited: np.ndarray  # what the errors at the nodes add up to


@dataclasses.dataclass
class Level:
    cuts: Cuts
    kept: set[str]  # the columns that later levels and the solver need
    costly: set[str]
    interpolates: bool

    def __post_init__(self) -> None:
        self.axis = self.cuts.axis
        self._meshes: dict[tuple[float, ...], Mesh] = {}
        self._parts: list[_Part] = []
        self._faults: list[_Fault] = []
        #: By channel, from children to rows: the rule itself, and then what the laws' motion adds to each derivative.
        self.matrices: dict[int, Any] = {}

    @np.errstate(all="ignore")
    def expand(self, rows: Rows) -> Rows:
        """The children: each kind of row at each node of the panels that its law meets."""
        self._rows = rows
        self._size = rows.size
        self._law = self.axis.law(rows)
        self._rates = self.axis.rates(rows)
        self._parts = []
        remaining = rows.only(self.kept - {self.axis.name})
        _, kinds = remaining.distinct()
        sharing = remaining.only(self.costly)
        parents = []
        places = []
        count = 0
        for family in sharing.groups():
            key = tuple(sharing.columns[name][family[0]] for name in sharing.varying())
            mesh = self._meshes.setdefault(key, Mesh(self.cuts))
            law = self._law.take(family)
            mesh.cover(rows.take(family), law, self.interpolates)
            values = np.broadcast_to(law.origin, len(family))
            is_single = np.broadcast_to((law.width == 0) & (not self.axis.moves), len(family))
            alone = np.ones(len(family), bool)
            for panel in self._panels(mesh):
                first, last = (np.clip(law.standard(edge), *law.span) for edge in (panel.low, panel.high))
                inside = np.where(is_single, panel.holds_between_nodes(values), first < last)
                if self.axis.is_time and mesh.panels and panel is mesh.panels[0]:
                    # The first node bounds the error of all that lies before it, so a law that ends there needs it too.
                    inside = inside | (~is_single & (law.below(panel.low) > law.below(0.0)))
                if not (panel.count and inside.any()):
                    continue
                alone &= ~inside
                _, firsts, which = np.unique(kinds[family[inside]], return_index=True, return_inverse=True)
                children = count + which[:, None] * panel.count + np.arange(panel.count)
                self._parts.append(_Part(family[inside], children, mesh, panel))
                parents.append(family[inside][firsts].repeat(panel.count))
                places.append(np.tile(panel.places, len(firsts)))
                count += len(parents[-1])
            if alone.any():
                self._parts.append(_Part(family[alone], count + np.arange(alone.sum())[:, None], mesh, None))
                parents.append(family[alone])
                places.append(values[alone].clip(min=0 if self.axis.is_time else -math.inf))
                count += len(parents[-1])
        for channel in {channel for mesh in self._meshes.values() for own in mesh.speeds.values() for channel in own}:
            self._rates.setdefault(channel, [0.0] * len(self._law.arguments))
        return remaining.take(np.concatenate(parents)).having(self.axis.name, np.concatenate(places))

    def _panels(self, mesh: Mesh) -> list[Panel]:
        """In T, all that lies before the first node counts as T = 0."""
        if not self.axis.is_time:
            return mesh.panels
        return [Panel(-math.inf, mesh.panels[0].low if mesh.panels else 0.0, 1, False), *mesh.panels]

    def _columns(self, rows: np.ndarray) -> tuple[Shape, dict[int, list[Any]]]:
        """The law of these rows and its rates, as columns. What they all share is one number."""

        def column(values: Any) -> Any:
            own = pick(values, rows)
            if not is_array(own):
                return own
            return own[0] if (own == own[0]).all() else own[:, None]

        law = self.axis.shape([column(values) for values in self._law.arguments])
        return law, {channel: [column(values) for values in own] for channel, own in self._rates.items()}

    def _weighed(self, part: _Part, values: np.ndarray) -> Weighed:
        if part.panel is None:
            weights = np.zeros(values.shape)
            weights[:, 0] = 1
            return Weighed(weights, np.zeros(values.shape[:2]), np.zeros(values.shape[:2]))
        law, rates = self._columns(part.rows)
        key = [np.asarray(array).tobytes() for array in (values, *law.arguments, *sum(rates.values(), []))]
        if not (part.panel.kept and part.panel.kept[0] == key):
            part.panel.kept = key, weigh(part.panel, law, rates, part.mesh.speeds, values)
        found: Weighed = part.panel.kept[1]
        share = np.where(law.width > 0, share_left(found.errors, found.earlier, part.panel.count), 1.0)
        return found._replace(errors=share * found.errors, earlier=share * found.earlier)

    @np.errstate(all="ignore")
    def combine(self, children: Answers, noise: Noise) -> Answers:
        from scipy import sparse

        self._faults = []
        own = np.zeros((self._size, children.value.shape[1]))
        doubt = children.error + noise.relative * children.scale
        # The logarithm of a node that has no digits would give its error a vast weight. A 0 rules the logarithm out.
        has_digits = abs(children.value[:, 0]) > children.error[:, 0] + noise.least_figure
        fitted = children.value.copy()
        fitted[~has_digits, 0] = 0
        weights = []
        for part in self._parts:
            weighed = self._weighed(part, fitted[part.children].swapaxes(1, 2))
            weights.append(weighed.weights)
            if part.panel is None:
                continue
            errors = np.nan_to_num(weighed.errors, nan=math.inf, posinf=math.inf)
            own[part.rows] += errors
            sizes = abs(weighed.weights)
            doubts = doubt[part.children].swapaxes(1, 2) + noise.floor_under(sizes[:, :1])
            inherited = (sizes[:, :1] * doubts).sum(axis=2)
            inherited[:, 1:] += (sizes[:, 1:] * doubts[:, :1]).sum(axis=2)
            mendable = np.where(errors < _NOISE * inherited, 0, errors)
            self._faults.append(_Fault(part, None, mendable, weighed.earlier, inherited))
            for side, tail in self._tails(part, children.value):
                own[part.rows] += tail
                self._faults.append(_Fault(part, side, tail, tail, tail))

        rows = np.concatenate([part.rows.repeat(part.children.shape[1]) for part in self._parts])
        columns = np.concatenate([part.children.ravel() for part in self._parts])
        self.matrices = {}
        for channel in (0, *self._rates):
            entries = np.concatenate([block[:, channel].ravel() for block in weights])
            self.matrices[channel] = sparse.csr_array((entries, (rows, columns)), (self._size, len(children.value)))
        moduli = {channel: abs(matrix) for channel, matrix in self.matrices.items()}
        error = np.nan_to_num(own + applied(moduli, children.error), nan=math.inf, posinf=math.inf)
        return Answers(applied(self.matrices, children.value), error, applied(moduli, children.scale))

    def _tails(self, part: _Part, values: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The error of leaving out what lies beyond the mesh, if this panel is at its end."""
        panel = part.panel
        panels = part.mesh.panels
        assert panel
        found: list[tuple[int, np.ndarray]] = []
        if not panels or not (panel is panels[0] or panel is panels[-1] or panel.count == 1):
            return found
        law, rates = self._columns(part.rows)
        if panel.count == 1:
            mass = law.below(panel.high) - law.below(0.0)
            change = self._at_first_node(part, values) - values[part.children[:, 0]]
            return [(BELOW, self._left_out(law, rates, mass, change))]
        if panel is panels[0] and not self.axis.is_time:
            found.append((BELOW, self._left_out(law, rates, law.below(panel.low), values[part.children[:, 0]])))
        if panel is panels[-1]:
            found.append((ABOVE, self._left_out(law, rates, law.above(panel.high), values[part.children[:, 1]])))
        return found

    def _at_first_node(self, part: _Part, values: np.ndarray) -> np.ndarray:
        """For the rows of the part that counts as T = 0. It is infinite for a row that has no such node."""
        found = np.full((self._size, values.shape[1]), math.inf)
        for other in self._parts:
            if other.panel is part.mesh.panels[0]:
                found[other.rows] = values[other.children[:, 0]]
        return np.asarray(found[part.rows])

    def _left_out(self, law: Shape, rates: dict[int, list[Any]], mass: Any, values: np.ndarray) -> np.ndarray:
        errors = _BEYOND * mass * abs(values)
        for channel, rate in rates.items():
            speed = sum(abs(move * value) for move, value in zip(law.moves(1.0), rate, strict=True))
            errors[:, channel : channel + 1] += errors[:, :1] * _BEYOND * speed / law.width
        return np.where(mass > 0, np.nan_to_num(errors, nan=math.inf, posinf=math.inf), 0)

    @property
    def only_panel(self) -> Panel | None:
        """The one that every mesh consists of, if they are all alike."""
        first, *others = (mesh.panels for mesh in self._meshes.values())
        if len(first) != 1 or not first[0].count:
            return None
        ends = [(first[0].low, first[0].high)]
        return first[0] if all([(panel.low, panel.high) for panel in own] == ends for own in others) else None

    @property
    def is_coarse(self) -> bool:
        return any(mesh.is_coarse for mesh in self._meshes.values())

    @np.errstate(all="ignore")
    def look_further(self) -> bool:
        """For an answer that is 0 at every node, though a cut in a far tail may change that. False if there is none."""
        parts = {id(part.mesh): part for part in self._parts}.values()
        extended = [part.mesh.look_further(self._rows.take(part.rows), self._law.take(part.rows)) for part in parts]
        return any(extended)

    @np.errstate(all="ignore")
    def pass_down(self, urgency: np.ndarray) -> np.ndarray:
        """Urgency is one over the error that a row may have, by [row, channel]. This is that of the children."""
        found = np.zeros((self.matrices[0].shape[1], urgency.shape[1]))
        for channel, matrix in self.matrices.items():
            entries = matrix.tocoo()
            sizes = np.nan_to_num(abs(entries.data))
            if channel == 0:
                np.maximum.at(found, entries.col, sizes[:, None] * urgency[entries.row])
            else:
                np.maximum.at(found[:, 0], entries.col, sizes * urgency[entries.row, channel])
        return found

    @np.errstate(all="ignore")
    def badness(self, urgency: np.ndarray) -> np.ndarray:
        """For each fault, its largest share of the error that a point of the run may have."""
        return np.array([urgent_share(fault.errors, urgency[fault.part.rows]).max() for fault in self._faults])

    @np.errstate(all="ignore")
    def refine(self, urgency: np.ndarray, worst: float) -> bool:
        """Mend the faults that matter. `worst` is the largest badness on any level. False if none could be."""
        changed = False
        for fault, badness in zip(self._faults, self.badness(urgency), strict=True):
            part = fault.part
            if not badness > min(WORTH_MENDING, worst / 3):
                continue
            if fault.side is not None:
                changed |= part.mesh.extend(fault.side)
            else:
                assert part.panel
                convergence = badness / urgent_share(fault.earlier, urgency[part.rows]).max()
                is_slow = part.panel.count >= _NODES_TO_JUDGE and convergence > _SLOW
                if not (is_slow and badness < _PLATEAU * urgent_share(fault.inherited, urgency[part.rows]).max()):
                    changed |= part.mesh.refine(part.panel, self._law.take(part.rows), is_slow)
        return changed


@np.errstate(all="ignore")
def share_left(last: np.ndarray, earlier: np.ndarray, nodes: int) -> np.ndarray | float:
    """The error of a mean as a share of the last two terms. Those to come fall as these did from the two before."""
    if nodes < _NODES_TO_TRUST:
        return _OF_LAST_TERMS
    return np.asarray(_OF_LAST_TERMS * np.clip(np.nan_to_num(2 * last / earlier, nan=1), _FASTEST_FALL, 1))


def urgent_share(errors: np.ndarray, urgency: np.ndarray) -> np.ndarray:
    return np.where((urgency > 0) & (errors > 0), errors * urgency, 0)


def applied(matrices: dict[int, Any], children: np.ndarray) -> np.ndarray:
    found = np.asarray(matrices[0] @ children)
    for channel, matrix in matrices.items():
        if channel:
            found[:, channel] += matrix @ children[:, 0]
    return found
