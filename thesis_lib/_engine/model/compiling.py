"""From cvxpy to a `Stage`. A problem is compiled once, however many scenarios it has.

Every number in the conic form of a DPP problem is affine in its Parameters, and cvxpy gives those maps as
sparse tensors. The user's Variables take the first columns, and cvxpy's auxiliary variables follow.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from thesis_lib._base.quiet import without_warnings
from thesis_lib._engine.model.expressions import dense
from thesis_lib._engine.model.lifting import Lifted, Reuse, lift, substituted
from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib._engine.model.stage import AffineMap, MatrixMap, Stage
from thesis_lib._engine.model.variables import Layout, stand_in
from thesis_lib._engine.solvers.cones import Array, Cone, rows_of
from thesis_lib.algorithms.protocols import Indices
from thesis_lib.errors import InputError


class Compiled(NamedTuple):
    """The `stage` is a minimization. `sign` is -1 if the user maximizes: their objective is `sign` times it.

    layout: the columns of the user's Variables.
    lifted: the DPP problem, whose Parameters make up a scenario's vector.
    """

    stage: Stage
    layout: Layout
    sign: float
    lifted: Lifted

    @property
    def scenarios(self) -> Scenarios:
        return self.lifted.scenarios


def compile_stage(
    problem: cp.Problem,
    scenarios: Mapping[cp.Parameter, Array] | None = None,
    *,
    leading: Sequence[cp.Variable] = (),
    constrain_leading: bool = True,
    quadratic: bool = False,
    where: str = "the model",
    reuse: Reuse | None = None,
) -> Compiled:
    """Lift and compile a convex problem.

    The `leading` Variables take the first columns whether the problem mentions them or not, so that
    stages can share columns. With `constrain_leading=False` their attributes (signs, bounds, ...) add
    no rows. With `quadratic=True` squares in the objective go to P; otherwise the objective is linear.
    """
    lifted = lift(problem, scenarios or {}, where, quadratic=quadratic, reuse=reuse)
    leaders = {id(variable) for variable in leading}
    layout = Layout([*leading, *(v for v in problem.variables() if id(v) not in leaders)])
    stand_ins = [stand_in(v, constrain_leading or id(v) not in leaders) for v in layout.variables]
    replaced = {id(v): full for v, (_, full, _) in zip(layout.variables, stand_ins, strict=True)}
    objective, *constraints = (
        substituted(item, replaced) for item in [lifted.problem.objective, *lifted.problem.constraints]
    )
    constraints += [constraint for _, _, stated in stand_ins for constraint in stated]
    # A Variable must appear for cvxpy to state its sign, and the problem must have a variable and a row.
    anchor = cp.Variable()
    mentions = [cp.sum(flat) for flat, _, _ in stand_ins if flat.size]
    constraints.insert(0, cp.sum(cp.hstack([anchor, *mentions])) == 0)
    compiled, renamed = _canonical(cp.Problem(objective, constraints), quadratic, where)

    order = _column_order(compiled, [flat for flat, _, _ in stand_ins], renamed, anchor)
    reader = _TensorReader(compiled, lifted, order)
    A, b, cones = reader.constraints(_cones(compiled.cone_dims))
    costs = reader.affine(compiled.q)
    stage = Stage(
        c=costs[order],
        A=A,
        b=b,
        offset=costs[[compiled.x.size]],
        P=reader.matrix(compiled.P, compiled.x.size, reader.new_column),
        cones=cones,
        integer=np.pad(layout.integer, (0, len(order) - layout.size)),
    )
    for part in (stage.c, stage.A.entries, stage.b, stage.offset, stage.P.entries):
        if not (np.isfinite(part.constant).all() and np.isfinite(part.linear.data).all()):
            raise InputError(f"A constant in {where} is NaN or infinite. Replace it with a finite number.")
    return Compiled(stage, layout, -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0, lifted)


class Compilation:
    """A problem that is compiled as seldom as its data allow. `options` are those of `compile_stage`.

    At first every fixed Parameter is a constant, which gives the smallest stage. Once one has changed, it is
    compiled as entries of the vector, and further values cost a sparse product.
    """

    # cvxpy's tensors grow with a Parameter's size, and for a larger one cost more than they save.
    LARGEST_ADJUSTABLE = 20_000

    def __init__(self, problem: cp.Problem, **options: Any) -> None:
        self.problem, self.options = problem, options
        self._last: tuple[Compiled, dict[cp.Parameter, Array]] | None = None

    def at(self, scenarios: Mapping[cp.Parameter, Array]) -> Compiled:
        """For these scenarios and the present values of the fixed Parameters."""
        if self._last is None:
            return self._compile(scenarios, Reuse())
        compiled, constants = self._last
        changed = changed_parameters(constants)
        if not changed and (lifted := compiled.lifted.on(scenarios)) is not None:
            return _with_adjustable_values(compiled._replace(lifted=lifted))
        adjustable = (
            *compiled.lifted.reuse.adjustable,
            *(p for p in changed if p.size <= self.LARGEST_ADJUSTABLE),
        )
        for any_signs in (True, False):
            # Convexity may rest on the data's signs, or on a constant such as an exponent.
            with suppress(InputError):
                return self._compile(scenarios, Reuse(adjustable, any_signs))
        return self._compile(scenarios, Reuse())

    def _compile(self, scenarios: Mapping[cp.Parameter, Array], reuse: Reuse) -> Compiled:
        compiled = compile_stage(self.problem, scenarios, reuse=reuse, **self.options)
        self._last = compiled, present_values(self.problem.parameters(), [*scenarios, *reuse.adjustable])
        return _with_adjustable_values(compiled)


def present_values(
    parameters: Iterable[cp.Parameter], others: Iterable[cp.Parameter]
) -> dict[cp.Parameter, Array]:
    """A copy of the value of each Parameter that is not among the `others`."""
    skipped = {parameter.id for parameter in others}
    return {p: dense(p.value).copy() for p in parameters if p.id not in skipped}


def changed_parameters(values: dict[cp.Parameter, Array]) -> list[cp.Parameter]:
    return [p for p, value in values.items() if p.value is None or not np.array_equal(dense(p.value), value)]


def _with_adjustable_values(compiled: Compiled) -> Compiled:
    """With a stage whose vector holds only the numbers that differ between scenarios."""
    lifted = compiled.lifted
    is_known = [not lifted.origins[parameter].is_random for parameter in lifted.values]
    if not any(is_known):
        return compiled
    values = np.concatenate([data.ravel() for data in compress(lifted.values.values(), is_known)])
    return compiled._replace(
        stage=compiled.stage.with_known(np.repeat(is_known, [p.size for p in lifted.values]), values)
    )


def _canonical(problem: cp.Problem, quadratic: bool, where: str) -> tuple[Any, dict[int, int]]:
    """cvxpy's parametrized cone program, and the new ids of the Variables that it replaced."""
    try:
        with without_warnings():  # advice on cvxpy's backends, which users cannot act on here
            data, chain, _ = problem.get_problem_data(
                cp.CLARABEL, enforce_dpp=True, solver_opts={"use_quad_obj": quadratic}
            )
    except MemoryError:
        raise
    except Exception as error:  # cvxpy's reductions also fail by assertions and missing methods.
        if quadratic:  # Some squares, such as quad_form(pos(y), Q), have a conic form but no quadratic one.
            return _canonical(problem, False, where)
        atoms = ", ".join(sorted(atom.__name__ for atom in problem.atoms() if not issubclass(atom, AffAtom)))
        raise InputError(
            f"cvxpy cannot put {where} in conic form: {error!r}. Its nonlinear atoms are: {atoms or 'none'}."
        ) from error
    renamed = {old: new[0] for step in chain.reductions for old, new in step.var_id_map.items()}
    return data[cp.settings.PARAM_PROB], renamed


