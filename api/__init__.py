"""A compiler for unbiased Monte Carlo on diffusions that are killed at a barrier."""

from killedsde.diffusion import Diffusion
from killedsde.estimator import Estimator
from killedsde.fitting.fit import Fit
from killedsde.fitting.likelihood import Likelihood
from killedsde.laws import Normal, Uniform
from killedsde.result import Result
from killedsde.runtime.errors import EstimateWarning, InputError, KilledSDEError, NumericalError
from killedsde.runtime.laws import Beta, Exponential
from killedsde.system import System
from killedsde.table import Table

__version__ = "0.1.0"
__all__ = [
    "Beta",
    "Diffusion",
    "EstimateWarning",
    "Estimator",
    "Exponential",
    "Fit",
    "InputError",
    "KilledSDEError",
    "Likelihood",
    "Normal",
    "NumericalError",
    "Result",
    "System",
    "Table",
    "Uniform",
]
