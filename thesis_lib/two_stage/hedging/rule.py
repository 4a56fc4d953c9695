"""Progressive hedging (Rockafellar and Wets), as a rule for the next point of the Benders loop.

Each scenario decides on its own copy x_k, and prices w_k with mean zero pull the copies together:

    x_k  = argmin  F_k(x) + w_k @ x + rho |x - mean|^2 / 2
    mean = sum_k p_k x_k
    w_k += rho (x_k - mean)

The loop prices each mean, for an upper bound. There are two lower bounds, and both hold at every
iteration, whatever rho is. Prices with mean zero cancel wherever the copies agree, so

    sum_k p_k min_x (F_k(x) + w_k @ x)  <=  the optimum.

And pricing a mean gives cuts at no cost, whose master bounds the optimum too. That bound also serves
where a price makes one scenario unbounded. The cuts never change the copies or the prices.
"""

import numpy as np

from thesis_lib.two_stage.hedging.copies import Copies
from thesis_lib.two_stage.protocols import Array, Evaluation, Master, Proposal, Verdict
from thesis_lib.two_stage.search import Search, relative_gap
from thesis_lib.two_stage.stabilization import Level, Retreat, Wrapper

PHASE = "hedging"
# Iterations between two Lagrangian bounds.
PERIOD = 5
# Hedging has stalled if this many iterations do not halve the gap.
PATIENCE = 50
# rho changes by STEP when one residual is IMBALANCE times the other, within RANGE of its first value.
STEP, IMBALANCE, RANGE = 1.2, 1.5, 1e4


class Hedging(Wrapper):
    """If hedging stalls or a scenario has no minimizer, the level method goes on with the cuts so far."""

    def __init__(self, copies: Copies) -> None:
        super().__init__(Retreat(Level()))
        self.copies, self.best = copies, np.inf
        self.mean = np.zeros(copies.size)
        self.rho = self.first_rho = 1.0
        self.prices = np.zeros((len(copies.weights), copies.size))
        self.gaps: list[float] = []
        self.has_given_up = self.mean_is_cut_off = False

    def propose(self, master: Master, search: Search) -> Proposal | Verdict:
        if self.has_given_up:
            return self.inner.propose(master, search)
        model = master.solve(search)
        if model == "infeasible":
            return model
        if isinstance(model, Proposal):
            search.raise_lower(model.bound)
            if search.converged:
                return model
        search.check_limits()
        if self.mean_is_cut_off and (near := self._nearest_allowed(master, search)) is not None:
            return near
        if self._has_stalled():
            return self._give_up("stalled", master, search)
        if not (self._hedge(search) if self.gaps else self._begin(search)):
            return self._give_up("met a scenario without a solution", master, search)
        self.gaps.append(relative_gap(search.lower, self.best))
        return Proposal(self.mean, phase=PHASE)

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.mean_is_cut_off = proposal.phase == PHASE and value == np.inf
        self.best = min(self.best, np.inf if value is None else value)
        self.inner.observe(proposal, evaluation, value)

    def _begin(self, search: Search) -> bool:
        """Start from the wait-and-see decisions, with rho at the objective's size over the decision's."""
        bound, x = self.copies.dual(self.prices, search)
        search.raise_lower(bound)
        if x is None and (x := self.copies.prox(self.prices, self.rho, search)) is None:
            return False
        p = self.copies.weights
        self.mean = p @ x
        size = abs(bound) if np.isfinite(bound) else 1.0
        self.rho = self.first_rho = max(size, 1.0) / max(float(p @ (x**2).sum(axis=1)), 1.0)
        self.prices = self.rho * (x - self.mean)
        return True

    def _hedge(self, search: Search) -> bool:
        x = self.copies.prox(self.mean - self.prices / self.rho, self.rho, search)
        if x is None:
            return False
        p, before = self.copies.weights, self.mean
        self.mean = p @ x
        self.prices += self.rho * (x - self.mean)
        self.prices -= p @ self.prices
        if len(self.gaps) % PERIOD == 0:
            search.raise_lower(self.copies.dual(self.prices, search)[0])
        self._balance(x, before)
        return True

    def _balance(self, x: Array, before: Array) -> None:
        """Raise rho while the copies disagree more than their mean moves, and lower it in the other case."""
        disagreement = np.sqrt(self.copies.weights @ ((x - self.mean) ** 2).sum(axis=1))
        movement = np.linalg.norm(self.mean - before)
        if disagreement > IMBALANCE * movement:
            self.rho = min(self.rho * STEP, self.first_rho * RANGE)
        elif movement > IMBALANCE * disagreement:
            self.rho = max(self.rho / STEP, self.first_rho / RANGE)

    def _nearest_allowed(self, master: Master, search: Search) -> Proposal | None:
        """Without complete recourse the means may be infeasible until the limit, so try a point close by."""
        near = master.prox(self.mean, 100 * self.rho, search)
        return None if near is None else Proposal(near.x, phase="repair")

    def _has_stalled(self) -> bool:
        return len(self.gaps) >= PATIENCE and not self.gaps[-1] < self.gaps[-PATIENCE] / 2

    def _give_up(self, reason: str, master: Master, search: Search) -> Proposal | Verdict:
        self.has_given_up = True
        search.notes.append(f"Progressive hedging {reason}, so the level method took over.")
        return self.inner.propose(master, search)
