"""The classes of cvxpy whose meaning the library knows. A node of any other class is refused."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._engine.model.expressions import dense
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

_AFFINE = """
    AddExpression Concatenate DivExpression Hstack MulExpression NegExpression Promote Sum Trace Vstack
    broadcast_to conj conv convolve cumsum diag_mat diag_vec imag index kron multiply real reshape
    special_index transpose upper_tri
    hermitian_wrap nonneg_wrap nonpos_wrap nsd_wrap psd_wrap skew_symmetric_wrap symmetric_wrap
"""
_CURVED = """
    GeoMean GeoMeanApprox MatrixFrac Pnorm PnormApprox Power PowerApprox QuadForm abs cummax dotsort entr exp
    huber kl_div lambda_max lambda_sum_largest log log1p log_det log_sum_exp logistic max maximum min minimum
    norm1 normNuc norm_inf quad_over_lin quantum_rel_entr rel_entr sigma_max sum_largest tr_inv
    von_neumann_entr xexp
"""
# Neither convex nor concave, so they may hold data but no Variable.
_OF_DATA = """
    Prod asinh atanh ceil condition_number cos cumprod dist_ratio eye_minus_inv floor gen_lambda_max gmatmul
    length normcdf one_minus_pos pf_eigenvalue sign sin sinh tan tanh
"""
_STATEMENTS = """
    Maximize Minimize Equality ExpCone Inequality NonNeg NonPos OpRelEntrConeQuad PSD PowCone3D
    PowCone3DApprox PowConeND RelEntrConeQuad SOC Zero
"""
_RESTATED = "And FiniteSet Not Or PartialProblem SuppFuncAtom Xor indicator perspective"
_LEAVES = "CallbackParam Constant Parameter Variable"
KNOWN = frozenset(" ".join([_AFFINE, _CURVED, _OF_DATA, _STATEMENTS, _RESTATED, _LEAVES]).split())

_PUBLIC_NAMES = {"PartialProblem": "partial_optimize", "SuppFuncAtom": "suppfunc"}


def name_of(node: Any) -> str:
    """The name under which the user knows the node's class."""
    return _PUBLIC_NAMES.get(type(node).__name__, type(node).__name__)


def shown(item: Any) -> str:
    text = " ".join(str(item).split())
    return f"`{text if len(text) <= 120 else text[:117] + '...'}`"


def check_class(node: Any, where: str) -> None:
    if type(node).__name__ == "Measure":
        raise InputError(
            f"In {where}, {shown(node)} has no scenarios to measure. It can stand only in the first_stage of "
            "a TwoStageProblem whose second_stage is a cvxpy problem, and not an oracle."
        )
    if not _is_known(type(node)):
        raise InputError(
            f"In {where}, the class {name_of(node)} is not one of cvxpy's atoms, constraints or leaves for "
            "modelling, so its meaning is unknown. Write that part with cvxpy's own, in place of a subclass."
        )


def check_callbacks(parameters: Iterable[cp.Parameter], scenarios: Mapping[cp.Parameter, Array]) -> None:
    """A CallbackParam is read once for all scenarios, so it must not look at a random Parameter."""
    for parameter in parameters:
        if not isinstance(parameter, cp.CallbackParam):
            continue
        if any(parameter is key for key in scenarios):
            raise InputError(f"The CallbackParam {parameter.name()} has scenarios. Use a plain Parameter.")
        if _follows(parameter, scenarios):
            raise InputError(
                f"The CallbackParam {parameter.name()} changes with a random Parameter, or its callback "
                "fails. Write it as an expression of that Parameter, or as a Parameter with scenarios."
            )


def _is_known(kind: Any) -> bool:
    """A subclass of a leaf passes if it replaces nothing of cvxpy's but the constructor and the display."""
    if kind.__module__.startswith("cvxpy."):
        return kind.__name__ in KNOWN
    base = next((parent for parent in kind.__mro__ if parent.__module__.startswith("cvxpy.")), None)
    if base not in (cp.Variable, cp.Parameter, cp.Constant, cp.CallbackParam):
        return False
    added = {name for parent in kind.__mro__[: kind.__mro__.index(base)] for name in vars(parent)}
    return not any(hasattr(base, name) for name in added if not name.startswith("__") and name != "_abc_impl")


def _follows(callback: cp.CallbackParam, scenarios: Mapping[cp.Parameter, Array]) -> bool:
    """Whether the callback notices that the random Parameters have no values, or their extreme ones."""
    before = {key: key._value for key in scenarios}
    answers = []
    try:
        for extreme in (None, np.min, np.max):
            for key, data in scenarios.items():
                key._value = extreme and extreme(data, axis=0)
            answers.append(dense(callback.value).copy())
    except Exception:  # The callback is the user's, and may fail in any way.
        return True
    finally:
        for key, value in before.items():
            key._value = value
    return not all(np.array_equal(answer, answers[0]) for answer in answers)
