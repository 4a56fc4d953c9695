"""The integer L-shaped method (Laporte and Louveaux), for integer recourse under binary first-stage links.

At a binary point z let l(x) be a group's cut from the relaxed second stage, Q its true cost, and H(x) the
number of linking variables in which x differs from z. Then

    theta >= l(x) + (Q - l(z)) (1 - H(x))

is exact at z and at most l(x) at every other binary point, so it needs no global bound on theta. Integer
solves are dear, and are put off until the relaxation's cuts no longer move the master away from z (the
alternating strategy of Angulo, Ahmed and Dey). They stop once z is proven worse than the incumbent.
"""

import numpy as np

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib._engine.two_stage.oracles.integer_recourse import IntegerOracle
from thesis_lib._engine.two_stage.oracles.passes import ScenarioPass
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.benders import Diverged
from thesis_lib.algorithms.bunching import runs
from thesis_lib.algorithms.protocols import FEASIBILITY, Array, Cuts, Evaluation, Proposal

_ROUND = 16  # scenarios solved side by side, between comparisons with the incumbent


def has_binary_links(program: Program) -> bool:
    """Whether the entries of x that appear in the second stage's rows are all binary."""
    first = LinearProgram.of(program.first.constant, program.first.integer)
    return bool((first.integer & (first.lower > -1) & (first.upper < 2))[program.links].all())


class IntegerLShaped:
    """A `Recourse` on top of that of the relaxed second stage."""

    def __init__(self, program: Program, relaxed: ScenarioPass, search: Search) -> None:
        self.program, self.relaxed, self.groups, self.search = program, relaxed, relaxed.groups, search
        self.oracle = IntegerOracle(program, search)
        self._seen: dict[bytes, tuple[Cuts, Array]] = {}

    def evaluate(self, proposal: Proposal) -> Evaluation:
        x, search = proposal.x, self.search
        if (earlier := self._seen.pop(x.tobytes(), None)) is not None:
            return self._exactly(x, *earlier)
        relaxed = self.relaxed.evaluate(proposal)
        assert relaxed.value is not None
        if relaxed.value == -np.inf:
            raise Diverged  # unbounded if there is an integer solution at all
        if relaxed.value == np.inf:
            return relaxed
        if not (x[self.program.integer] % 1).any():
            value = self.program.cost(x) + relaxed.value
            as_expected = value - proposal.value <= search.tolerance * max(1.0, abs(value))
            if as_expected or (search.incumbent is None and proposal.is_candidate):
                return self._exactly(x, relaxed.cuts, self.relaxed.values)
            self._seen[x.tobytes()] = relaxed.cuts, self.relaxed.values
        return Evaluation(None, relaxed.cuts)

    def _exactly(self, x: Array, cuts: Cuts, relaxed_values: Array) -> Evaluation:
        program, search, scenarios = self.program, self.search, self.program.scenarios.possible
        weights, now = program.scenarios.probabilities[scenarios], program.cost(x)
        lower, upper = relaxed_values.copy(), np.full(len(scenarios), np.inf)
        gap = search.tolerance * max(1.0, abs(now + float(weights @ lower))) / 10
        # H(u) = distance + direction @ u
        direction = np.zeros(len(x))
        direction[program.links] = 1 - 2 * x[program.links]
        distance = x[program.links].sum()

        reactions = []
        for run in runs(len(scenarios), _ROUND):
            answers = self.oracle.react(x, scenarios[run], gap)
            search.solves += len(answers.y)
            lower[run], upper[run] = answers.intercepts, answers.values
            reactions.append(answers.y)
            if len(failed := scenarios[lower == np.inf]):
                no_good = Cuts(np.array([FEASIBILITY]), np.array([1 - distance]), -direction[None])
                return Evaluation(np.inf, cuts + no_good, (int(failed[0]),))
            if now + weights @ lower > search.upper + 10 * gap:
                break

        lift = np.maximum(np.bincount(self.relaxed.labels, weights * lower) - cuts.at(x), 0.0)
        lifted = Cuts(
            cuts.groups, cuts.intercepts + lift * (1 - distance), cuts.slopes - np.outer(lift, direction)
        )
        cuts += lifted[lift > 0]
        if not np.isfinite(upper).all():
            return Evaluation(None, cuts)
        return Evaluation(float(weights @ upper), cuts, reactions=np.vstack(reactions))
