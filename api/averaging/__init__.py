"""Inputs that vary: the mean over their laws, and large arrays of them, from the answer at a few values.

The answer is resolved as a function of each such input in turn, by polynomials on panels. That gives a rule: nodes,
weights, and an error. Guides alone choose the rule, and paths are then run at its nodes.

| module | its job |
|---|---|
| `inputs` | from what the user gave to a table of rows, and the axes along which inputs vary |
| `shapes` | each law in a standard variable |
| `panels`, `weighing` | one polynomial; and its weights and error under a law |
| `cuts`, `mesh` | where the formulas say that the answer is not smooth; and the panels between those places |
| `level`, `rule` | one axis of the rule; and all of them, refined until the error is small |
| `solves`, `estimate` | the answer at the nodes; and the whole, with its error bar |
"""
