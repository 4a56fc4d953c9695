"""A random objective, a margin and groups, each restated as a problem that a simpler solver takes.

A random objective stands for its expectation, sum_i p_i f(x, xi_i). Each random term is compiled once, and
written out for all scenarios as one vectorized cvxpy model. A term that is affine in its random numbers, such
as price @ x, needs only their mean. Any other needs variables for each scenario, and with too many of them
the removals would crawl. Then a part of the scenarios stands for the objective while they are chosen, and all
of them make the solution for the scenarios kept.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.chance.answer import Answer, Solver, excusing
from thesis_lib._engine.chance.options import Options
from thesis_lib._engine.chance.slacks import EvaluatedSlacks
from thesis_lib._engine.chance.statement import BlackBox, Statement, is_random
from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.rows import summands
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array, Cone
from thesis_lib._engine.solvers.external import inside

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
        rows = np.add.outer(starts[list(places)], np.arange(cone.size))
        s = cp.reshape(b[rows.ravel()] - A[rows.ravel()] @ z, rows.shape, order="C")
        yield from [s == 0] if cone.kind == "zero" else [s >= 0] if cone.kind == "nonneg" else inside(cone, s)


def solve_with_margin(solve: Solver, statement: Statement, options: Options) -> Answer:
    """Tightened rows, for a decision more cautious than one that holds in every scenario.

    Row j becomes g_j(x, xi) + m sigma_j <= 0, where sigma_j is the standard deviation of g_j over the
    scenarios at a given decision.
    """
    if options.margin is None:
        return solve(statement, options)
    deviations, values = options.margin
    slacks = EvaluatedSlacks(Layout(statement.variables), 1.0, statement.rows, statement.scenarios)
    rows = list(statement.rows)
    for number, (row, group) in enumerate(zip(statement.rows, statement.row_groups, strict=True)):
        if not statement.groups[group].is_robust:
            spread = np.nan_to_num(slacks.values(row, values, slice(0, 2000)).std(axis=0), posinf=0.0)
            rows[number] = _raised(row, deviations * spread)
    return solve(replace(statement, rows=rows), options)


def _raised(row: cp.Expression | BlackBox, margin: Array) -> cp.Expression | BlackBox:
    if isinstance(row, BlackBox):
        return replace(row, value=lambda x, xi: np.reshape(row.value(x, xi), (len(xi), -1)) + margin)
    return row + margin.reshape(row.shape)


def solve_groups(solve: Solver, statement: Statement, options: Options) -> Answer:
    """Groups of chance constraints, as one joint constraint on more scenarios.

    Each scenario stands once for each group, and only that group's rows apply to the copy. The budget then
    counts the removals of each group on their own. A robust constraint is a group that may lose none.
    """
    present = np.ones((len(statement.groups), statement.count), bool)
    for group, excused in enumerate(statement.excused):
        present[group, excused] = False
    groups, scenarios = np.nonzero(present)
    copies = replace(
        statement if len(statement.groups) == 1 and present.all() else statement.on(scenarios),
        probabilities=None if statement.probabilities is None else statement.probabilities[scenarios],
        scenario_groups=groups if len(statement.groups) > 1 else None,
    )
    answer = solve(copies, options)

    discarded, removed = answer.discarded, answer.trade_off["scenario"].to_numpy()
    by_group = [scenarios[discarded[groups[discarded] == g]] for g in range(len(statement.chance_groups))]
    answer = replace(
        answer,
        discarded=scenarios[discarded],
        put_back=scenarios[answer.put_back],
        support=np.unique(scenarios[answer.support]),
        trade_off=answer.trade_off.assign(scenario=np.where(removed < 0, -1, scenarios[removed])),
    )
    if statement.probabilities is not None:
        masses = np.cumsum(np.where(removed < 0, 0.0, statement.probabilities[scenarios[removed]]))
        masses[-1] = statement.probabilities[answer.discarded].sum()  # Exchanges may have altered the set.
        answer = replace(answer, trade_off=answer.trade_off.assign(probability=masses))
    return answer.with_discarded(statement, by_group)
