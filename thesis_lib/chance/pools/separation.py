"""Steps 2 and 3 of pooling: the cuts that a relaxed solution calls for.

`RowSeparator` pools violated rows as they are (section 4.3.1); `tangents` has the linearized variant.
"""

from typing import Protocol

import numpy as np

from thesis_lib._base.ranking import largest
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms import chance_protocols
from thesis_lib.algorithms.chance_protocols import Cuts, Outcome
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.slacks import AffineSlacks, Scan, Slacks


class Separator(chance_protocols.Separator, Protocol):
    """What a `Pool` asks beyond the algorithm, to keep the pool well stocked."""

    batch: int
    delta: float

    @property
    def slacks(self) -> Slacks: ...

    def nearby(self, z: Array, kept: np.ndarray, count: int) -> Cuts | None:
        """Cuts that hold at z but are likely to be called for soon."""


def pairs_above(scan: Scan, level: float, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, Array]:
    """The scenarios, rows and slacks above a level, among the scenarios that are kept."""
    slacks, width = scan.slacks.ravel(), scan.slacks.shape[1]
    places = (slacks > level).nonzero()[0]
    at = places if width == 1 else places // width
    scenarios = at if scan.scenarios is None else scan.scenarios[at]
    wanted = kept[scenarios].nonzero()[0]
    places = places[wanted]
    return scenarios[wanted], places % width, slacks[places]


class RowSeparator:
    """With a violated row come the next tightest ones, `batch` in all: they would be called for soon."""

    def __init__(self, model: Model, slacks: Slacks, delta: float, batch: int) -> None:
        self.model, self.slacks, self.delta, self.batch = model, slacks, delta, batch
        self._pooled = np.zeros((slacks.count, len(model.row_scales)), bool)
        if model.exempt is not None:
            self._pooled |= model.exempt

    def forget(self, cuts: Cuts) -> None:
        self._pooled[cuts.scenarios, cuts.rows] = False

    def cuts(self, outcome: Outcome, kept: np.ndarray, first: int | None = None) -> Cuts | None:
        if outcome.status == "optimal":
            scan = self.slacks.scan(outcome.z, first)
        elif (
            outcome.status == "unbounded"
            and outcome.ray is not None
            and isinstance(self.slacks, AffineSlacks)
        ):
            scan = self.slacks.scan_ray(outcome.ray, first)
        else:
            return self._doubling(kept)
        scenarios, rows, slacks = pairs_above(scan, self.delta, kept)
        if not len(rows):
            return None
        # A pooled row is as well satisfied as the solver can make it.
        is_new = ~self._pooled[scenarios, rows]
        if not is_new.any():
            return None
        scenarios, rows, slacks = scenarios[is_new], rows[is_new], slacks[is_new]
        if self.batch == 1:  # Step 3 as the thesis has it.
            return self._pool(scenarios[[slacks.argmax()]], rows[[slacks.argmax()]])
        # The worst scenarios of one row are much alike, so each violated row gets its share of the batch.
        worst = np.zeros(scan.slacks.shape[1])
        np.maximum.at(worst, rows, slacks)
        violated = largest(worst, min(int(np.count_nonzero(worst)), self.batch))
        scanned, open_slacks = self._open_slacks(scan, kept, violated)
        chosen = [largest(line, max(self.batch // len(worst), 2)) for line in open_slacks]
        lines, places = np.repeat(np.arange(len(violated)), len(chosen[0])), np.concatenate(chosen)
        is_open = open_slacks[lines, places] > -np.inf
        return self._pool(scanned[places[is_open]], violated[lines[is_open]])

    def nearby(self, z: Array, kept: np.ndarray, count: int) -> Cuts:
        scanned, slacks = self._open_slacks(self.slacks.scan(z), kept, slice(None))
        chosen = largest(slacks.ravel(), count)
        rows, places = np.divmod(chosen[slacks.flat[chosen] > -np.inf], len(scanned))
        return self._pool(scanned[places], rows)

    def _open_slacks(
        self, scan: Scan, kept: np.ndarray, rows: np.ndarray | slice
    ) -> tuple[np.ndarray, Array]:
        """The scanned scenarios, and a line of their slacks for each row: -inf if removed or pooled."""
        scanned = np.arange(len(scan.slacks)) if scan.scenarios is None else scan.scenarios
        at = slice(len(scanned)) if scan.scenarios is None else scanned
        return scanned, np.where(kept[at] & ~self._pooled[at].T[rows], scan.slacks.T[rows], -np.inf)

    def _doubling(self, kept: np.ndarray) -> Cuts | None:
        """With no point and no usable ray to go by, double the pool."""
        scenarios, rows = np.nonzero(~self._pooled & kept[:, None])
        exempt = 0 if self.model.exempt is None else np.count_nonzero(self.model.exempt)
        count = max(np.count_nonzero(self._pooled) - exempt, self.batch, self._pooled.shape[1])
        return self._pool(scenarios[:count], rows[:count]) if len(rows) else None

    def _pool(self, scenarios: np.ndarray, rows: np.ndarray) -> Cuts:
        self._pooled[scenarios, rows] = True
        return self.model.cuts(scenarios, rows)
