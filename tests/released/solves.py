"""The solves whose checkpoints are kept from each release.

The models are synthetic, and between them they cover the ways in which a model is laid out and scaled. A
checkpoint knows its model by a digest, so a model must never change once a release has been recorded with it.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np

import thesis_lib as tl

HEATING = Path(__file__).parents[2] / "data" / "heating" / "heating.cor"
SHOP = Path(__file__).parent / "shop" / "shop.cor"
DRAWS = np.random.default_rng(0).uniform(500, 1500, (40, 2))
FEW_DRAWS = np.random.default_rng(1).uniform(1, 5, (12, 3))

# Convex functions of a vector v and a number s, which the library rewrites before it compiles them.
REWRITTEN = {
    "perspective": lambda v, s: cp.perspective(cp.sum_squares(v), s),
    "quad_form": lambda v, s: cp.quad_form(v, np.diag([1e5, 1.0, 1e-5])),
}


def stocking(cost=lambda short: 100 * cp.sum(short)):
    stock, short = cp.Variable(2, nonneg=True, name="stock"), cp.Variable(2, nonneg=True, name="short")
    demand = cp.Parameter(2, name="demand")
    first = cp.Problem(cp.Minimize(30 * cp.sum(stock)))
    return tl.TwoStageProblem(
        first, cp.Problem(cp.Minimize(cost(short)), [stock + short >= demand]), {demand: DRAWS}
    )


def quadratic_stocking():
    return stocking(lambda short: cp.sum_squares(short) / 5)


def badly_scaled(power):
    """Three goods in units that are a million apart."""
    units = np.array([1e-6, 1.0, 1e6])
    stock, short = cp.Variable(3, nonneg=True, name="stock"), cp.Variable(3, nonneg=True, name="short")
    demand, missed = cp.Parameter(3, name="demand"), cp.multiply(1 / units, short)
    first = cp.Problem(cp.Minimize(1e7 / units @ stock), [1 / units @ stock <= 20])
    cost = 3e7 * (cp.sum(missed) if power == 1 else cp.norm(missed))
    second = cp.Problem(cp.Minimize(cost), [stock + short >= demand])
    return tl.TwoStageProblem(first, second, {demand: FEW_DRAWS * units})


def mixed_rows():
    """A profit with a constant, free and bounded Variables, equations, and a random cost and matrix."""
    made, hedge = cp.Variable(3, bounds=[0.5, 8], name="made"), cp.Variable(name="hedge")
    sold, left = cp.Variable(3, nonneg=True, name="sold"), cp.Variable(3, bounds=[0, 6], name="left")
    balance = cp.Variable(name="balance")
    demand, price, share = (cp.Parameter(3, name=name) for name in ("demand", "price", "share"))
    first = cp.Problem(cp.Maximize(7 - cp.sum(made) - 0.1 * hedge), [hedge == made[0] - made[1]])
    rows = [sold + left == cp.multiply(share, made), sold <= demand, balance == price @ sold - cp.sum(left)]
    data = {demand: FEW_DRAWS, price: 2 + FEW_DRAWS[::-1], share: 0.7 + FEW_DRAWS[:, ::-1] / 20}
    return tl.TwoStageProblem(first, cp.Problem(cp.Maximize(balance), rows), data, np.arange(1, 13) / 78)


def incomplete():
    """Some decisions leave a scenario infeasible, so the checkpoint holds feasibility cuts."""
    stock, short = cp.Variable(3, nonneg=True, name="stock"), cp.Variable(3, nonneg=True, name="short")
    demand = cp.Parameter(3, name="demand")
    second = cp.Problem(cp.Minimize(2 * cp.sum(short)), [stock + short >= demand, cp.sum(short) <= 3])
    return tl.TwoStageProblem(cp.Problem(cp.Minimize(cp.sum(stock))), second, {demand: FEW_DRAWS})


def integer(has_integer_recourse=False):
    built = cp.Variable(4, boolean=True, name="built")
    hired, demand = cp.Variable(3, integer=has_integer_recourse, name="hired"), cp.Parameter(3, name="demand")
    supply = np.array([[2, 0, 1.5, 0.5], [0.5, 2.5, 0, 1], [0, 1, 2, 1.5]])
    rows = [supply @ built + hired >= demand, hired >= 0, hired <= 5]
    first = cp.Problem(cp.Minimize(np.array([4.1, 5.2, 5.3, 4.4]) @ built))
    return tl.TwoStageProblem(first, cp.Problem(cp.Minimize(3 * cp.sum(hired)), rows), {demand: FEW_DRAWS})


class Shortage:
    """The second stage of `stocking`, as an oracle."""

    scenario_count = len(DRAWS)

    def solve(self, x, scenarios):
        short = np.maximum(DRAWS[scenarios] - x, 0)
        return tl.RecourseValues(100 * short.sum(axis=1), -100.0 * (short > 0))


def with_oracle():
    stock = cp.Variable(2, nonneg=True, name="stock")
    return tl.TwoStageProblem(cp.Problem(cp.Minimize(30 * cp.sum(stock)), [stock <= 2000]), Shortage())


def rewritten_two_stage(atom):
    stock, short = cp.Variable(3, nonneg=True, name="stock"), cp.Variable(3, name="short")
    size, demand = cp.Variable(nonneg=True, name="size"), cp.Parameter(3, name="demand")
    first = cp.Problem(cp.Minimize(0.3 * cp.sum(stock)), [stock <= 10])
    second = cp.Problem(cp.Minimize(size), [short >= demand - stock, REWRITTEN[atom](short, size) <= size])
    return tl.TwoStageProblem(first, second, {demand: FEW_DRAWS})


def rewritten_first_stage():
    """The first stage gains auxiliary Variables when it is rewritten."""
    stock, size = cp.Variable(3, nonneg=True, name="stock"), cp.Variable(nonneg=True, name="size")
    sent, demand = cp.Variable(3, name="sent"), cp.Parameter(3, name="demand")
    first = cp.Problem(cp.Minimize(size), [0.1 * REWRITTEN["perspective"](stock, size) <= size, size >= 0.5])
    missed = cp.sum_squares(sent - demand)
    return tl.TwoStageProblem(first, cp.Problem(cp.Minimize(missed), [sent <= stock]), {demand: FEW_DRAWS})


def random_form():
    stock, short = cp.Variable(3, nonneg=True, name="stock"), cp.Variable(3, name="short")
    weights = cp.Parameter((3, 3), PSD=True, name="weights")
    second = cp.Problem(cp.Minimize(cp.quad_form(short, weights)), [short >= 3 - stock])
    matrices = np.array([np.diag(draw * [10, 1, 1e-8]) for draw in FEW_DRAWS])
    return tl.TwoStageProblem(cp.Problem(cp.Minimize(cp.sum(stock))), second, {weights: matrices})


def packing(is_conic=False, **attributes):
    stock, demand = cp.Variable(2, nonneg=True, name="stock", **attributes), cp.Parameter(2, name="demand")
    load = cp.norm(cp.multiply(demand, stock)) if is_conic else demand @ stock
    return tl.ChanceProblem(cp.Maximize(cp.sum(stock)), [], [load <= 2e5], {demand: DRAWS})


def badly_scaled_packing():
    units = np.array([1e-6, 1.0, 1e6])
    stock, demand = cp.Variable(3, nonneg=True, name="stock"), cp.Parameter(3, name="demand")
    objective = cp.Maximize(1e5 * units @ stock)
    return tl.ChanceProblem(objective, [], [demand @ stock <= 1e-3], {demand: FEW_DRAWS * units})


def rewritten_chance(atom):
    stock, size = cp.Variable(3, nonneg=True, name="stock"), cp.Variable(nonneg=True, name="size")
    demand, limits = cp.Parameter(3, name="demand"), [REWRITTEN[atom](stock, size) <= 1, size <= 2]
    return tl.ChanceProblem(cp.Maximize(cp.sum(stock)), limits, [demand @ stock <= 1], {demand: FEW_DRAWS})


# By name: a function that makes the problem, and the options of its solve.
TWO_STAGE = {
    "linear": (stocking, {"method": "benders"}),
    "conic": (quadratic_stocking, {"method": "level"}),
    "smps": (lambda: tl.read_smps(HEATING), {"method": "benders"}),
    "auto": (stocking, {"method": "auto"}),
    "multicut": (mixed_rows, {"method": "benders", "multicut": True}),
    "bunches": (quadratic_stocking, {"method": "benders", "bunch_size": 10, "multicut": True}),
    "warm_start": (stocking, {"method": "trust_region", "warm_start": "ev", "multicut": 3}),
    "scaled_linear": (lambda: badly_scaled(1), {"method": "benders", "multicut": False}),
    "scaled_conic": (lambda: badly_scaled(2), {"method": "level"}),
    "mixed_rows": (mixed_rows, {"method": "level"}),
    "incomplete": (incomplete, {"method": "benders", "multicut": False}),
    "integer": (integer, {"method": "benders", "multicut": False}),
    "integer_recourse": (lambda: integer(True), {"method": "benders"}),
    "oracle": (with_oracle, {"method": "level"}),
    "mean_cvar": (lambda: stocking().mean_cvar(0.8, 0.5), {"method": "level"}),
    "smps_mean_cvar": (lambda: tl.read_smps(SHOP).mean_cvar(0.8, 0.5), {"method": "level"}),
    "perspective": (lambda: rewritten_two_stage("perspective"), {"method": "level"}),
    "quad_form": (lambda: rewritten_two_stage("quad_form"), {"method": "level"}),
    "first_stage_perspective": (rewritten_first_stage, {"method": "level"}),
    "random_form": (random_form, {"method": "level"}),
    "interior_linear": (mixed_rows, {"method": "interior_point"}),
    "interior_conic": (lambda: badly_scaled(2), {"method": "interior_point"}),
    "interior_smps": (lambda: tl.read_smps(SHOP), {"method": "interior_point"}),
}
CHANCE = {
    "chance_linear": (packing, {"method": "pool_discard", "discard": 4}),
    "chance_conic": (lambda: packing(True), {"method": "pool_discard", "discard": 4}),
    "chance_tangents": (lambda: packing(True), {"method": "linearized", "discard": 4}),
    "chance_auto": (packing, {"method": "auto", "discard": 4}),
    "chance_auto_conic": (lambda: packing(True), {"method": "auto", "discard": 4}),
    "chance_integer": (lambda: packing(integer=True), {"method": "pool_discard", "discard": 4}),
    "chance_scaled": (badly_scaled_packing, {"method": "pool_discard", "discard": 4}),
    "chance_perspective": (lambda: rewritten_chance("perspective"), {"discard": 4}),
    "chance_quad_form": (lambda: rewritten_chance("quad_form"), {"discard": 4}),
}
