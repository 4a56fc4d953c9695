"""Steps 2 and 3 of pooling: the cuts that a relaxed solution calls for.

`RowSeparator` pools violated rows as they are (section 4.3.1); `tangents` has the linearized variant.
"""

from typing import Protocol

import numpy as np

from thesis_lib._base.ranking import largest
from thesis_lib.algorithms import chance_protocols
from thesis_lib.chance.model import Cuts, Model
from thesis_lib.chance.pools.relaxations import Outcome
from thesis_lib.chance.pools.slacks import AffineSlacks, Scan, Slacks
from thesis_lib.solvers.cones import Array


class Separator(chance_protocols.Separator, Protocol):
    """What a `Pool` asks beyond the algorithm, to keep the pool well stocked."""

    batch: int
    delta: float

    @property
    def slacks(self) -> Slacks: ...

    def nearby(self, z: Array, kept: np.ndarray, count: int) -> Cuts | None:
        """Cuts that hold at z but are likely to be called for soon."""

    def next_in_line(self, z: Array, kept: np.ndarray, rows: np.ndarray) -> Cuts | None:
        """The tightest cuts at z of these rows, more of a row the more often it is listed."""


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
        if self.batch == 1 or scan.slacks.shape[1] == 1:
            return self._tightest(scan, kept, self.batch)
        # The worst scenarios of one row are much alike, so each violated row gets its share of the batch.
        worst = np.zeros(scan.slacks.shape[1])
        np.maximum.at(worst, rows[is_new], slacks[is_new])
        violated = largest(worst, min(int(np.count_nonzero(worst)), self.batch))
        share = max(self.batch // len(worst), 2)
        return self._tightest_of_rows(scan, kept, violated, np.full(len(violated), share))

    def next_in_line(self, z: Array, kept: np.ndarray, rows: np.ndarray) -> Cuts | None:
        rows, counts = np.unique(rows, return_counts=True)
        return self._tightest_of_rows(self.slacks.scan(z), kept, rows, 2 * counts) if len(rows) else None

    def nearby(self, z: Array, kept: np.ndarray, count: int) -> Cuts:
        return self._tightest(self.slacks.scan(z), kept, count)

    def _tightest(self, scan: Scan, kept: np.ndarray, count: int) -> Cuts:
        level = self.delta
        if count > 1:  # A sample shows how low to look, which saves ranking every slack.
            stride = scan.slacks.size // 20_000 + 1
            sample = scan.slacks.ravel()[:: stride | 1]
            rank = (3 * count + len(kept) - np.count_nonzero(kept)) // stride + 8
            level = min(level, np.partition(sample, -rank)[-rank]) if rank < len(sample) else -np.inf
        scenarios, rows, slacks = pairs_above(scan, level, kept)
        new = np.flatnonzero(~self._pooled[scenarios, rows])
        chosen = new[largest(slacks[new], count)]
        return self._pool(scenarios[chosen], rows[chosen])

    def _tightest_of_rows(self, scan: Scan, kept: np.ndarray, rows: np.ndarray, counts: np.ndarray) -> Cuts:
        """The tightest new cuts of each of these rows, so many of each."""
        scanned = np.arange(len(scan.slacks)) if scan.scenarios is None else scan.scenarios
        at = slice(len(scanned)) if scan.scenarios is None else scanned
        is_open = kept[at] & ~self._pooled[at].T[rows]
        slacks = np.where(is_open, scan.slacks.T[rows], -np.inf)
        chosen = [largest(line, count) for line, count in zip(slacks, counts, strict=True)]
        lines = np.repeat(np.arange(len(rows)), [len(places) for places in chosen])
        places = np.concatenate(chosen)
        wanted = is_open[lines, places]
        return self._pool(scanned[places[wanted]], rows[lines[wanted]])

    def _doubling(self, kept: np.ndarray) -> Cuts | None:
        """With no point and no usable ray to go by, double the pool."""
        scenarios, rows = np.nonzero(~self._pooled & kept[:, None])
        exempt = 0 if self.model.exempt is None else np.count_nonzero(self.model.exempt)
        count = max(np.count_nonzero(self._pooled) - exempt, self.batch, self._pooled.shape[1])
        return self._pool(scenarios[:count], rows[:count]) if len(rows) else None

    def _pool(self, scenarios: np.ndarray, rows: np.ndarray) -> Cuts:
        self._pooled[scenarios, rows] = True
        return self.model.cuts(scenarios, rows)
