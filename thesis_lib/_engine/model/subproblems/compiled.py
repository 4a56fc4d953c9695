"""A stage as a family of programs, for the compiled interior-point method."""

import numpy as np
from scipy import sparse

from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.model.subproblems.bunch import Structure, Subproblems
from thesis_lib._engine.solvers.cones import Array
from thesis_lib._engine.solvers.interior.family import Family, Places, is_supported
from thesis_lib._engine.solvers.interior.ordering import TooDense
from thesis_lib._engine.solvers.interior.separate import SeparatePrograms

# Multiplications of one scenario's factor, beyond which eight of them no longer fit the processor's cache.
MOST_OPERATIONS = 2_000_000


def family_of(stage: Stage, vectors: Array) -> Family:
    """The programs of the scenarios with these parameter vectors, without their offsets."""
    A, P = stage.A, stage.P
    parts = stage.c, stage.b, A.entries, P.entries
    constant = np.concatenate([part.constant for part in parts])
    random = np.flatnonzero(np.concatenate([part.random for part in parts]))
    varying = sparse.vstack([part.linear for part in parts], format="csr")[random] @ vectors.T
    varying += constant[random, None]
    places = Places(A.rows, A.columns), Places(P.rows, P.columns)
    return Family(stage.cones, stage.shape[1], *places, constant, random, varying)


def compiled_solver(structure: Structure) -> SeparatePrograms | None:
    """A solver for the scenarios at any x, if the method suits them. It takes their `varying_numbers`."""
    stage, A, P = structure.stage, structure.A, structure.P
    if not (A.n and A.m) or not all(map(is_supported, stage.cones)):
        return None
    matrices = stage.A.entries[A.kept], stage.P.entries[P.kept]
    constant = np.concatenate([np.zeros(A.n + A.m), *(part.constant for part in matrices)])
    random = np.flatnonzero(np.concatenate([np.ones(A.n + A.m), *(part.random for part in matrices)]))
    places = Places(*A.pattern), Places(*P.pattern)
    example = Family(stage.cones, A.n, *places, constant, random, np.zeros((len(random), 1)))
    try:
        return SeparatePrograms(example, MOST_OPERATIONS)
    except TooDense:
        return None


def varying_numbers(problems: Subproblems) -> Array:
    """c, b and the random entries of A and P, with a column for each scenario."""
    structure, data = problems.structure, problems.data
    in_A = structure.A.kept[structure.stage.A.entries.random[structure.A.kept]]
    in_P = structure.P.kept[structure.stage.P.entries.random[structure.P.kept]]
    return np.hstack([problems.c, problems.b, data.A[:, in_A], data.P[:, in_P]]).T