def _column_order(compiled: Any, variables: list[Any], renamed: dict[int, int], anchor: Any) -> Indices:
    """cvxpy's columns in our order: the user's Variables, then the others without the anchor."""
    first = [np.empty(0, dtype=np.intp)]
    for variable in variables:
        if variable.size:
            start = compiled.var_id_to_col[renamed.get(variable.id, variable.id)]
            first.append(start + _fortran_positions(variable.shape))
    taken = np.concatenate(first)
    rest = np.setdiff1d(np.arange(compiled.x.size), [*taken, compiled.var_id_to_col[anchor.id]])
    return np.concatenate([taken, rest])


def _fortran_positions(shape: tuple[int, ...]) -> Indices:
    """Where cvxpy keeps each entry of an array, listed in C order."""
    return np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F").ravel()


def _cones(dims: Any) -> list[Cone]:
    return [
        Cone("zero", dims.zero),
        Cone("nonneg", dims.nonneg),
        *(Cone("soc", int(size)) for size in dims.soc),
        *(Cone("psd", int(n * (n + 1) // 2)) for n in dims.psd),
        *[Cone("exp", 3)] * dims.exp,
        *(Cone("power", 3, (float(alpha),)) for alpha in dims.p3d),
        *(Cone("genpower", len(alphas) + 1, tuple(map(float, alphas))) for alphas in dims.pnd),
    ]


class _TensorReader:
    """Reads cvxpy's tensors: a row per matrix entry in Fortran order, a column per parameter entry."""

    def __init__(self, compiled: Any, lifted: Lifted, order: Indices) -> None:
        self.compiled = compiled
        self.new_column = np.full(compiled.x.size + 1, -1)
        self.new_column[order] = np.arange(len(order))
        self.width = sum(parameter.size for parameter in lifted.values)
        self.new_parameter = np.full(compiled.total_param_size + 1, self.width)  # the last is the constant
        start = 0
        for parameter in lifted.values:
            if parameter.id in compiled.param_id_to_col:
                theirs = compiled.param_id_to_col[parameter.id] + _fortran_positions(parameter.shape)
                self.new_parameter[theirs] = start + np.arange(parameter.size)
            start += parameter.size

    def affine(self, tensor: Any) -> AffineMap:
        coo = sp.coo_array(tensor)
        return self._map(coo.data, coo.row, coo.col, coo.shape[0])

    def _map(self, data: Array, entries: Any, parameters: Any, size: int) -> AffineMap:
        full = sp.csr_array((data, (entries, self.new_parameter[parameters])), shape=(size, self.width + 1))
        full.eliminate_zeros()
        return AffineMap(full[:, [self.width]].toarray().ravel(), full[:, : self.width])

    def matrix(self, tensor: Any, height: int, new_row: Indices, sign: float = 1.0) -> MatrixMap:
        coo = sp.coo_array((1, 1) if tensor is None else tensor)
        rows, columns = new_row[coo.row % height], self.new_column[coo.row // height]
        kept = (rows >= 0) & (columns >= 0) & (coo.data != 0)
        places, entries = np.unique(columns[kept] * height + rows[kept], return_inverse=True)
        values = self._map(sign * coo.data[kept], entries, coo.col[kept], len(places))
        return MatrixMap(places % height, places // height, values)

    def constraints(self, cones: list[Cone]) -> tuple[MatrixMap, AffineMap, tuple[Cone, ...]]:
        """A, b and K, without the anchor's row and without inequalities whose bound is infinite."""
        height = sum(cone.size for cone in cones)
        coo = sp.coo_array(self.compiled.A)
        last = coo.row // height == self.compiled.x.size
        b = self._map(coo.data[last], coo.row[last] % height, coo.col[last], height)
        kept = ~(rows_of(tuple(cones), "nonneg") & (b.constant == np.inf))
        cones[1] = Cone("nonneg", cones[1].size - int((~kept).sum()))
        anchor = np.flatnonzero(self.new_column[:-1] < 0)[0]
        kept[coo.row[(coo.row // height == anchor) & (coo.data != 0)] % height] = False
        cones[0] = Cone("zero", cones[0].size - 1)
        A = self.matrix(coo, height, np.where(kept, np.cumsum(kept) - 1, -1), sign=-1.0)
        return A, b[np.flatnonzero(kept)], tuple(cone for cone in cones if cone.size)
