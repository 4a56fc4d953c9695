"""Synthetic linear two-stage programs with every kind of randomness."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import milp

from thesis_lib import TwoStageProblem
from thesis_lib._engine.model.matrices import OBJECTIVE, RHS, LinearTwoStage, Names
from thesis_lib._engine.model.scenarios import Distribution
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib._engine.two_stage.models.smps_model import SmpsModel

KINDS = ("rhs", "technology", "recourse", "cost", "cost of x", "constant")


def random_program(seed, count=12, kinds=KINDS, complete=True, integer="", n1=4, n2=6, m=5, spread=1.0):
    """`integer` may contain "x" (whole), "b" (binary x), "m" (half of x) and "y". Data have ties."""
    rng = np.random.default_rng(seed)

    def draw(low, high, *shape):
        return rng.uniform(low, high, shape).round(1)

    whole = np.full(n1, "x" in integer or "b" in integer) | (np.arange(n1) % 2 < ("m" in integer))
    top = np.ones(n1) if "b" in integer else draw(2, 6, n1)
    first = LinearProgram(
        *(
            draw(-2, 2, n1),
            sparse.csr_array(draw(0.5, 2, 1, n1)),
            np.array([-np.inf]),
            np.array([0.8 * top.sum()]),
        ),
        *(np.zeros(n1), top, whole, 3.0),
    )
    matrix = draw(-2, 2, m, n1 + n2) * (rng.random((m, n1 + n2)) < 0.7)
    cost, lower, upper = draw(-3, 3, n1 + n2), -draw(0, 2, n1 + n2).round(), draw(2, 8, n1 + n2).round()
    is_whole = (np.arange(n1 + n2) >= n1 + 2) & ("y" in integer)
    if complete:
        matrix = np.hstack([matrix, np.eye(m), -np.eye(m)])
        cost, is_whole = np.append(cost, draw(4, 9, 2 * m)), np.append(is_whole, np.zeros(2 * m, bool))
        lower, upper = np.append(lower, np.zeros(2 * m)), np.append(upper, np.full(2 * m, np.inf))
    row_lower = draw(-3, 1, m)
    row_upper = row_lower + rng.choice([0.0, 3.0, np.inf], m)
    row_lower[np.isfinite(row_upper) & (rng.random(m) < 0.3)] = -np.inf
    second = LinearProgram(cost, sparse.csr_array(matrix), row_lower, row_upper, lower, upper, is_whole, -1.0)
    places = {
        "rhs": [(0, RHS), (1, RHS), (m - 1, RHS)],
        "technology": [(0, 0), (2, 0), (2, 1)],
        "recourse": [(1, n1), (1, n1 + 1), (3, n1 + 1)],
        "cost": [(OBJECTIVE, n1 + 1), (OBJECTIVE, n1 + 2)],
        "cost of x": [(OBJECTIVE, 1)],
        "constant": [(OBJECTIVE, RHS)],
    }
    rows, columns = (
        np.array([place for kind in kinds for place in places[kind]], dtype=np.intp).reshape(-1, 2).T
    )
    distribution = Distribution.of_scenarios(
        spread * draw(-1, 1, count, len(rows)), rng.dirichlet(np.ones(count))
    )
    return LinearTwoStage(first, second, rows, columns, distribution)


def one_scenario(program, difference):
    """The second stage of one scenario, written out in (x, y)."""
    core = program.second
    m, n = core.matrix.shape
    # With one more row and column, the index -1 of OBJECTIVE and RHS lands in them.
    places = program.random_rows % (m + 1), program.random_columns % (n + 1)
    change = sparse.csr_array((difference, places), shape=(m + 1, n + 1))
    shift, objective = change[:m, [n]].toarray().ravel(), change[[m]].toarray().ravel()
    return replace(
        core,
        cost=core.cost + objective[:n],
        matrix=core.matrix + change[:m, :n],
        row_lower=core.row_lower + shift,
        row_upper=core.row_upper + shift,
        offset=core.offset + objective[n],
    )


def plain_cost(program, difference, x):
    """The second-stage cost of one scenario, from a fresh model."""
    model = one_scenario(program, difference).to_highs(mip_rel_gap=0.0)
    model.set_bounds(np.arange(len(x)), x, x)
    status = model.solve()
    return {"infeasible": np.inf, "unbounded": -np.inf}.get(status, model.objective)


def problem_of(program):
    (m1, n1), (m2, n) = program.first.matrix.shape, program.second.matrix.shape
    columns = tuple(f"x{j}" if j < n1 else f"C{j}" for j in range(n))
    rows = tuple(f"R{i}" for i in range(m1 + m2))
    return TwoStageProblem._from_model(
        SmpsModel(replace(program, names=Names(columns, rows[:m1], rows[m1:])))
    )


def plain_optimum(program):
    """The extensive form, stacked scenario by scenario and solved by SciPy. Infinite if it has no optimum."""
    first, n1 = program.first, program.first_size
    differences, probabilities = program.distribution.listed()
    stages = [one_scenario(program, difference) for difference in differences]
    recourse = sparse.block_diag([stage.matrix[:, n1:] for stage in stages])
    matrix = sparse.bmat(
        [[first.matrix, None], [sparse.vstack([s.matrix[:, :n1] for s in stages]), recourse]]
    )
    weighted = [p * stage.cost for p, stage in zip(probabilities, stages, strict=True)]

    def joined(name, skip):
        return np.concatenate([getattr(first, name), *(getattr(stage, name)[skip:] for stage in stages)])

    upper = joined("upper", n1)
    result = milp(
        np.concatenate([first.cost + sum(weighted)[:n1], *(cost[n1:] for cost in weighted)]),
        constraints=(matrix, joined("row_lower", 0), joined("row_upper", 0)),
        bounds=(joined("lower", n1), np.where(joined("integer", n1), np.floor(upper), upper)),
        integrality=joined("integer", n1),
        options={"mip_rel_gap": 0.0},
    )
    if result.status != 0:
        return {2: np.inf, 3: -np.inf}[result.status]
    return result.fun + first.offset + probabilities @ [stage.offset for stage in stages]
