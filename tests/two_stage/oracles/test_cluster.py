"""Solves on a Dask cluster, against the same on threads."""

import os
import pickle
import platform
import signal

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from tests.two_stage.linear.programs import problem_of, random_program
from tests.two_stage.methods.test_checkpoints import assert_same_steps
from tests.two_stage.small_models import HEATING, Supply, newsvendor
from thesis_lib._engine.two_stage.oracles.passes import oracle_for
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.studies import examples, waste
from thesis_lib.studies.waste.flow_oracle import FlowOracle


class Logged:
    """Squared misses of a demand. Each call notes its process and how many scenarios that oracle holds."""

    block_size = 5

    def __init__(self, demand, log):
        self.demand, self.log, self.scenario_count = demand, log, len(demand)

    def solve(self, x, scenarios):
        with self.log.open("a") as file:
            print(os.getpid(), self.scenario_count, self.demand[scenarios[0]], file=file)
        miss = x[0] - self.demand[scenarios]
        return tl.RecourseValues(miss**2, 2 * miss[:, None])


class Divisible(Logged):
    def subset(self, scenarios):
        return type(self)(self.demand[scenarios], self.log)


class Fragile(Logged):
    def solve(self, x, scenarios):
        fuse = self.log.with_name("fuse")
        if x[0] > 1 and self.demand[scenarios[0]] == 15 and fuse.exists():
            fuse.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().solve(x, scenarios)


class FragileAndDivisible(Fragile, Divisible):
    pass


def problem_with(oracle):
    return tl.TwoStageProblem(cp.Problem(cp.Minimize(cp.square(cp.Variable()) / 10)), oracle)


def test_dask_gives_the_same_steps_as_threads(client):
    problem = examples.example_1(900)
    remote = problem.solve(workers=client)
    assert remote.choices["workers"] == "Dask"
    assert_same_steps(remote, problem.solve("level", warm_start="sample"))
    assert "local threads" in problem.solve("extensive", workers=client, time_limit=0).notes[0]


def test_dask_gives_the_same_estimates(client):
    heating, conic = tl.read_smps(HEATING / "heating.cor"), Supply(0, curvature=0.3).problem()
    problem, _, demand = newsvendor([1.0])
    cases = (heating, None), (conic, None), (problem, lambda n, rng: {demand: rng.uniform(0, 90, n)})
    for case, sampler in cases:
        there, here = (case.estimate(9, replications=3, sampler=sampler, workers=w) for w in (client, 1))
        assert there.replications.equals(here.replications)


def test_each_worker_holds_only_its_own_blocks_and_keeps_them(client, tmp_path):
    client.wait_for_workers(2)
    result = problem_with(Divisible(np.arange(40.0), tmp_path / "log")).solve("level", workers=client)
    assert result.objective == pytest.approx(np.arange(40.0).var() + 19.5**2 / 11, rel=1e-6)
    process, held, block = np.loadtxt(tmp_path / "log").T
    assert len(set(process)) == 2 and os.getpid() not in process and set(held) == {20}
    assert len(set(zip(block, process, strict=True))) == 8 < len(block)


@pytest.mark.parametrize("oracle", [Fragile, FragileAndDivisible])
def test_a_worker_killed_in_a_pass_changes_nothing(client, tmp_path, oracle):
    client.wait_for_workers(2)
    (tmp_path / "fuse").touch()
    problem = problem_with(oracle(np.arange(40.0), tmp_path / "log"))
    remote = problem.solve("level", workers=client)
    assert not (tmp_path / "fuse").exists()
    assert_same_steps(remote, problem.solve("level"))


def test_errors_name_the_scenario_of_the_whole_problem(client, tmp_path):
    demand = np.where(np.arange(40) == 37, np.nan, 1.0)
    with pytest.raises(tl.InputError, match="scenario 37 a NaN"):
        problem_with(Divisible(demand, tmp_path / "log")).solve(workers=client)


def test_a_subset_of_the_wrong_size_is_refused(client, tmp_path):
    oracle = Logged(np.arange(40.0), tmp_path / "log")
    oracle.subset = lambda scenarios: oracle
    client.wait_for_workers(2)
    with pytest.raises(tl.InputError, match="subset must return an oracle whose scenario_count is 20"):
        problem_with(oracle).solve(workers=client)


def test_the_waste_plan_is_the_same(client):
    region = waste.czech_instance(8, production_spread=0.1)
    assert_same_steps(*(waste.plan(region, 0.01, workers=workers) for workers in (client, 2)))


@pytest.mark.parametrize("kind", ["conic", "linear", "waste"])
def test_a_subset_is_smaller_and_answers_alike(kind):
    if kind == "waste":
        oracle, x = FlowOracle(waste.czech_instance(200, production_spread=0.1)), np.zeros(696)
    else:
        problem = examples.example_1(5000) if kind == "conic" else problem_of(random_program(3, 5000))
        oracle, x = (
            oracle_for(problem._model.program, Search(Settings())),
            np.ones(problem._model.first_stage.size),
        )
    scenarios = np.array([3, 50, 51, 199])
    part = oracle.subset(scenarios)
    assert len(pickle.dumps(part)) < 0.6 * len(pickle.dumps(oracle))
    assert part.solve(x, np.array([1, 3])).values == pytest.approx(oracle.solve(x, scenarios[[1, 3]]).values)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is one of glibc")
def test_a_worker_reuses_its_scratch_memory(client):
    def page_faults():
        import resource

        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(100):
            np.ones(100_000)
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    examples.example_1(900).solve("level", iteration_limit=1, workers=client)
    assert client.submit(page_faults).result() < 2000  # Fresh pages each time would be about 20,000.
