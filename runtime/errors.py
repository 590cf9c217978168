"""The exceptions and the warning that every layer shares."""


class KilledSDEError(Exception):
    """A refusal: killedsde will not give a number that it cannot stand behind."""


class InputError(KilledSDEError, ValueError):
    """The input is malformed, or the method does not hold for it."""


class NumericalError(KilledSDEError, ArithmeticError):
    """A path met a value that is not finite."""


class EstimateWarning(UserWarning):
    """There is an estimate, and something to know before relying on it."""
