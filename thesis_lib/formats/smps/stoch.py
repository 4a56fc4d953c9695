"""The stoch file: independent sources of randomness, each of which sets some numbers of the core."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from thesis_lib.formats.smps.core import CoreFile
from thesis_lib.formats.smps.periods import Periods
from thesis_lib.formats.smps.text import Line, Section, parse, read_text, to_number

KEYWORDS = ("STOCH", "INDEP", "BLOCKS", "SCENARIOS", "NAME")
BOUND_KINDS = ("UP", "LO", "FX")
_PROBABILITY_SLACK = 0.02
_ROUNDING = 1e-6  # a sum this close to 1 is not worth a warning
_RULES = ("REPLACE", "ADD", "MULTIPLY")


class Place(NamedTuple):
    """A number of the core: an "entry" (also a cost), an "rhs", or a bound "UP", "LO" or "FX"."""

    kind: str
    row: int = -1
    column: int = -1


@dataclass
class RandomSource:
    """An INDEP entry, a block, or all SCENARIOS. Each outcome maps places to the values that they take.

    A normal source has one outcome, its mean, and a uniform one its lower end; ``spread`` is the standard
    deviation or the width.
    """

    label: str
    line: Line
    law: str = "DISCRETE"
    outcomes: list[dict[Place, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    spread: float = 0.0
    lines: dict[Place, Line] = field(default_factory=dict)  # where each place is first set
    names: list[str] = field(default_factory=list)  # of the outcomes, if they are SCENARIOS


def core_value(core: CoreFile, place: Place) -> float:
    if place.kind == "entry":
        return core.entries.get((place.row, place.column), 0.0)
    if place.kind == "rhs":
        return core.rhs.get(place.row, 0.0)
    return core.bounds(place.column)[place.kind == "UP"]


def read_stoch(path: Path, core: CoreFile, periods: Periods, probabilities: str | None) -> list[RandomSource]:
    """`probabilities` is the choice of `read_smps`. If they will be normalized, they may be above 1."""
    weights = probabilities == "normalize"
    sources = parse(
        path, read_text(path), KEYWORDS, lambda found: _Reader(core, periods, weights).read(found)
    )
    discrete = [source for source in sources if source.law == "DISCRETE"]
    for source in discrete:
        total = math.fsum(source.probabilities)
        if total == 0:
            raise source.line.error(f"the probabilities of {source.label} sum to 0. Make them sum to 1.")
        if weights:
            source.probabilities = [probability / total for probability in source.probabilities]
    if probabilities is None:
        _check_sums(discrete)
    return sources


class _Reader:
    def __init__(self, core: CoreFile, periods: Periods, weights: bool) -> None:
        self.core, self.periods, self.weights = core, periods, weights
        self.sources: dict[object, RandomSource] = {}
        self.owners: dict[Place, tuple[RandomSource, str]] = {}
        self.scenarios: dict[str, dict[Place, float]] = {}
        self.first_names: dict[str, Line] = {}
        self.period_names: dict[str, Line] = {}
        self.rule = "REPLACE"

    def read(self, sections: list[Section]) -> list[RandomSource]:
        for section in sections:
            if section.keyword in ("STOCH", "NAME"):
                continue
            words = [word.upper() for word in section.header.fields[1:]]
            self.rule = words.pop() if words and words[-1] in _RULES else "REPLACE"
            law = " ".join(words) or "DISCRETE"
            laws = ("DISCRETE", "NORMAL", "UNIFORM") if section.keyword == "INDEP" else ("DISCRETE",)
            if law not in laws:
                raise section.header.error(
                    f"{section.keyword} {law[:40]} is not supported, only {', '.join(laws)}, "
                    f"followed by {', '.join(_RULES)} or nothing."
                )
            for name in self.periods.names:
                if " " in name:
                    section.lines = [line.with_phrase(name) for line in section.lines]
            if section.keyword == "INDEP":
                for line in section.lines:
                    self._independent(line, law)
            else:
                self._outcomes(section)
        self._check_names()
        return list(self.sources.values())

    # Sections

    def _independent(self, line: Line, law: str) -> None:
        place, rest = self._place(line)
        if len(rest) not in (2, 3):
            line.expect([], "column row value [period] probability")
        if len(rest) == 3:
            self.period_names.setdefault(rest[1], line)
        label = " ".join(line.fields[: -len(rest)])
        key = (place, self.rule) if law == "DISCRETE" else line.position
        source = self.sources.setdefault(key, RandomSource(label, line, law))
        source.outcomes.append({place: self._value(source, place, rest[0], line)})
        if law == "DISCRETE":
            source.probabilities.append(self._probability(rest[-1], line))
            return
        first, second = line.number(rest[0]), line.number(rest[-1])
        if second < (0 if law == "NORMAL" else first):
            order = "the mean, then a variance of at least 0" if law == "NORMAL" else "the lower end first"
            raise line.error(f"this is no {law.lower()} distribution. Give {order}.")
        scale = core_value(self.core, place) if self.rule == "MULTIPLY" else 1.0
        source.spread = scale * (math.sqrt(second) if law == "NORMAL" else second - first)

    def _outcomes(self, section: Section) -> None:
        """BLOCKS and SCENARIOS: a line that opens an outcome, then the values in which it differs."""
        code, begin = ("BL", self._block) if section.keyword == "BLOCKS" else ("SC", self._scenario)
        source, given = None, dict[Place, float]()
        for line in section.lines:
            if self._starts_with_code(line, (code,)):
                source, given = begin(line), {}
                continue
            if source is None:
                raise line.error(f"values come before the first {code} line. Add one above them.")
            place, rest = self._place(line)
            items = [(place, rest[0])]
            if len(rest) == 3 and place.kind not in BOUND_KINDS:
                items.append((self._place(line._replace(fields=[line.fields[0], *rest[1:]]))[0], rest[2]))
            elif len(rest) != 1:
                line.expect([], "column row value [row value]")
            for place, text in items:
                value = source.outcomes[-1][place] = self._value(source, place, text, line)
                if given.setdefault(place, value) != value:
                    raise line.error(f"this number has two values in one outcome. Is a {code} line missing?")

    def _block(self, line: Line) -> RandomSource:
        line.expect([3, 4], "BL block [period] probability")
        name = line.fields[1]
        if len(line.fields) == 4:
            self.period_names.setdefault(line.fields[2], line)
        source = self.sources.setdefault(("block", name), RandomSource(f"the block {name}", line))
        source.outcomes.append(dict(source.outcomes[0]) if source.outcomes else {})
        source.probabilities.append(self._probability(line.fields[-1], line))
        return source

    def _scenario(self, line: Line) -> RandomSource:
        """A sixth field is SCIP's lower bound on the scenario's cost, which leaves the optimum alone."""
        line.expect([4, 5, 6], "SC scenario parent probability [period [bound]]")
        name, parent = (word.strip("'\"") for word in line.fields[1:3])
        if len(line.fields) > 4:
            self.period_names.setdefault(line.fields[4], line)
        if name in self.scenarios:
            raise line.error(f"the scenario {name!r} is defined twice. Rename one.")
        if parent not in self.scenarios and parent.upper() != "ROOT":
            raise line.error(f"unknown parent {parent[:40]!r}. Use ROOT or a scenario from further up.")
        source = self.sources.setdefault("scenarios", RandomSource("the scenarios", line))
        self.scenarios[name] = dict(self.scenarios.get(parent, {}))
        source.outcomes.append(self.scenarios[name])
        source.names.append(name)
        source.probabilities.append(self._probability(line.fields[3], line))
        return source

    # Fields

    def _starts_with_code(self, line: Line, codes: tuple[str, ...]) -> bool:
        """Whether the first field is one of the codes, and not a column that happens to have that name."""
        first, *rest = line.fields
        if first.upper() not in codes:
            return False
        return not (first in self.core.columns and rest and rest[0] in self.core.rows)

    def _place(self, line: Line) -> tuple[Place, list[str]]:
        """The place that a line names, and its remaining fields."""
        core, fields = self.core, line.fields
        if len(fields) < 3:
            line.expect([], "column row value")
        name = fields[0]
        if self._starts_with_code(line, BOUND_KINDS):
            named = len(fields) > 3 and (fields[1] not in core.columns or to_number(fields[2]) is None)
            column = core.columns.require(fields[1 + named], "column", line)
            return self._bound(name.upper(), column, line), fields[2 + named :]
        if name not in core.columns:
            if name.upper() == core.vector_names.get("BOUNDS") and fields[1] not in core.rows:
                column = core.columns.require(fields[1], "column", line)
                return self._bound(self._only_bound(column, line), column, line), fields[2:]
            if name.upper() == core.vector_names.get("RANGES") != core.vector_names.get("RHS"):
                raise line.error("random ranges are not supported. Write the row as two inequalities.")
        row = core.rows.require(fields[1], "row", line)
        self.first_names.setdefault(name, line)
        found = None if self._is_rhs(name) else core.columns.find(name)
        return (Place("rhs", row) if found is None else Place("entry", row, found)), fields[2:]

    def _bound(self, kind: str, column: int, line: Line) -> Place:
        lower, upper = self.core.bounds(column)
        if column in self.core.semicontinuous:
            raise line.error("a semicontinuous variable cannot have random bounds. Use a row instead.")
        if kind == "FX" and lower != upper:
            raise line.error("a random FX bound needs an FX bound in the core file. Add one there.")
        return Place(kind, column=column)

    def _only_bound(self, column: int, line: Line) -> str:
        """The type of a bound whose line gives none: the one that the core file sets."""
        lower, upper = self.core.lower.get(column), self.core.upper.get(column)
        if (lower is None) != (upper is None):
            return "UP" if lower is None else "LO"
        if lower is None or lower != upper:
            raise line.error("it is not clear which bound is meant. Start the line with UP, LO or FX.")
        return "FX"

    def _is_rhs(self, name: str) -> bool:
        if name in self.core.columns:
            return False
        if name.upper() == self.core.vector_names.get("RHS"):
            return True
        customary = name.upper().startswith(("RHS", "RIGHT")) or name.upper() == "B"
        return customary and self.core.columns.find(name) is None

    def _value(self, source: RandomSource, place: Place, text: str, line: Line) -> float:
        if place not in source.lines:
            source.lines[place] = line
            owner, rule = self.owners.setdefault(place, (source, self.rule))
            if owner is not source and not rule == self.rule == "ADD":
                raise line.error(
                    f"line {owner.lines[place].position} makes this number random already. "
                    "Only sections that ADD may share a number."
                )
        base = core_value(self.core, place)
        if self.rule == "REPLACE" and place.kind in ("UP", "LO") and source.law == "DISCRETE":
            value = line.bound(text)
            return value if value == (math.inf if place.kind == "UP" else -math.inf) else line.number(text)
        value = line.number(text)
        if math.isinf(base) and (self.rule != "REPLACE" or place.kind == "rhs"):
            raise line.error("this number is infinite in the core file. Give it a finite value there.")
        value = {"REPLACE": value, "ADD": base + value, "MULTIPLY": base * value}[self.rule]
        return value if self.rule == "REPLACE" else line.number(repr(value))

    def _probability(self, text: str, line: Line) -> float:
        value = line.number(text)
        if value < 0 or (value > 1 + _PROBABILITY_SLACK and not self.weights):
            remedy = ', or pass probabilities="normalize" for weights' if value > 0 else ""
            raise line.error(f"{text[:40]} is no probability. Give a number from 0 to 1{remedy}.")
        return value

    # Checks of the whole file

    def _check_names(self) -> None:
        """A strange name is taken for the right-hand side or the second period only if it has no rival."""
        for name, line in self.first_names.items():
            if not self._is_rhs(name) and self.core.columns.find(name) is None:
                sets_a_cost = Place("rhs", self.core.objective) in self.owners
                if len(self.first_names) > 1 or sets_a_cost:
                    raise line.error(
                        f"unknown column {name[:40]!r}. Use a column of the core file, "
                        "or RHS for the right-hand side."
                    )
                line.warn(f"{name!r} is no column of the core file, and is taken as the right-hand side.")
        for name, line in self.period_names.items():
            if self.periods.names.find(name) is None:
                if len(self.period_names) > 1 or to_number(name) not in (None, 2):
                    raise line.error(f"unknown period {name[:40]!r}. Use {' or '.join(self.periods.names)}.")
                line.warn(f"{name!r} is no period of the time file, and is taken as the second.")


def _check_sums(sources: list[RandomSource]) -> None:
    """Let a small miss of 1 through, since in a stoch file it mostly comes from rounding."""
    totals = [(source.line, source.label, math.fsum(source.probabilities)) for source in sources]
    off = [item for item in totals if abs(item[2] - 1) > _ROUNDING]
    if len(off) > 1:
        off.append((off[0][0], "all combinations", math.prod(total for _, _, total in totals)))
    for line, label, total in off:
        if abs(total - 1) > _PROBABILITY_SLACK + 1e-12:
            raise line.error(
                f"the probabilities of {label} sum to {total:.6g}. Make them sum to 1. If they are rounded, "
                'pass probabilities="normalize" to scale them, or probabilities="as_written" to keep them.'
            )
    if off:
        line, label, total = off[-1]
        line.warn(
            f"the probabilities of {label} sum to {total:.8g}, not 1. They are used as written. "
            'Pass probabilities="normalize" to scale them, or probabilities="as_written" to keep them.'
        )
