"""Digests of a problem's numbers."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from thesis_lib.solvers.template import Template


def digest(parts: Iterable[Any]) -> str:
    """SHA-256 of arrays, sparse matrices and strings."""
    state = hashlib.sha256()
    for part in parts:
        if sp.issparse(part):
            coo = sp.coo_array(part)
            part = digest([coo.shape, coo.row, coo.col, coo.data])
        if isinstance(part, str):
            state.update(f"{len(part)}:{part}".encode())
        else:
            array = np.ascontiguousarray(part, dtype=np.float64)
            state.update(str(array.shape).encode())
            state.update(array.ravel().data)
    return state.hexdigest()


def template_parts(template: Template) -> Iterator[Any]:
    yield from (repr(template.cones), template.integer, template.sign)
    for matrix in (template.A, template.P):
        yield from (matrix.rows, matrix.columns)
    for affine in (template.c, template.b, template.offset, template.A.entries, template.P.entries):
        yield from (affine.constant, affine.linear)
    yield from template.lifted.values.values()
