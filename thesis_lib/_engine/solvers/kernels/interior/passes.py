"""The three passes over blocks of programs from which an iteration is made.

With the residuals r = b - Aw - s and g = Pw + c + A'z, a Newton step solves

    P dw + A'dz = -g,    A dw + ds = r,    z ds + s dz = t,

where the predictor has t = -s z, and a correction has r = g = 0. An inequality keeps dz as its unknown.
The curved rows are multiplied by their R, and have the unknowns u with dz = aim + R'u.
Proximal terms on the diagonal make the matrix quasi-definite. They do not move the solution, since each
iteration takes its residuals from the program itself.
"""

from pathlib import Path

from thesis_lib._engine.solvers.interior import layout as at
from thesis_lib._engine.solvers.interior.layout import Array, Blocks, Counts, Index, Inflow, Pattern
from thesis_lib._engine.solvers.kernels.compiling import is_compiled, kernel
from thesis_lib._engine.solvers.kernels.interior import curved, semidefinite
from thesis_lib._engine.solvers.kernels.interior.curved import Band, Curved
from thesis_lib._engine.solvers.kernels.interior.factor import backward, factorize, forward
from thesis_lib._engine.solvers.kernels.interior.lanes import (
    OPTIONS,
    Lanes,
    View,
    inlined,
    lanes_of,
    larger,
    spread,
)

SOURCES = [*sorted(Path(__file__).parent.glob("*.py")), Path(at.__file__)]
PROXIMITY = 1e-12  # the size of the proximal terms


@kernel(SOURCES, **OPTIONS)
def linearize(p: Pattern, blocks: Blocks, chosen: Index, table: Array, inflow: Inflow) -> None:
    """Take the step, report on the new point, factorize there, and begin the predictor in `trial`."""
    sizes, sums = p.sizes, lanes_of(blocks.sums, 0)
    schur = sums + (2 * sizes.shared - blocks.factor.shape[1])
    _clear(sums, 0, blocks.sums.shape[1])
    for k in chosen:
        row, data = lanes_of(table, blocks.first + k), _data(p.random, blocks, k)
        (z, s), (v, ds) = _split(blocks.point, k, sizes), _split(blocks.trial, k, sizes)
        F, cones = lanes_of(blocks.factor, k), _curved(blocks.curved, k, sizes)
        _advance(sizes, z, s, _split(blocks.step, k, sizes), row)

        _set_residuals(p, data, z, s, v, row)
        _collect(sizes.shared, v, sums, row[at.SHARE])
        for i in range(len(inflow.nodes)):
            v[inflow.nodes[i]] += inflow.sums[i]
        _clear(F, 0, blocks.factor.shape[1])
        misfit = _scale(p, cones, lanes_of(blocks.work, 0), z, s, v, F, row)
        _report_residuals(sizes, data, z, s, v, row, misfit)

        _assemble(p, data, cones, F, schur, blocks.factor.shape[1], row)
        for i in range(len(inflow.places)):
            F[inflow.places[i]] += inflow.sums[2 * len(inflow.nodes) + i]
        factorize(p.elimination, sizes, blocks.positions, F, schur, row[at.SHARE])

        for i in range(sizes.equations, sizes.inequalities):
            v[i], ds[i] = v[i] + s[i], -s[i]
        for i in range(sizes.inequalities, sizes.nodes):
            v[i], ds[i] = spread(0.0), v[i]
        for e in range(len(p.R)):
            v[p.R[e, 0]] += cones.head[p.R[e, 2]] * ds[p.R[e, 1]]
        _eliminate(p, data, cones, F, v, sums, row[at.SHARE], inflow)


