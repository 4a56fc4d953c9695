"""A conic program, perhaps with integers, handed to any solver that cvxpy has installed."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._base.quiet import without_warnings
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, matrix_order
from thesis_lib.errors import InputError, SolverError

Priced = list[tuple[np.ndarray, cp.Constraint]]  # some rows, and the constraint that has their multipliers

# What some solvers call their relative gap for integers, and their time limit.
_GAPS = {"HIGHS": "mip_rel_gap", "SCIP": "limits/gap", "GUROBI": "MIPGap"}
_TIME_LIMITS = dict.fromkeys(("HIGHS", "CLARABEL", "OSQP"), "time_limit") | {
    "SCIP": "limits/time",
    "SCS": "time_limit_secs",
    "GUROBI": "TimeLimit",
}
_VERDICTS = {cp.INFEASIBLE: "infeasible", cp.UNBOUNDED: "unbounded", "infeasible_or_unbounded": "unbounded"}


class Outcome(NamedTuple):
    """`status` is "optimal", "infeasible", "unbounded" or "stopped". None of it has been checked.

    bound: a lower bound from the solver's multipliers or its branch and bound, if it tells either.
    z: the multipliers, if it tells them.
    """

    status: str
    x: Array | None = None
    bound: float | None = None
    z: Array | None = None


class Solver(NamedTuple):
    """A solver's name in cvxpy, and the user's options for it."""

    name: str
    options: dict[str, Any]

    @classmethod
    def checked(cls, name: Any, options: Any) -> "Solver | None":
        if name is None and options is None:
            return None
        if not isinstance(name, str) or name.upper() not in cp.installed_solvers():
            installed = ", ".join(cp.installed_solvers())
            raise InputError(f"solver must be one that cvxpy has installed ({installed}), not {name!r}.")
        if not isinstance(options, Mapping | None):
            raise InputError(
                f"solver_options must be a dict of keyword arguments for cvxpy, not {options!r}."
            )
        return cls(name.upper(), dict(options or {}))

    def solve(self, program: ConeProgram, integer: np.ndarray, gap: float, seconds: float | None) -> Outcome:
        """The gap and the time limit reach only the solvers whose names for them are known."""
        problem, x, priced = _in_cvxpy(program, integer)
        known = {
            _GAPS.get(self.name): gap / 2 if integer.any() else None,
            _TIME_LIMITS.get(self.name): None if seconds == np.inf else seconds,
        }
        options = {name: value for name, value in known.items() if name and value is not None} | self.options
        try:
            problem.get_problem_data(self.name)
        except cp.SolverError as error:
            raise InputError(
                f"solver={self.name!r} does not take this model's cones or integers. {error}"
            ) from None
        try:
            with without_warnings():
                problem.solve(self.name, **options)
        except cp.SolverError as error:
            raise SolverError(f"{self.name} failed on the program that it was given.") from error
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(f"{self.name} refused solver_options={self.options!r}: {error}") from error
        if verdict := _VERDICTS.get(problem.status.removesuffix("_inaccurate")):
            return Outcome(verdict)
        if x.value is None:
            return Outcome("stopped")
        status = "optimal" if problem.status == cp.OPTIMAL else "stopped"
        if integer.any() or any(constraint.dual_value is None for _, constraint in priced):
            unproven = _unproven(self.name, problem.solver_stats.extra_stats) if integer.any() else None
            bound = None if unproven is None else program.objective(x.value) - unproven
            return Outcome(status, np.where(integer, np.round(x.value), x.value), bound)
        z = np.zeros(len(program.b))
        for rows, constraint in priced:
            z[rows] = constraint.dual_value
        return Outcome(status, x.value, _dual_bound(program, x.value, z), z)

    @property
    def note_on_trust(self) -> str:
        return f"{self.name} gave no lower bound, so its word on optimality was taken."


def _dual_bound(program: ConeProgram, x: Array, z: Array) -> float:
    """The dual objective, less what its residuals are worth at x."""
    Px = np.zeros(len(x)) if program.P is None else program.P @ x
    residuals = program.c + Px + z @ program.A
    return float(program.offset - program.b @ z - x @ Px / 2 - np.abs(residuals * x).sum())


def _unproven(name: str, report: Any) -> float | None:
    """The distance between the bounds of a branch and bound."""
    if name == "HIGHS":
        return report.objective_function_value - report.mip_dual_bound
    if name == "SCIP":
        return report["model"].getPrimalbound() - report["model"].getDualbound()
    return report.ObjVal - report.ObjBound if name == "GUROBI" else None


def _in_cvxpy(program: ConeProgram, integer: np.ndarray) -> tuple[cp.Problem, cp.Variable, Priced]:
    """With one constraint for all cones of one kind and size."""
    x = cp.Variable(len(program.c), integer=(np.flatnonzero(integer),) if integer.any() else False)
    starts: dict[Cone, list[int]] = defaultdict(list)
    row = 0
    for cone in program.cones:
        is_linear = cone.kind in ("zero", "nonneg")
        starts[cone._replace(size=1) if is_linear else cone] += (
            range(row, row + cone.size) if is_linear else [row]
        )
        row += cone.size
    A, priced, constraints = sp.csr_array(program.A), [], []
    for cone, firsts in ((cone, firsts) for cone, firsts in starts.items() if firsts):
        rows = np.add.outer(firsts, np.arange(cone.size)).ravel()
        left, right = A[rows] @ x, program.b[rows]
        if cone.kind not in ("zero", "nonneg"):
            slacks = cp.Variable((len(firsts), cone.size))
            left += cp.vec(slacks, order="C")
            constraints += inside(cone, slacks)
        priced.append((rows, left <= right if cone.kind == "nonneg" else left == right))
    constraints += [constraint for _, constraint in priced]
    squares = 0 if program.P is None else cp.quad_form(x, program.P, assume_PSD=True) / 2
    return cp.Problem(cp.Minimize(program.c @ x + squares + program.offset), constraints), x, priced


def inside(cone: Cone, s: Any) -> list[Any]:
    """Each row of s lies in the cone."""
    if cone.kind == "soc":
        return [cp.SOC(s[:, 0], s[:, 1:], axis=1)]
    if cone.kind == "exp":
        return [cp.ExpCone(s[:, 0], s[:, 1], s[:, 2])]
    if cone.kind == "power":
        return [cp.PowCone3D(s[:, 0], s[:, 1], s[:, 2], cone.powers[0])]
    if cone.kind == "genpower":
        return [cp.PowConeND(s[:, :-1], s[:, -1], np.tile(cone.powers, (s.shape[0], 1)), axis=1)]
    # The upper triangle by columns, with the entries off the diagonal times the root of two.
    j, i = np.tril_indices(n := matrix_order(cone))
    places = np.zeros((n, n), np.intp)
    places[i, j] = places[j, i] = np.arange(cone.size)
    return [cp.multiply(np.where(np.eye(n), 1.0, 0.5**0.5), s[k][places]) >> 0 for k in range(s.shape[0])]
