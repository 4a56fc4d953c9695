"""The proofs of "infeasible" and "unbounded", and the scenario to blame.

A proof is sought afresh, on the extensive form of the scenarios that the method blamed, or else of all.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.units.pilot import NOISE, beyond_noise, typical
from thesis_lib._engine.model.units.scaling import Scaling
from thesis_lib._engine.solvers import certificates
from thesis_lib._engine.solvers.cones import ConeProgram, rows_of
from thesis_lib._engine.two_stage.certify.findings import Finding
from thesis_lib._engine.two_stage.oracles.passes import scenario_values
from thesis_lib._engine.two_stage.search import EMPTY_FIRST_STAGE, Search
from thesis_lib._engine.two_stage.starts import own_optima
from thesis_lib.algorithms.protocols import Array, Indices
from thesis_lib.errors import SolverError


def check_verdict(stated: Program, scaled: Program, search: Search) -> Finding:
    """An oracle's feasibility cuts are its user's own word, which nothing here can check."""
    if scaled.oracle is not None:
        return Finding()
    if search.status == "infeasible":
        return _check_infeasible(scaled, search)
    return _check_unbounded(stated, scaled, search)


def _check_infeasible(scaled: Program, search: Search) -> Finding:
    """Limits that were set aside could only make it more so."""
    none, everyone = np.empty(0, np.intp), scaled.scenarios.possible
    blamed = np.array(sorted(search.blamed), np.intp)
    for scenarios in (none, *([blamed] if 0 < len(blamed) < len(everyone) else []), everyone):
        program, kinds = scaled.extensive_form(scenarios), scaled.variables_of(len(scenarios))
        proof = certificates.feasibility(program, search.units.integer[kinds], search.clock)
        if not proof.is_infeasible:
            continue
        if not len(scenarios):
            search.withdraw()
            search.conclude("infeasible", EMPTY_FIRST_STAGE)
        elif search.scenario is None:
            with suppress(Stopped, SolverError):  # The verdict stands, even if it cannot be explained.
                search.blame(everyone[own_optima(scaled, None, search)[0] == np.inf])
        return Finding()
    return _refuted("The problem looked infeasible, but that could not be proven.", proof.x, kinds, search)


def _check_unbounded(unscaled: Program, scaled: Program, search: Search) -> Finding:
    """It takes a feasible point, and a ray that no limit stops, not even one that was set aside."""
    units, is_blamed = search.units, search.scenario is not None
    scenarios = np.array([search.scenario]) if is_blamed else scaled.scenarios.possible
    program, kinds = scaled.extensive_form(scenarios), scaled.variables_of(len(scenarios))
    point, is_infeasible = certificates.feasibility(program, units.integer[kinds], search.clock)
    if is_infeasible:
        search.withdraw()
        search.conclude("infeasible")
        return _check_infeasible(scaled, search)
    stated = unscaled.extensive_form(scenarios)
    homogeneous = replace(stated, b=np.zeros_like(stated.b))  # A ray does not depend on b, so none is loose.
    directions = Scaling.of(homogeneous, units[kinds]).program(homogeneous)
    if point is None or certificates.ray(directions, search.clock) is None:
        far = _end_of_ray(certificates.ray(program, search.clock), stated, units.columns[kinds])
        return _refuted("The problem looked unbounded, but that could not be proven.", far, kinds, search)
    if not is_blamed:
        with suppress(Stopped, SolverError):
            values = scenario_values(scaled, point[: scaled.size], search, scenarios)
            search.blame(scenarios[values == -np.inf])
    return Finding()


def _end_of_ray(ray: Array | None, stated: ConeProgram, columns: Array) -> Array | None:
    """The point at which a ray of the scaled program meets a limit that was set aside."""
    if ray is None:
        return None
    ray = np.where(np.abs(ray) > NOISE, ray, 0.0)
    rates, terms = stated.A @ (ray * columns), abs(stated.A) @ np.abs(ray * columns)
    stops = rows_of(stated.cones, "nonneg") & (stated.b > 0) & (rates > 1e-4 * terms)
    return ray * (stated.b[stops] / rates[stops]).min() if stops.any() else None


def _refuted(fault: str, point: Array | None, kinds: Indices, search: Search) -> Finding:
    search.withdraw()
    if point is None:
        return Finding(fault, keeps_bound=False)
    values = beyond_noise(point * search.units.columns[kinds], search.units[kinds])
    return Finding(fault, keeps_bound=False, seen=typical(values, kinds))
