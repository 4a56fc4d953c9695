"""Safe convex approximations of chance constraints with known distributions (thesis 4.5).

`bernstein` and `gaussian` turn chance constraints into ordinary cvxpy constraints for your own problem:

    safe_constraints = safe.bernstein([t <= r @ x], {r: scipy.stats.lognorm(sigma)}, epsilon=0.01)
    cp.Problem(cp.Maximize(t), [cp.sum(x) <= 1, *safe_constraints]).solve(solver=cp.CLARABEL)

`bonferroni` shares epsilon among inequalities, and `tune` relaxes an approximation as far as simulation
allows. The CVaR approximation works on scenarios, and is `ChanceProblem.solve(method="cvar")`.
"""

from thesis_lib.chance.safe.approximations import bernstein, bonferroni, gaussian
from thesis_lib.chance.safe.tuning import TuningResult, tune

__all__ = ["TuningResult", "bernstein", "bonferroni", "gaussian", "tune"]
