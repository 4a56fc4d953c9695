"""Progressive hedging (Rockafellar and Wets), as a rule for the next point of the Benders loop.

Each scenario decides on its own copy x_k, and prices w_k with mean zero pull the copies together:

    x_k  = argmin  F_k(x) + w_k @ x + |x - mean|^2_rho / 2
    mean = sum_k p_k x_k
    w_k += rho * (x_k - mean)

The loop prices each mean, for an upper bound. There are two lower bounds, and both hold at every
iteration, whatever rho is. Prices with mean zero cancel wherever the copies agree, so

    sum_k p_k min_x (F_k(x) + w_k @ x)  <=  the optimum.

And pricing a mean gives cuts at no cost, whose master bounds the optimum too. That bound also serves
where a price makes one scenario unbounded. The cuts never change the copies or the prices.
"""

from dataclasses import replace

import numpy as np

from thesis_lib.two_stage.hedging.copies import Copies
from thesis_lib.two_stage.protocols import Array, Evaluation, FirstStage, Master, Proposal, Verdict
from thesis_lib.two_stage.search import Search
from thesis_lib.two_stage.stabilization import Level, Retreat, Wrapper

import os
PHASE = "hedging"
# Iterations between two Lagrangian bounds, and between two changes of rho.
PERIOD = 5
# Hedging has stalled if this many iterations do not halve the gap.
PATIENCE = 100


class Hedging(Wrapper):
    """If hedging stalls or a scenario has no minimizer, the level method goes on with the cuts so far."""

    def __init__(self, copies: Copies, first_stage: FirstStage) -> None:
        super().__init__(Retreat(Level()))
        self.copies, self.first_stage = copies, first_stage
        self.mean, self.rho = np.zeros(copies.size), np.ones(copies.size)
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
        if self._has_stalled(search):
            return self._give_up("stalled", master, search)
        if not (self._hedge(search) if self.gaps else self._begin(search)):
            return self._give_up("met a scenario without a solution", master, search)
        self.gaps.append(search.gap)
        return Proposal(self.mean, phase=PHASE)

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.mean_is_cut_off = proposal.phase == PHASE and value == np.inf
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
        self.rho = self.rho * max(size, 1.0) / max(p @ (x**2).sum(axis=1), 1.0)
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
        p = self.copies.weights
        disagreement, movement = np.sqrt(p @ ((x - self.mean) ** 2).sum(axis=1)), np.linalg.norm(self.mean - before)
        R, F = float(os.environ.get("HR", 3)), float(os.environ.get("HF", 1.5))
        if disagreement > R * movement:
            self.rho = self.rho * F
        elif movement > R * disagreement:
            self.rho = self.rho / F

    def _nearest_allowed(self, master: Master, search: Search) -> Proposal | None:
        """Without complete recourse the means may be infeasible until the limit, so try a point close by."""
        near = master.prox(self.mean, 100 * float(self.rho.max()), search)
        return None if near is None else Proposal(near.x, phase="repair")

    def _has_stalled(self, search: Search) -> bool:
        return len(self.gaps) >= PATIENCE and not search.gap < self.gaps[-PATIENCE] / 2

    def _give_up(self, reason: str, master: Master, search: Search) -> Proposal | Verdict:
        self.has_given_up = True
        search.notes.append(f"Progressive hedging {reason}, so the level method took over.")
        return self.inner.propose(master, search)
