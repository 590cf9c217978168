"""The numbers that a run works out for a system's step. They reach the code as parameters, after the user's own."""

import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.factors.problem import SystemProblem

Matrix = list[list[sp.Expr]]


class Given:
    """`meanings` says what each symbol stands for. C is the covariance of the noise in w, which has a unit diagonal."""

    def __init__(self, problem: SystemProblem) -> None:
        self._problem = problem
        self.meanings: dict[sp.Symbol, str] = {}
        self.rate = self._new("the least rate of jumps")
        self.horizon = self._new("T")
        self.tangent_unit = self._new("a usual change of the parameter in wrt")
        self.signs = self._each("the sign of dx/dw over sigma")
        self.anchors = self._each("the x at which w is 0, with no barrier")
        self.tables = self._each("the table of w")
        self.table_lows = self._each("the least x in that table")
        self.table_highs = self._each("the greatest x in that table")
        self.direction = self._each("the direction of delta")
        #: By face, 1 if it pays the rebate. A density is a sum of runs, one for each face.
        self.paying: list[sp.Expr] = [
            self._new(f"1 if the density is that on face {k}") if problem.density else sp.S(int(face.pays))
            for k, face in enumerate(problem.faces)
        ]

        identity: Matrix = sp.eye(problem.size).tolist()
        self.covariance = self.precision = self.root = identity
        self.corner_rates: Matrix = sp.zeros(problem.size).tolist()
        self.log_determinant: sp.Expr = sp.S.Zero
        if problem.correlated:
            self.covariance = self._symmetric("C", diagonal=sp.S.One)
            self.precision = self._symmetric("the inverse of C")
            self.root = self._triangular("the Cholesky factor of C")
            self.corner_rates = self._symmetric("the rate of jumps at a corner", diagonal=sp.S.Zero)
            self.log_determinant = self._new("log det C")

        #: The derivatives of those that the weights depend on, in the parameter `wrt`.
        self.tangents: dict[sp.Expr, sp.Symbol] = {}
        if problem.varies_correlation:
            entries = [entry for matrix in (self.covariance, self.precision) for line in matrix for entry in line]
            for symbol in [*entries, self.log_determinant]:
                if symbol.is_Symbol and symbol not in self.tangents:
                    self.tangents[symbol] = self._new(f"the derivative of {symbol}")

    def _new(self, meaning: str) -> sp.Symbol:
        symbol = inputs.parameter(self._problem.parameters + len(self.meanings))
        self.meanings[symbol] = meaning
        return symbol

    def _each(self, meaning: str) -> list[sp.Symbol]:
        return [self._new(f"{meaning}, for factor {i}") for i in range(self._problem.size)]

    def _triangular(self, meaning: str, diagonal: sp.Expr | None = None) -> Matrix:
        matrix: Matrix = sp.zeros(self._problem.size).tolist()
        for i in range(self._problem.size):
            for j in range(i):
                matrix[i][j] = self._new(f"{meaning} [{i}, {j}]")
            matrix[i][i] = self._new(f"{meaning} [{i}, {i}]") if diagonal is None else diagonal
        return matrix

    def _symmetric(self, meaning: str, diagonal: sp.Expr | None = None) -> Matrix:
        lower = self._triangular(meaning, diagonal)
        return [[lower[max(i, j)][min(i, j)] for j in range(len(lower))] for i in range(len(lower))]
