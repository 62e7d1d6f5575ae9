"""M⁻: the generalized inverse of least norm whose signs are those of Mᵀ."""

import daqp
import numpy as np

from ..activity import Vector

EQUALITY = 5
UNBOUNDED = 1e30
DAMPING = 0.05
"""Of the matrix's r.m.s. row, in the fallback. It bounds the gain toward a direction that no muscle serves."""


class SignedInverse:
    """For matrices (joints × muscles) that keep the signs of the first.

    Column j is the least x with M x = e_j in which no muscle works against its own action on joint j.
    Where there is none, or only a huge one, the column is that of the damped pseudo-inverse.
    """

    def __init__(self, matrix: Vector) -> None:
        joints, muscles = matrix.shape
        self.exact = [True] * joints
        self._columns = np.zeros((joints, muscles))
        self._hessian, self._linear, self._identity = np.eye(muscles), np.zeros(muscles), np.eye(joints)
        self._upper = np.hstack((np.where(matrix > 0, UNBOUNDED, 0.0), self._identity))
        self._lower = np.hstack((np.where(matrix < 0, -UNBOUNDED, 0.0), self._identity))
        self._sense = np.array([0] * muscles + [EQUALITY] * joints, dtype=np.intc)
        self._rows = list(zip(self._upper, self._lower, strict=True))

    def solve(self, matrix: Vector) -> Vector:
        """Muscles × joints. The next call overwrites it."""
        floor = DAMPING**2 * float(np.vdot(matrix, matrix)) / len(matrix)
        for joint, (upper, lower) in enumerate(self._rows):
            column, cost, flag, _ = daqp.solve(self._hessian, self._linear, matrix, upper, lower, self._sense)
            self.exact[joint] = flag == 1 and 2 * cost * floor < 1
            if not self.exact[joint]:
                gram = matrix @ matrix.T + floor * self._identity
                column = np.linalg.solve(gram, self._identity[joint]) @ matrix
            self._columns[joint] = column
        return self._columns.T
