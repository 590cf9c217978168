"""The parameters of a likelihood by name. One that `by` names has a value for each label, such as v[easy]."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from killedsde.checking.arguments import suggestion
from killedsde.checking.parameters import parameter_values
from killedsde.fitting.trials import Trials, groups, spelt
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.tokens import plain_name


class Labelled(NamedTuple):
    names: list[str]
    own: np.ndarray  # for each trial, which of them is its own


def typed_values(params: Any) -> dict[str, Any]:
    """A row of a data frame does as well as a dictionary."""
    return parameter_values(dict(params.items()) if hasattr(params, "items") else params, [])


class Names:
    """`needed` gives the names in all formulas, which depend on the values where some are laws."""

    def __init__(
        self,
        trials: Trials,
        by: Mapping[str, tuple[str, ...]],
        defaults: Mapping[str, Any],
        needed: Callable[[Mapping[str, Any]], list[str]],
    ) -> None:
        self._trials = trials
        self._defaults = defaults
        self._needed = needed
        self._labelled: dict[str, Labelled] = {}
        known = needed(defaults)
        for name, conditions in by.items():
            if name in trials.conditions:
                raise InputError(f"by: {name!r} is a parameter, and also a condition. Rename one of them")
            if name not in known:
                hint = suggestion(name, known) or ' It maps a parameter to a condition, as in {"v": "difficulty"}.'
                raise InputError(f"by: {name!r} is in no formula.{hint}")
            columns = [trials.labels[condition] for condition in conditions]
            first, own = groups(columns, len(trials))
            labels = [",".join(spelt(column[row]) for column in columns) for row in first]
            if len(set(labels)) < len(labels):
                raise InputError(f"by: commas in the labels would give two values of {name!r} one name")
            self._labelled[name] = Labelled([f"{name}[{label}]" for label in labels], own)
        self._bases = {full: name for name, labelled in self._labelled.items() for full in labelled.names}

    def base(self, name: str) -> str:
        """The name that formulas use: v for v[easy]."""
        return self._bases.get(name, name)

    def bases(self, names: Iterable[str]) -> list[str]:
        """Each once, in order."""
        return list(dict.fromkeys(map(self.base, names)))

    def labels(self, name: str) -> list[str]:
        """v[easy] and v[hard] for v. Any other name stands for itself."""
        return self._labelled[name].names if name in self._labelled else [name]

    def applies(self, name: str) -> np.ndarray:
        """For each trial, whether this parameter enters it."""
        if name not in self._bases:
            return np.ones(len(self._trials), bool)
        labelled = self._labelled[self._bases[name]]
        return np.asarray(labelled.own == labelled.names.index(name))

    def all(self, given: Mapping[str, Any]) -> list[str]:
        needed = self._needed({**self._defaults, **given})
        return [full for name in needed if name not in self._trials.conditions for full in self.labels(name)]

    def expanded(self, what: str, given: Any, fixed: Mapping[str, Any]) -> dict[str, Any]:
        """A mapping by name, with v in it replaced by each of its labels that has no entry of its own."""
        if not hasattr(given, "items"):
            raise InputError(f"{what} must be a dictionary by the parameters' names, not {type(given).__name__}")
        typed = {plain_name(str(name)): value for name, value in given.items()}
        self.require_known(what, typed, fixed)
        return {full: typed.get(full, value) for name, value in typed.items() for full in self.labels(name)}

    def require_known(self, what: str, names: Iterable[str], fixed: Mapping[str, Any]) -> None:
        known = self.all(fixed)
        for name in names:
            if name in self._trials.conditions:
                raise InputError(
                    f"{what}: {name!r} is a condition, whose values come with the trials. If it is meant to be a "
                    "parameter, rename it or that column"
                )
            if name not in known and name not in self._labelled:
                listed = ", ".join(known) or "none"
                raise InputError(f"{what}: unknown parameter {name!r}.{suggestion(name, known)} They are: {listed}.")

    def checked(self, params: Any, free: Collection[str] = ()) -> dict[str, Any]:
        """A value for each parameter that is not free, from `params` or else from the model."""
        given = typed_values(params)
        # The model's own params may hold names that only other quantities use.
        spare = self._defaults.keys() - self._bases.keys() - set(self._needed({**self._defaults, **given}))
        given = self.expanded("params", {name: given[name] for name in given if name not in spare}, given)
        found = {}
        for name in self.all(given):
            if name in free:
                continue
            if name not in given and name not in self._defaults and self.base(name) not in self._defaults:
                raise InputError(
                    f"parameter {name!r} has no value. Give it in params, in the bounds of a fit, or as a condition. "
                    "Conditions are read for the names that the model, its own params, x0 and the delay mention."
                )
            found[name] = given.get(name, self._defaults.get(name, self._defaults.get(self.base(name))))
            if isinstance(found[name], np.ndarray):
                raise InputError(f"parameter {name!r} is an array. A value for each trial goes in conditions")
            if name in self._bases and not isinstance(found[name], float):
                raise InputError(f"parameter {name!r} must be a number. For a law, let by name one of its arguments")
        return found

    def spread(self, params: Mapping[str, Any], rows: np.ndarray | None = None) -> dict[str, Any]:
        """What formulas see in these trials. A parameter may be an array of candidates, which take a first axis."""
        if rows is None:
            rows = np.arange(len(self._trials))
        values = {name: column[rows] for name, column in self._trials.conditions.items()}
        for name, value in params.items():
            if name not in self._bases:
                values[name] = np.repeat(value[:, None], len(rows), axis=1) if isinstance(value, np.ndarray) else value
        for name, labelled in self._labelled.items():
            if labelled.names[0] in params:
                table = np.stack(np.broadcast_arrays(*(params[full] for full in labelled.names)), axis=-1)
                values[name] = table[..., labelled.own[rows]]
        return values
