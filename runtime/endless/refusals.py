"""Why an endless horizon gets no answer. A finite T is offered only where it would get one."""

from typing import NoReturn

from killedsde.runtime.errors import InputError


def infinite(reason: str) -> NoReturn:
    raise InputError(f"with T=inf the answer is infinite: {reason}. Give a finite T")


def undecided(reason: str) -> NoReturn:
    """For a cause that lies in the long run."""
    raise InputError(f"with T=inf the answer cannot be decided: {reason}. Give a finite T")


def unsupported(reason: str) -> NoReturn:
    """For a cause that may well stop a finite T too."""
    raise InputError(f"with T=inf the answer cannot be decided: {reason}")


def unpaid(reason: str) -> NoReturn:
    undecided(f"the payoff f is not constant, and {reason}")