@kernel(SOURCES, **OPTIONS)
def correct(p: Pattern, blocks: Blocks, chosen: Index, table: Array, inflow: Inflow) -> None:
    """Begin, in `trial`, the correction that moves the products s z after `step` into the table's band."""
    sizes, sums = p.sizes, lanes_of(blocks.sums, 0)
    _clear(sums, sizes.shared, 2 * sizes.shared)
    for k in chosen:
        row, cones = lanes_of(table, blocks.first + k), _curved(blocks.curved, k, sizes)
        data = _data(p.random, blocks, k) if sizes.inequalities < sizes.nodes else lanes_of(blocks.data, 0)
        (z, s), (dz, ds) = _split(blocks.point, k, sizes), _split(blocks.step, k, sizes)
        v, pull = _split(blocks.trial, k, sizes)
        primal, dual = row[at.PRIMAL_LENGTH], row[at.DUAL_LENGTH]
        band = Band(primal, dual, row[at.LOW], row[at.HIGH], row[at.CAP], row[at.DAMPING])

        _clear(v, 0, sizes.equations)
        for i in range(sizes.equations, sizes.inequalities):
            pull[i] = curved.shortfall((s[i] + primal * ds[i]) * (z[i] + dual * dz[i]), band) / z[i]
            v[i] = -pull[i]
        for j in range(len(p.cones) - 1):
            curved.correct_second_order(cones, band, s, z, ds, dz, v, pull, p.cones[j], p.cones[j + 1])
        for j in range(len(p.matrices)):
            (r, n, store), work = _matrix(p.matrices, j, cones), lanes_of(blocks.work, 0)
            semidefinite.correct(store, work, band, s + r, z + r, ds + r, dz + r, cones.aim + r, n)
        for r in range(sizes.semidefinite, sizes.nodes, 3):
            curved.correct_exponential(cones, band, s, z, ds, dz, r)
        _clear(v, sizes.inequalities, sizes.nodes)
        _clear(pull, sizes.inequalities, sizes.nodes)
        _eliminate(p, data, cones, lanes_of(blocks.factor, k), v, sums, row[at.SHARE], inflow)


@kernel(SOURCES, **OPTIONS)
def complete(p: Pattern, blocks: Blocks, chosen: Index, table: Array, dx: Array, corrects: bool) -> None:
    """Finish `trial` from its part dx at the shared nodes, and add `step` to it if it corrects that."""
    sizes = p.sizes
    for k in chosen:
        (z, s), (dz, ds) = _split(blocks.point, k, sizes), _split(blocks.trial, k, sizes)
        for i in range(sizes.shared):
            dz[i] = spread(dx[i])
        backward(p.elimination, sizes, lanes_of(blocks.factor, k), dz)
        for i in range(sizes.equations, sizes.inequalities):
            ds[i] -= s[i] / z[i] * dz[i]
        if sizes.inequalities < sizes.nodes:
            _unscale(p, _data(p.random, blocks, k), _curved(blocks.curved, k, sizes), dz, ds)
        if corrects:
            step = lanes_of(blocks.step, k)
            for i in range(blocks.step.shape[1]):
                dz[i] += step[i]
        row, work = lanes_of(table, blocks.first + k), lanes_of(blocks.work, 0)
        _report_step(sizes, p.cones, z, s, dz, ds, row)
        for j in range(len(p.matrices)):
            r, n, store = _matrix(p.matrices, j, _curved(blocks.curved, k, sizes))
            for side in range(2):
                shrink = semidefinite.shrink(store, work, (dz if side else ds) + r, side, n)
                row[at.PRIMAL_SHRINK + side] = larger(shrink, row[at.PRIMAL_SHRINK + side])


def are_compiled() -> bool:
    return all(map(is_compiled, (linearize, correct, complete)))


@inlined
def _clear(v: View, start: int, end: int) -> None:
    for i in range(start, end):
        v[i] = spread(0.0)


@inlined
def _split(array: Array, k: int, sizes: Counts) -> tuple[View, View]:
    """(w, z) and s of a point or a step, both indexed by node."""
    return lanes_of(array, k), lanes_of(array, k) + (sizes.nodes - sizes.equations)


@inlined
def _curved(array: Array, k: int, sizes: Counts) -> Curved:
    first, count = lanes_of(array, k) + -sizes.inequalities, sizes.nodes - sizes.inequalities
    return Curved(first, first + count, first + 2 * count, first + 3 * count)


@inlined
def _matrix(matrices: Index, j: int, cones: Curved) -> tuple[int, int, View]:
    """The first node, the order and the store of a semidefinite cone."""
    return matrices[j, 0] + 0, matrices[j, 1] + 0, cones.head + matrices[j, 2]


