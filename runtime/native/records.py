"""The fields of the mesh's three tables, each of which has a row for an item.

An epoch is cut into slabs of time and cells of ξ, and a patch is one slab by one cell. Each epoch ends with a
slab of no length, its atom, which stands for the date or for T.
"""

#: The guide has so many powers of ξ and of time on a patch.
TERMS, TIME_TERMS = 8, 6

# A slab. Its epoch's cells start at CELL, and its own patches at PATCH. STOP is the number of its epoch's atom.
# MASS says how often payments are read in it, and BEFORE adds up the masses of earlier slabs.
START, END, CELL, CELL_COUNT, PATCH, STOP, MASS, BEFORE = range(8)
# These are copied to the rows of the same names, in this order.
ATOM, FINAL, CHECKED, MEETS, RESUME, LIFT_LOW, LIFT_HIGH, OPEN_LOW, OPEN_HIGH = range(8, 17)
SLAB_FIELDS = 17

# A cell.
LEFT, HALF = range(2)
CELL_FIELDS = 2

# A patch.
PACE = MEAN_GAP = 0  # the mean time between jumps
DEADLINE = 1  # no step from here may end later
TREND = 2  # the largest |∂ₜβ| that it may freeze
LOG_WORTH = LOG_IMPORTANCE = 3  # at the middle: the log of the |residual| that a path may expect to meet
STEER = 4  # its slope in ξ
CHANCE = 5  # of this cell, among those of its slab
CHANCE_BEFORE = 6
PATCH_FIELDS = 7
