"""Let a subsample do the searching, so that few passes over all scenarios are needed.

Let R be the expected recourse, and R_S its estimate from a sample S, whose extensive form is cheap. The
first point minimizes f + R_S. After a pass at u, the next one minimizes

    f(x) + R_S(x) + (R'(u) - R_S'(u)) @ x,

which has the true slope at u and the sample's curvature, so it is nearly a Newton step. For a bound, the
sample's scenarios enter the master exactly, with their true probabilities, and cuts stand for the rest.
The curvature that they bring lets a single cut near the optimum prove it.

The samples are nested, each twice the last, and each increment is a group of cuts. A poor step doubles the
sample. When that no longer helps, as at a kink, another rule takes over with all the cuts.
"""

from dataclasses import replace

import numpy as np

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage.conic_master import ConicMaster
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import (
    FEASIBILITY,
    Array,
    Bounds,
    Cuts,
    Evaluation,
    Indices,
    Master,
    Proposal,
    Rule,
    Verdict,
    Wrapper,
)
from thesis_lib.errors import SolverError

# Rows plus columns beyond which a sample's extensive form costs more than it saves.
LARGEST_DIMENSION = 100_000


def nested_groups(program: Program, wanted: float) -> Indices:
    """Each possible scenario's group: 0 for the first sample, and g for those that the g-th doubling adds.

    The first sample has about `wanted` scenarios, or more if x is long.
    """
    probabilities = program.scenarios.probabilities[program.scenarios.possible]
    count = len(probabilities)
    size = max(1, min(max(int(wanted), 3 * program.size), count // 8))
    # Likely scenarios come first (Efraimidis and Spirakis). The seed is fixed, so solves are repeatable.
    keys = np.random.default_rng(0).exponential(size=count) / probabilities
    ranks = np.argsort(np.argsort(keys, kind="stable"))
    return np.ceil(np.log2(ranks // size + 1)).astype(np.intp)


class Subsample:
    """The scenarios of the first `depth` groups, and the constraints of any that were found infeasible."""

    def __init__(self, program: Program, groups: Indices, search: Search) -> None:
        self.program, self.groups, self.search, self.depth = program, groups, search, 1
        self.blamed: set[int] = set()

    @property
    def scenarios(self) -> Indices:
        return self.program.scenarios.possible[self.groups < self.depth]

    @property
    def mass(self) -> float:
        return float(self.program.scenarios.probabilities[self.scenarios].sum())

    def can_double(self) -> bool:
        size = 2 * len(self.scenarios)
        return 3 * size <= len(self.groups) and size * sum(self.program.second.shape) <= LARGEST_DIMENSION

    def optimum(self, tilt: Array | None = None) -> Proposal | Verdict | None:
        """Minimize f + R_S + tilt @ x."""
        return self._solve(1 / self.mass, tilt, Cuts.none(self.program.size), 0)

    def bound(self, cuts: Cuts) -> float:
        """A lower bound on the whole problem."""
        rest = cuts[cuts.groups >= self.depth]
        rest = replace(rest, groups=rest.groups - self.depth) + cuts[cuts.groups == FEASIBILITY]
        outcome = self._solve(1.0, None, rest, int(self.groups.max()) + 1 - self.depth)
        return outcome.bound if isinstance(outcome, Proposal) else -np.inf

    def _solve(self, factor: float, tilt: Array | None, cuts: Cuts, groups: int) -> Proposal | Verdict | None:
        program, sample = self.program, self.scenarios
        scenarios = np.concatenate([sample, np.setdiff1d(np.array(list(self.blamed), np.intp), sample)])
        weights = np.pad(factor * program.scenarios.probabilities[sample], (0, len(scenarios) - len(sample)))
        form = program.extensive_form(scenarios, weights)
        if tilt is not None:
            form.c[: len(tilt)] += tilt
        master = ConicMaster(form, program.size, groups, self.search)
        master.add(cuts)
        self.search.solves += len(scenarios)
        try:
            return master.solve()
        except SolverError:  # the sample only advises, and the search goes on without it
            return None


class SampleGuide(Wrapper):
    """The rule of the module's docstring. The recourse must be grouped as the `sample` is."""

    # A good step leaves at most this share of the improvement that the last one promised.
    CONTRACTION = 0.5
    INFEASIBLE_STEPS = 12

    def __init__(self, inner: Rule, sample: Subsample) -> None:
        super().__init__(inner)
        self.sample, self.first_stage = sample, sample.program
        self.cuts = Cuts.none(self.first_stage.size)
        self.best: tuple[Array, Cuts] | None = None
        self.best_value = self.promised = np.inf
        self.infeasible_steps = 0
        self.guiding = True

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        proposal = self._guided(master, bounds) if self.guiding else None
        self.guiding = proposal is not None
        return proposal or self.inner.propose(master, bounds)

    def _guided(self, master: Master, bounds: Bounds) -> Proposal | Verdict | None:
        if self.best is None:
            while (first := self.sample.optimum()) == "unbounded" and self.sample.can_double():
                self.sample.depth += 1
            if isinstance(first, Proposal):
                return Proposal(first.x, phase="sample")
            return first if first == "infeasible" else None

        plain = master.solve()
        if isinstance(plain, Proposal):
            bounds.raise_lower(plain.bound)
            if bounds.converged:
                return plain
        while (step := self._corrected_step()) is not None:
            x, promised = step
            wanted = bounds.tolerance * max(1.0, abs(self.best_value))
            if promised <= wanted:
                bounds.raise_lower(self.sample.bound(self.cuts))
            if bounds.converged or 1e-4 * wanted < promised <= self.CONTRACTION * self.promised:
                self.promised = promised
                return Proposal(x, phase="corrected sample")
            if not self.sample.can_double():
                break
            self.sample.depth += 1
            self.promised = np.inf
        return None

    def _corrected_step(self) -> tuple[Array, float] | None:
        """The next point, and how much better than the best one the corrected sample says it is."""
        assert self.best is not None
        u, cuts = self.best
        own, mass = cuts[cuts.groups < self.sample.depth], self.sample.mass
        tilt = cuts.slopes.sum(axis=0) - own.slopes.sum(axis=0) / mass
        step = self.sample.optimum(tilt)
        if step == "unbounded":
            return u, np.nan
        if not isinstance(step, Proposal):
            return None
        return step.x, abs(self.first_stage.cost(u) + own.at(u).sum() / mass + tilt @ u - step.value)

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.inner.observe(proposal, evaluation, value)
        if not self.guiding:
            return
        self.cuts += evaluation.cuts
        if value == np.inf:
            known = self.sample.blamed.issuperset(evaluation.blamed)
            self.sample.blamed.update(evaluation.blamed)
            self.infeasible_steps += 1
            self.guiding = not known and self.infeasible_steps <= self.INFEASIBLE_STEPS
            self.promised = np.inf
        elif value is not None and value <= self.best_value + 1e-8 * max(1.0, abs(value)):
            self.best, self.best_value = (proposal.x, evaluation.cuts), value
