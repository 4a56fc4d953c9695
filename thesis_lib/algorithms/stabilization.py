"""Three rules that stop the master's points from zigzagging (section 1.4 of the thesis).

Write m(x) for the cutting-plane model, f(x) + theta on the cuts so far. Each rule keeps a stability centre
c, and takes the next point near it:

    level method                 minimize |x - c|                     subject to m(x) <= level
    trust region                 minimize m(x)                        subject to |x - c|_inf <= radius
    regularized decomposition    minimize m(x) + |x - c|^2 / (2 sigma)

None of these problems gives a lower bound, so each rule solves the plain master too. The thesis describes
the three methods in words. The numbers that steer them here are ours.
"""

from dataclasses import replace

import numpy as np

from thesis_lib.algorithms.protocols import Array, Bounds, Evaluation, Master, Proposal, Verdict


class Level:
    """The level method of Lemaréchal, Nemirovskii and Nesterov, centred at the best point.

    The level is lower + share * (best - lower). The share falls while the model predicts well.
    """

    USUAL_SHARE = 0.5

    def __init__(self) -> None:
        self.share = self.USUAL_SHARE
        self.centre: Array | None = None
        self.best, self.level = np.inf, -np.inf

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        optimum = master.solve()
        if isinstance(optimum, str) or self.centre is None or optimum.bound == -np.inf:
            return optimum
        bounds.raise_lower(optimum.bound)
        if bounds.converged or self.best <= bounds.lower:
            return optimum
        self.level = bounds.lower + self.share * (self.best - bounds.lower)
        nearest = master.project(self.centre, self.level)
        return (
            optimum if nearest is None else replace(nearest, bound=optimum.bound, phase="level", author=self)
        )

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        if proposal.author is self:
            was_predicted = value is not None and value - self.level <= 0.1 * (self.best - self.level)
            self.share = self.share / 4 if was_predicted else self.USUAL_SHARE
        if value is not None and value < self.best:
            self.centre, self.best = proposal.x, value


class _SeriousSteps:
    """The centre moves to a new point if that achieves a share of the decrease that the model predicted.

    `radius` is a length, by which subclasses limit the step. It starts at a share of the first centre's size.
    """

    PHASE = ""
    SERIOUS, GOOD = 1e-4, 0.5  # the shares that move the centre, and that lengthen the steps

    def __init__(self, relative_radius: float) -> None:
        self.relative_radius, self.radius = relative_radius, 0.0
        self.centre: Array | None = None
        self.value = np.inf

    def step(self, master: Master, centre: Array, optimum: Proposal | None) -> Proposal | None:
        """The next point, given the master's optimum if it has one."""
        raise NotImplementedError

    def adapt(self, achieved: float, length: float) -> None:
        """`achieved` is the decrease over the predicted one, and -inf at an infeasible point."""
        raise NotImplementedError

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        optimum = master.solve()
        if self.centre is None or optimum == "infeasible":
            return optimum
        bound = optimum.bound if isinstance(optimum, Proposal) else -np.inf
        bounds.raise_lower(bound)
        if bounds.converged:
            return optimum
        # A step that predicts next to nothing is not worth a pass over the scenarios.
        negligible = max(bounds.tolerance / 2, 1e-10) * max(1.0, abs(self.value))
        for _ in range(8):
            if self.radius > 1e8 and optimum == "unbounded":
                break
            near = self.step(master, self.centre, optimum if isinstance(optimum, Proposal) else None)
            if near is None:
                break
            if self.value - near.value > negligible:
                return replace(near, bound=bound, phase=self.PHASE, author=self)
            self.radius *= 4
        return optimum

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        if value is None:
            return
        is_serious = value < self.value
        if proposal.author is self and self.centre is not None and np.isfinite(proposal.value):
            achieved = (self.value - value) / (self.value - proposal.value)
            is_serious = achieved >= self.SERIOUS
            self.adapt(achieved, float(np.abs(proposal.x - self.centre).max()))
        if is_serious:
            self.centre, self.value = proposal.x, value
            self.radius = self.radius or self.relative_radius * max(1.0, np.abs(proposal.x).max())


class TrustRegion(_SeriousSteps):
    """The box trust region of Linderoth and Wright.

    The box shrinks sooner than by their rule, after any two setbacks in a row: single cuts need that.
    """

    PHASE = "trust region"

    def __init__(self, relative_radius: float = 0.1) -> None:
        super().__init__(relative_radius)
        self.setbacks = 0

    def step(self, master: Master, centre: Array, optimum: Proposal | None) -> Proposal | None:
        if optimum is not None and np.abs(optimum.x - centre).max() <= self.radius:
            return optimum
        near = master.solve((centre - self.radius, centre + self.radius))
        return near if isinstance(near, Proposal) else None

    def adapt(self, achieved: float, length: float) -> None:
        if achieved >= self.GOOD and length >= 0.99 * self.radius:
            self.radius *= 2
        self.setbacks = self.setbacks + 1 if achieved < 0 else 0
        if np.isfinite(achieved) and (achieved < -3 or self.setbacks >= 2):
            self.radius, self.setbacks = min(self.radius, length) / min(max(-achieved, 1.5), 4.0), 0


class Regularized(_SeriousSteps):
    """Ruszczyński's regularized decomposition.

    sigma is the radius over the slope of the first cuts, so that the first step is about as long as that.
    """

    PHASE = "regularized"

    def __init__(self) -> None:
        super().__init__(relative_radius=0.3)
        self.slope = 0.0

    def step(self, master: Master, centre: Array, optimum: Proposal | None) -> Proposal | None:
        return master.prox(centre, (self.slope or 1.0) / self.radius)

    def adapt(self, achieved: float, length: float) -> None:
        if achieved >= self.GOOD:
            self.radius *= 2
        elif -np.inf < achieved < -1:
            self.radius /= 2

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        super().observe(proposal, evaluation, value)
        if not self.slope and value is not None and np.isfinite(value):
            self.slope = float(np.abs(evaluation.cuts.slopes.sum(axis=0)).max())
