"""The entries of `constants`, which all lanes share."""

import itertools

_slot = itertools.count().__next__

# The problem.
X0 = _slot()
ANCHOR = _slot()  # the x that is 0 in w, if there is no barrier
LOWER = _slot()  # a barrier given as a number
UPPER = _slot()
SIGN = _slot()  # of dx/dw over σ
BIRTH = _slot()  # the model's first time: 0, or just after it
CARRY_UNTIL = _slot()  # the model's time at which the carrier ends
LEAN = _slot()  # the carrier's drift

# Random numbers and the law of jumps.
SEED_LOW = _slot()
SEED_HIGH = _slot()
STREAM = _slot()
ROUND = _slot()  # how many steps the lanes have taken
PAIRS = _slot()  # how many pairs of uniforms a step draws
QUASI_PATHS = _slot()  # paths numbered below this draw Sobol' points first
LAW_RATE = _slot()  # its jumps to a unit of time
LAW = _slot()
LAW_SLOTS = LAW, _slot(), _slot(), _slot(), _slot()

# How paths are run.
BANKS = _slot()
BARRIERS = _slot()
ORDER = _slot()  # how many derivatives the first step takes
GUIDED = _slot()
SLAB_COUNT = _slot()
COLUMNS = _slot()  # how many right-hand sides the solver has

# The addresses of arrays. `records` has the fields of the first three.
SLABS = _slot()
CELLS = _slot()
PATCHES = _slot()
VALUES = _slot()  # the guide's table: by patch, bank, power of time and power of ξ
MOTION = _slot()  # the mesh's velocity in each parameter: by cell, parameter and power of ξ
STAGES = _slot()  # a list of stages for a stage to call, ended by a zero
OTHER_STAGES = _slot()
ENDS = _slot()  # the solver's conditions at the ends of the mesh
INPUTS = _slot()  # these four mean what the stage that reads them says
OUTPUTS = _slot()
INDICES = _slot()
WORK = _slot()

PARAMETERS = _slot()  # the user's start here
