"""A random objective stands for its expectation, sum_i p_i f(x, xi_i).

Each random term is compiled once, and written out for all scenarios as one vectorized cvxpy model. A term
that is affine in its random numbers, such as price @ x, needs only their mean. Any other needs variables
for each scenario, and with too many of them the removals would crawl. Then a part of the scenarios stands
for the objective while they are chosen, and all of them make the solution for the scenarios kept.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.rows import summands
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array, Cone, matrix_order
from thesis_lib.chance.answer import Answer, Solver, excusing
from thesis_lib.chance.options import Options
from thesis_lib.chance.statement import Statement, is_random

_MOST_COLUMNS = 1500  # That the expectation may add while scenarios are being removed,
_FEWEST_SCENARIOS = 100  # unless that leaves fewer scenarios than this.


def solve_expectation(solve: Solver, statement: Statement, options: Options) -> Answer:
    if not statement.has_random_objective:
        return solve(statement, options)
    expectation, layout = _Expectation(statement), Layout(statement.variables)
    affordable = max(_MOST_COLUMNS // max(expectation.columns, 1), _FEWEST_SCENARIOS)
    may_be_rough = (options.removals or options.is_candidate) and not options.has_functions
    wants_all = options.is_patient or not may_be_rough
    if wants_all or not expectation.columns or statement.count <= affordable:
        answer = solve(expectation.restated(statement.count), options)
        return answer.with_decisions(statement, answer.vectors(layout))

    answer = solve(expectation.restated(affordable), options)
    answer = answer.with_decisions(statement, answer.vectors(layout)).without_bound()
    if options.is_candidate or answer.status != "optimal":
        return answer
    final = solve(excusing(expectation.restated(statement.count), answer), options.without_removals())
    if final.status == "optimal":
        return answer.ending_on(final, statement)
    return replace(answer, status=final.status) if np.isnan(final.objective) else final.without_bound()


class _Expectation:
    def __init__(self, statement: Statement) -> None:
        self._statement, self._fixed, self._terms = statement, [], []
        for term in summands(statement.objective.expr):
            if is_random(term, statement.scenarios):
                problem = cp.Problem(type(statement.objective)(term))
                self._terms.append(
                    compile_stage(
                        problem,
                        statement.scenarios,
                        leading=term.variables(),
                        constrain_leading=False,
                        where="the objective",
                    )
                )
            else:
                self._fixed.append(term)
        # What each scenario adds to the model.
        self.columns = sum(t.stage.shape[1] - t.layout.size for t in self._terms if _has_random_rows(t.stage))

    def restated(self, most: int) -> Statement:
        """The statement with the expectation written out, on at most so many scenarios."""
        statement = self._statement
        scenarios, weights = _representatives(statement.weights, most)
        terms, definitions = list(self._fixed), list[cp.Constraint]()
        for stage, layout, sign, lifted in self._terms:
            if _has_random_rows(stage):
                program = stage.stacked(lifted.scenarios.vectors(scenarios), layout.size, weights)
            else:
                program = stage.program(
                    replace(lifted.scenarios, probabilities=statement.weights).mean().vectors()
                )
            own = len(program.c) - layout.size
            parts = [layout.expression()] if layout.size else []
            parts += [cp.Variable(own)] if own else []
            terms.append(sign * program.offset)
            if parts:
                terms.append(sign * program.c @ cp.hstack(parts))
                definitions += _in_cones(sp.csr_array(program.A), program.b, cp.hstack(parts), program.cones)
        objective = type(statement.objective)(sum(terms))
        return replace(statement, objective=objective, definitions=definitions)


def _has_random_rows(stage: Stage) -> bool:
    return bool(stage.A.entries.random.any() or stage.b.random.any())


def _representatives(weights: Array, most: int) -> tuple[np.ndarray, Array]:
    """All possible scenarios, or a systematic sample of them, with their weights."""
    if np.count_nonzero(weights) <= most:
        return np.flatnonzero(weights), weights[weights > 0]
    order = np.random.default_rng(0).permutation(len(weights))
    drawn = order[np.searchsorted(np.cumsum(weights[order]), (np.arange(most) + 0.5) / most)]
    scenarios, counts = np.unique(drawn, return_counts=True)
    return scenarios, counts / most


def _in_cones(
    A: sp.csr_array, b: Array, z: cp.Expression, cones: tuple[Cone, ...]
) -> Iterator[cp.Constraint]:
    """b - A z in the cones, with one constraint for all cones that are alike."""
    starts = np.cumsum([0, *(cone.size for cone in cones)])
    for cone, places in groupby(sorted(range(len(cones)), key=cones.__getitem__), key=cones.__getitem__):
        rows = starts[list(places)] + np.arange(cone.size)[:, None]
        s = cp.reshape(
            b[rows.ravel()] - A[rows.ravel()] @ z, rows.shape, order="C"
        )  # A column for each cone.
        match cone.kind:
            case "zero":
                yield s == 0
            case "nonneg":
                yield s >= 0
            case "soc":
                yield cp.SOC(s[0], s[1:], axis=0)
            case "exp":
                yield cp.ExpCone(s[0], s[1], s[2])
            case "power":
                yield cp.PowCone3D(s[0], s[1], s[2], cone.powers[0])
            case "genpower":
                yield cp.PowConeND(s[:-1], s[-1], np.tile(np.array(cone.powers)[:, None], rows.shape[1]))
            case "psd":  # The upper triangle by columns, with the off-diagonal entries times sqrt(2).
                i, j = np.indices((matrix_order(cone),) * 2)
                entries = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
                factors = np.where(i == j, 1.0, np.sqrt(0.5))
                yield from (cp.multiply(factors, s[:, k][entries]) >> 0 for k in range(rows.shape[1]))
