"""A user's callback and rule: what they see, and what they may do."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import thesis_lib as tl

DATA = np.random.default_rng(0).uniform(0.5, 1.5, (80, 3))


class Plan:
    """Production under a random use of capacity. `unit` scales the rows and `money` the objective."""

    def __init__(self, kind="linear", sense="max", unit=1.0, money=1.0):
        self.x = x = cp.Variable(3, nonneg=True, name="x", integer=kind == "integer")
        self.use, self.data, self.kind = cp.Parameter(3, nonneg=True), unit * DATA, kind
        self.limit, self.sign = 20 * unit, 1 if sense == "max" else -1
        self.profit = self.sign * money * (np.array([1.0, 1.1, 0.9]) @ x + 7)
        self.objective = (cp.Maximize if sense == "max" else cp.Minimize)(self.profit)
        self.problem = tl.ChanceProblem(self.objective, [], [self.row(self.use)], {self.use: self.data})
        self.best = max if sense == "max" else min

    def row(self, use):
        return (cp.norm(cp.multiply(use, self.x)) if self.kind == "conic" else use @ self.x) <= self.limit

    def by_hand(self, scenarios):
        rows = {i: self.row(self.data[i]) for i in scenarios}
        value = cp.Problem(self.objective, list(rows.values())).solve("CLARABEL")
        return value, {i: float(row.dual_value) for i, row in rows.items()}

    def greedy(self, step):
        return self.best(step.support, key=step.objective_without)


@pytest.mark.parametrize(
    ("method", "plan"),
    [
        ("pool_discard", {}),
        ("pool_discard", {"sense": "min"}),
        ("pool_discard", {"unit": 1e-5, "money": 1e7}),
        ("pool_discard", {"kind": "conic"}),
        ("linearized", {"sense": "min", "unit": 1e4}),
    ],
)
def test_the_greedy_rule_in_one_line_is_the_built_in_one(method, plan):
    plan = Plan(**plan)
    own, built_in = (plan.problem.solve(method, discard=5, rule=rule) for rule in (plan.greedy, None))
    assert own.path["scenario"].tolist() == built_in.path["scenario"].tolist()
    assert own.objective == pytest.approx(built_in.objective) and own.guarantee() == built_in.guarantee()


@pytest.mark.parametrize("method", ["pool_discard", "linearized"])
@pytest.mark.parametrize("plan", [{"unit": 30, "money": 500}, {"kind": "conic", "sense": "min", "unit": 0.1}])
def test_a_step_agrees_with_cvxpy(method, plan):
    plan, steps = Plan(**plan), []
    plan.problem.solve(method, discard=2, callback=steps.append)
    step = steps[-1]
    kept = np.setdiff1d(range(80), step.removed)
    value, duals = plan.by_hand(kept)
    assert step.objective == pytest.approx(value, rel=1e-5)
    assert step.value(plan.x) == pytest.approx(plan.x.value, abs=0.02)
    assert step.multipliers == pytest.approx([duals[i] for i in step.support], abs=0.01 * sum(duals.values()))
    without = plan.by_hand(np.setdiff1d(kept, step.support[0]))[0]
    assert step.objective_without(step.support[0]) == pytest.approx(without, rel=1e-5)


def test_the_steps_are_those_of_the_thesis():
    plan, steps = Plan(), []
    result = plan.problem.solve(discard=3, tuned=False, callback=steps.append)
    pooling, discarding = steps[:-3], steps[-3:]
    assert [len(step.pool) for step in pooling] == list(range(len(pooling)))
    assert [step.is_feasible for step in pooling] == [False] * (len(pooling) - 1) + [True]
    assert pooling[0].objective == np.inf and np.isnan(pooling[0].value("x")).all()
    for step, following in zip(pooling[1:], pooling[2:], strict=False):
        assert step.objective == pytest.approx(plan.by_hand(step.pool)[0])
        assert set(following.pool) - set(step.pool) == {(DATA @ step.value("x")).argmax()}
    assert {step.phase for step in pooling} == {"pooling"} and discarding[0].phase == "discarding"
    assert [step.objective for step in steps[-4:]] == pytest.approx(result.trade_off["objective"].tolist())
    assert discarding[-1].removed.tolist() == result.path["scenario"].tolist()


@pytest.mark.parametrize(("method", "kind"), [("auto", "linear"), ("big_m", "linear"), ("auto", "integer")])
def test_watching_changes_nothing_and_ends_on_the_answer(method, kind):
    plan, steps = Plan(kind), []

    def watch(step):
        steps.append(step)
        assert len(step.multipliers) == len(step.support)
        step.objective_without(0)

    watched, plain = (plan.problem.solve(method, discard=2, callback=f) for f in (watch, None))
    assert (watched.objective, watched.iterations) == (plain.objective, plain.iterations)
    assert steps[-1].objective == pytest.approx(plain.objective)
    assert kind != "integer" or steps[-1].value("x") == pytest.approx(steps[-1].value("x").round())


@pytest.mark.parametrize("method", ["pool_discard", "auto"])
def test_a_callback_stops_with_the_answer_so_far_and_no_guarantee(method):
    plan = Plan()
    result = plan.problem.solve(method, discard=20, callback=lambda step: len(step.removed) == 3)
    assert (result.status, result.certificate) == ("interrupted", None)
    assert result.objective == pytest.approx(plan.problem.solve(discard=3).objective)
    early = plan.problem.solve(method, discard=20, callback=lambda step: True)
    assert early.status == "interrupted" and np.isnan(early.objective) and plan.x.value is None


def test_a_callback_can_estimate_the_violation():
    plan = Plan()

    def is_too_risky(step):
        return step.is_feasible and plan.problem.violation({plan.use: DATA}).probability >= 4 / 80

    assert len(plan.problem.solve(discard=20, callback=is_too_risky).discarded) == 4


def test_a_rule_may_remove_any_scenario_but_only_violated_ones_count():
    plan = Plan()
    pooled = plan.problem.solve()
    idle = iter(np.setdiff1d(range(80), pooled.support))
    result = plan.problem.solve(discard=3, rule=lambda step: next(idle))
    assert result.objective == pytest.approx(pooled.objective)
    assert (len(result.discarded), len(result.put_back)) == (0, 3)


def test_a_rule_earns_the_certificate_of_the_theorem():
    result = Plan().problem.solve(epsilon=0.3, beta=0.01, rule=lambda step: step.support[-1])
    assert len(result.discarded) == tl.chance.most_discards(80, 0.3, 0.01, 3) > 0
    assert result.violation_bound() == 0.3


def test_groups_probabilities_and_a_random_objective():
    stock, demand = cp.Variable(2), cp.Parameter(2)
    problem = tl.ChanceProblem(
        cp.Minimize(cp.sum(stock) + cp.sum(cp.pos(stock - demand))),
        [stock >= 0.5 * demand],
        {"north": [stock[0] >= demand[0]], "south": [stock[1] >= demand[1]]},
        {demand: DATA[:, :2]},
        probabilities=np.full(80, 1 / 80),
    )
    steps, epsilon = [], {"north": 1 / 80, "south": 2 / 80}
    result = problem.solve(
        epsilon=epsilon,
        rule=lambda step: min(step.support, key=step.objective_without),
        callback=steps.append,
    )
    north, south = np.argsort(-DATA[:, :2], axis=0).T
    assert set(steps[-1].removed) == {("north", north[0]), ("south", south[0]), ("south", south[1])}
    assert set(steps[-1].support) == {("north", north[1]), ("south", south[2])}
    assert steps[-1].objective == pytest.approx(result.objective)
    assert result.objective == pytest.approx(problem.solve(epsilon=epsilon).objective)
    with pytest.raises(tl.InputError, match="pair"):
        problem.solve(epsilon=epsilon, rule=lambda step: 3)
    with pytest.raises(tl.InputError, match="exceeds what is left"):
        problem.solve(epsilon=epsilon, rule=lambda step: ("north", len(step.removed)))


@pytest.mark.parametrize("choice", [None, True, 1.0, -1, 80, "3", [1], np.array([1, 2]), 5])
def test_a_bad_choice_is_refused(choice):
    with pytest.raises(tl.InputError, match="rule returned"):
        Plan().problem.solve(discard=2, rule=lambda step: choice)  # 5 is bad the second time.


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"callback": 3}, "must be a function"),
        ({"method": "extensive", "callback": print}, "does not pool"),
        ({"rule": min}, "needs discard or epsilon"),
        ({"method": "auto", "discard": 1, "rule": min}, "overrule"),
        ({"discard": 1, "rule": min, "checkpoint": "unused.json"}, "checkpoint"),
        ({"epsilon": 0.3, "beta": 0.1, "certificate": "hold_out", "callback": print}, "hold-out"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(tl.InputError, match=cause):
        Plan().problem.solve(**options)


@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, tl.SolverError, tl.InputError])
@pytest.mark.parametrize("options", [("auto", "callback"), ("pool_discard", "rule")])
def test_an_exception_of_the_user_arrives_unchanged(options, kind):
    plan, error = Plan(), kind("scenario 3")
    labelled = {plan.use: pd.DataFrame(DATA, [f"day {i}" for i in range(80)])}
    problem = tl.ChanceProblem(plan.objective, [], [plan.row(plan.use)], labelled)

    def fail(step):
        if step.is_feasible:
            raise error

    with pytest.raises(kind) as caught:
        problem.solve(options[0], discard=2, **{options[1]: fail})
    assert caught.value is error and error.args == ("scenario 3",) and error.__context__ is None


@pytest.mark.parametrize("returned", ["stop", 1, [object()], np.ones(2)])
def test_only_true_stops_a_solve(returned):
    plain = Plan().problem.solve(discard=2)
    result = Plan().problem.solve(discard=2, callback=lambda step: returned)
    assert (result.status, result.objective) == ("optimal", plain.objective)