@inlined
def _data(random: Index, blocks: Blocks, k: int) -> View:
    data, varying = lanes_of(blocks.data, 0), lanes_of(blocks.varying, k)
    for e in range(len(random)):
        data[random[e]] = varying[e]
    return data


@inlined
def _advance(sizes: Counts, z: View, s: View, step: tuple[View, View], row: View) -> None:
    (dz, ds), primal, dual = step, row[at.PRIMAL_LENGTH], row[at.DUAL_LENGTH]
    for i in range(sizes.columns):
        z[i] += primal * dz[i]
    for i in range(sizes.columns, sizes.nodes):
        z[i] += dual * dz[i]
    for i in range(sizes.equations, sizes.nodes):
        s[i] += primal * ds[i]


@inlined
def _set_residuals(p: Pattern, data: View, z: View, s: View, v: View, row: View) -> None:
    """v = (-g, r), and the objective."""
    sizes, price, objective = p.sizes, row[at.PRICE], spread(0.0)
    for i in range(sizes.columns):
        v[i] = -price * data[i]
        objective -= v[i] * z[i]
    for i in range(sizes.columns, sizes.equations):
        v[i] = data[i]
    for i in range(sizes.equations, sizes.nodes):
        v[i] = data[i] - s[i]
    for e in range(len(p.A)):
        i, j, entry = p.A[e, 0], p.A[e, 1], data[sizes.A + e]
        v[i] -= entry * z[j]
        v[j] -= entry * z[i]
    for e in range(len(p.P)):
        i, j, entry = p.P[e, 0], p.P[e, 1], price * data[sizes.P + e]
        v[i] -= entry * z[j]
        if i != j:
            v[j] -= entry * z[i]
        objective += (0.5 if i == j else 1.0) * entry * z[i] * z[j]
    row[at.OBJECTIVE] = objective


@inlined
def _collect(shared: int, v: View, sums: View, share: Lanes) -> None:
    """Move the entries of the shared nodes to their sums."""
    for i in range(shared):
        sums[i] += share * v[i]
        v[i] = spread(0.0)


@inlined
def _scale(p: Pattern, cones: Curved, work: View, z: View, s: View, v: View, F: View, row: View) -> Lanes:
    """Set the diagonal and R, and report the gap. Returns the misfit of the exponential cones."""
    sizes, proximity = p.sizes, spread(PROXIMITY)
    gap = misfit = spread(0.0)
    for i in range(sizes.shared, sizes.columns):
        F[p.pivots[i]] = proximity
    for i in range(sizes.columns, sizes.equations):
        F[p.pivots[i]] = -proximity
    for i in range(sizes.equations, sizes.inequalities):
        F[p.pivots[i]] = -proximity - s[i] / z[i]
        gap += s[i] * z[i]
    for i in range(sizes.inequalities, sizes.nodes):
        F[p.pivots[i]] = spread(-1.0)
    for j in range(len(p.cones) - 1):
        gap += curved.scale_second_order(cones, s, z, p.cones[j], p.cones[j + 1])
    for j in range(len(p.matrices)):
        r, n, store = _matrix(p.matrices, j, cones)
        gap += semidefinite.scale(store, work, s + r, z + r, cones.aim + r, n)
    for r in range(sizes.semidefinite, sizes.nodes, 3):
        misfit += curved.scale_exponential(cones, s, z, v, r)
        gap += s[r] * z[r]
    row[at.GAP] = gap
    return misfit


@inlined
def _report_residuals(sizes: Counts, data: View, z: View, s: View, v: View, row: View, misfit: Lanes) -> None:
    """The largest relative residuals, and their drift: how far they could move the objective."""
    error, drift = spread(0.0), misfit
    for i in range(sizes.shared, sizes.columns):
        error = larger(error, abs(v[i]) / (1.0 + abs(row[at.PRICE] * data[i])))
        drift += abs(v[i] * z[i])
    row[at.DUAL_ERROR], row[at.DUAL_DRIFT] = error, drift
    error = drift = spread(0.0)
    for i in range(sizes.columns, sizes.nodes):
        size = 1.0 + abs(data[i]) if i < sizes.equations else 1.0 + abs(data[i]) + abs(s[i])
        error = larger(error, abs(v[i]) / size)
        drift += abs(v[i] * z[i])
    row[at.PRIMAL_ERROR], row[at.PRIMAL_DRIFT] = error, drift


