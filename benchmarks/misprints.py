"""The merged weights with the paper's misprints put back, to show what each one does."""

import contextlib
from unittest import mock

from killedsde import Estimator
from killedsde.symbolic.paper import reflection


@contextlib.contextmanager
def printed(*rows):
    """Within this, weights are derived with these rows of the table in docs/paper.md left as printed."""

    class Printed(reflection.Merged):
        def __init__(self, start, barrier, end, noise, dt, last):
            super().__init__(start, barrier, end, noise, dt, last)
            drift = barrier.frame.drift(barrier)
            slope = drift - reflection.outflow(barrier)
            self.last_factor = 4 * (2 * slope - drift) / start.frame.diffusivity(start)
            if 1 in rows:
                self.factor = -self.factor
            if 2 in rows:
                self.d1 = self.b - self.D(self.a)
            if 4 in rows:
                self.tail = self.Z / self.sigma

        @property
        def by_parts(self):
            with mock.patch.object(self, "factor", self.last_factor if 3 in rows and self.last else self.factor):
                return super().by_parts

    with mock.patch.object(reflection, "Merged", Printed):
        yield


def rederived(estimator):
    """The estimator derived afresh from the definitions now in force, which must not go in the cache."""
    return Estimator(estimator._request, estimator._request.generate())
