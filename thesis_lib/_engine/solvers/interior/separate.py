"""Many conic programs of one shape, each solved on its own by the interior-point method.

For a small program, a general solver spends most of its time on the pattern, which is analysed once here.
Programs that are not settled are left to Clarabel, which is also the plain twin that the tests compare with.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thesis_lib._engine.solvers.cones import Array
from thesis_lib._engine.solvers.interior import layout as at
from thesis_lib._engine.solvers.interior import path
from thesis_lib._engine.solvers.interior.analysis import analyse
from thesis_lib._engine.solvers.interior.blocks import block_count, by_program, lay_out
from thesis_lib._engine.solvers.interior.equilibration import equilibrated
from thesis_lib._engine.solvers.interior.family import Family
from thesis_lib._engine.solvers.interior.systems import Separate

ITERATIONS = 50


class Solutions(NamedTuple):
    """A row for each program. Those that are not `solved` mean nothing."""

    w: Array
    z: Array
    s: Array
    solved: NDArray[np.bool_]


class SeparatePrograms:
    """A solver for families that differ from `example` only in their `varying` numbers."""

    def __init__(self, example: Family, most_operations: float = np.inf) -> None:
        numbered = replace(example, varying=np.arange(len(example.random), dtype=float)[:, None])
        self._family, source = numbered.in_kernel_order()
        self._pattern, _ = analyse(self._family, most_operations=most_operations)
        # The last copy of a row is the one in its cone.
        self._rows = len(source) - 1 - np.unique(source[::-1], return_index=True)[1]
        self._sums = sparse.csr_array((np.ones(len(source)), (source, np.arange(len(source)))))

    def solve(self, varying: Array, tolerance: float) -> Solutions:
        family = replace(self._family, varying=varying[self._family.varying[:, 0].astype(np.intp)])
        (scales,) = equilibrated((family, np.arange(family.columns)))
        blocks = lay_out(self._pattern, family, family.factors(*scales), 0, block_count(family.count), 0)
        with np.errstate(all="ignore"):  # A program without an optimum may overflow.
            point, solved = _follow(Separate(self._pattern, blocks), tolerance, scales.cost)
        sizes, point, solved = self._pattern.sizes, point[: family.count], solved[: family.count]
        point[~solved] = 1.0
        w, z, s = np.split(point, [sizes.columns, sizes.nodes], axis=1)
        s = np.pad(s, ((0, 0), (sizes.equations - sizes.columns, 0)))
        first, second, third = (s[:, sizes.semidefinite - sizes.columns + i :: 3] for i in range(3))
        first += second * np.log(second / third)  # from the slack of the logarithm to the cone's own row
        rows = scales.rows * family.signs()
        z = (self._sums @ (z * (rows / scales.cost)).T).T
        return Solutions(w * scales.columns, z, (s / rows)[:, self._rows], solved)


def _follow(system: Separate, tolerance: float, unit: float) -> tuple[Array, NDArray[np.bool_]]:
    """Each program's last point, and whether that is within the tolerance. `unit` is an objective of one."""
    system.begin()
    for _ in range(ITERATIONS):
        report = path.report(system)
        allowed = tolerance * np.maximum(np.abs(report.upper), min(unit, 1.0))
        error = np.maximum(report.primal_error, report.dual_error)
        solved = (report.upper - report.lower <= allowed) & (error <= tolerance)
        going = ~solved & np.isfinite(report.lower)
        system.chosen = [np.flatnonzero(going.any(axis=1)).astype(np.uint32)]
        if not going.any():
            break
        path.find_step(system, report.gap, allowed / 10)
        for row in (at.PRIMAL_LENGTH, at.DUAL_LENGTH):
            system.set(row, np.where(going, system.total(row), 0.0))
    return by_program(system.parts[0][1].point), solved.ravel()