@inlined
def _assemble(p: Pattern, data: View, cones: Curved, F: View, schur: View, own: int, row: View) -> None:
    """Put A, R A and P into the matrix. The places from `own` on lie between shared nodes."""
    sizes = p.sizes
    for e in range(sizes.curved_A - sizes.A):
        F[p.A[e, 2]] = data[sizes.A + e]
    for e in range(len(p.RA)):
        F[p.RA[e, 0]] += cones.head[p.RA[e, 1]] * data[p.RA[e, 2]]
    for e in range(len(p.P)):
        place, entry = p.P[e, 2], row[at.PRICE] * data[sizes.P + e]
        if place < own:
            F[place] += entry
        else:
            schur[place] += row[at.SHARE] * entry


@inlined
def _eliminate(
    p: Pattern, data: View, cones: Curved, F: View, v: View, sums: View, share: Lanes, inflow: Inflow
) -> None:
    """Add the aims and the inflow to the right-hand side, and reduce it to the shared nodes."""
    sizes = p.sizes
    for e in range(sizes.curved_A - sizes.A, len(p.A)):
        v[p.A[e, 1]] -= data[sizes.A + e] * cones.aim[p.A[e, 0]]
    for i in range(len(inflow.nodes)):
        v[inflow.nodes[i]] += inflow.sums[len(inflow.nodes) + i]
    forward(p.elimination, sizes, F, v)
    _collect(sizes.shared, v, sums + sizes.shared, share)


@inlined
def _unscale(p: Pattern, data: View, cones: Curved, dz: View, ds: View) -> None:
    """dz and ds of the curved rows, from u and r."""
    sizes = p.sizes
    for e in range(len(p.R)):
        cones.aim[p.R[e, 1]] += cones.head[p.R[e, 2]] * dz[p.R[e, 0]]
    for i in range(sizes.inequalities, sizes.nodes):
        dz[i] = cones.aim[i]
    for e in range(sizes.curved_A - sizes.A, len(p.A)):
        ds[p.A[e, 0]] -= data[sizes.A + e] * dz[p.A[e, 1]]
    for r in range(sizes.semidefinite, sizes.nodes, 3):
        ds[r] += cones.normal[r + 1] * ds[r + 1] + cones.normal[r + 2] * ds[r + 2]


@inlined
def _report_step(sizes: Counts, starts: Index, z: View, s: View, dz: View, ds: View, row: View) -> None:
    """How far the step may go, and the terms of the gap along it."""
    primal = dual = ds_z = s_dz = ds_dz = spread(0.0)
    for i in range(sizes.equations, sizes.inequalities):
        inverse = -1.0 / (s[i] * z[i])
        primal, dual = larger(ds[i] * z[i] * inverse, primal), larger(s[i] * dz[i] * inverse, dual)
    for j in range(len(starts) - 1):
        primal = larger(curved.shrink_second_order(s, ds, starts[j], starts[j + 1]), primal)
        dual = larger(curved.shrink_second_order(z, dz, starts[j], starts[j + 1]), dual)
    for i in range(sizes.equations, sizes.semidefinite):
        ds_z, s_dz, ds_dz = ds_z + ds[i] * z[i], s_dz + s[i] * dz[i], ds_dz + ds[i] * dz[i]
    for r in range(sizes.semidefinite, sizes.nodes, 3):
        shrinks = curved.shrink_exponential(s, z, ds, dz, r)
        primal, dual = larger(shrinks[0], primal), larger(shrinks[1], dual)
        ds_z, s_dz, ds_dz = ds_z + ds[r] * z[r], s_dz + s[r] * dz[r], ds_dz + ds[r] * dz[r]
    row[at.PRIMAL_SHRINK], row[at.DUAL_SHRINK] = primal, dual
    row[at.DS_Z], row[at.S_DZ], row[at.DS_DZ] = ds_z, s_dz, ds_dz
