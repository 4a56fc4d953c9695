"""What `TwoStageProblem.recourse` returns."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd

from thesis_lib._base import files, workbook
from thesis_lib._base.display import Summarized, abridged
from thesis_lib._base.labels import label_text, naming_scenarios, scenario_index, scenario_text
from thesis_lib._engine.model.expressions import dense, evaluate
from thesis_lib._engine.model.measures import measured, measures_in
from thesis_lib._engine.model.named_model import NamedModel, item_text
from thesis_lib._engine.model.restating import Auxiliary
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.two_stage.models.model import DualMaps, Model
from thesis_lib._engine.two_stage.responses import Responses
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Array, Indices
from thesis_lib.errors import InputError
from thesis_lib.two_stage import pictures
from thesis_lib.two_stage.prices import NO_DUALS, Constraints, variables_by_name

Item: TypeAlias = cp.Expression | cp.Constraint | str


class Reactions(Summarized):
    """The best reaction to each scenario, and each scenario's prices, at one first-stage decision.

    Arrays have the scenario first. They hold NaN where a scenario is infeasible or unbounded.

    variables, constraints: the names and labels in the second stage, or its SMPS columns and rows.
    scenarios: the positions of the scenarios that were solved.
    has_duals: false under integer recourse.
    probabilities, status: a Series each, indexed by the scenarios' labels.
    """

    _TITLE = "Reactions"

    def __init__(self, written: Model, decision: Responses, scenarios: Indices, settings: Settings) -> None:
        """Made by `TwoStageProblem.recourse`, from the model as written and the decision's responses."""
        self._model, self._responses, self._named = written, decision, written.named()
        decision.settings, named = settings, self._named
        costs, y = decision.solutions(scenarios)
        self._random: dict[Any, Array] = {key: data[scenarios] for key, data in named.scenarios.items()}
        own = Layout(named.reacting)
        y = own.clipped(y) + 0.0  # An interior-point method can miss a Variable's sign or bounds by a hair.
        self._random |= {variable: own.values_of(variable, y) for variable in named.reacting}
        for variable in named.reacting:
            self._random[variable][~np.isfinite(costs)] = np.nan
        fixed = named.first.parameters() + named.second.parameters()
        self._known = {p: dense(p.value).copy() for p in fixed if _is_fixed(p, named)}
        self._known |= Layout(named.decided).unpack(decision.x)
        self._variables = variables_by_name([*named.decided, *named.reacting], named)
        self._constraints = Constraints(named.second, named)
        self.variables = list(variables_by_name(named.reacting, named))
        self.constraints = list(self._constraints.by_name)
        index = scenario_index(named.labels, len(named.probabilities))[scenarios]
        self.scenarios, self.has_duals = scenarios, not decision.program.has_integer_recourse
        self.probabilities = pd.Series(named.probabilities[scenarios], index, name="probability")
        status = np.select([costs == np.inf, costs == -np.inf], ["infeasible", "unbounded"], "optimal")
        self.status = pd.Series(status, index, name="status")

    def value(self, expression: cp.Expression | str) -> Array:
        """A Variable, its name, an SMPS column, or any expression of both stages and the Parameters."""
        if isinstance(expression, str):
            expression = self._variable(expression)
        if not isinstance(expression, cp.Expression):
            hint = " For a constraint, call dual()." if isinstance(expression, cp.Constraint) else ""
            raise InputError(
                f"value() takes an expression or a name, not a {type(expression).__name__}.{hint}"
            )
        shared = self._known | self._measures(expression)
        known = {id(leaf) for leaf in (*self._random, *shared)}
        if strangers := [v.name() for v in expression.variables() if id(v) not in known]:
            raise InputError(f"{abridged(strangers)} is in neither stage. Use the problem's own Variables.")
        return np.array(evaluate(expression, self._random, shared))

    def dual(self, constraint: cp.Constraint | str) -> Any:
        """Each scenario's price of a second-stage constraint, its label, or an SMPS row.

        At the last optimum it is the `dual_value` in the extensive form, divided by the probability, so the
        prices support the decision. Elsewhere it is the scenario's own, with the first stage fixed. It has
        cvxpy's sign. A cone such as `cp.SOC` gives a list, with an array for each argument.
        """
        if not isinstance(constraint, cp.Constraint | str):
            raise InputError(f"dual() takes a constraint or a name, not a {type(constraint).__name__}.")
        if not self.has_duals:
            raise InputError(NO_DUALS)
        if constraint not in self._constraints:
            raise self._unknown(constraint)
        parts = self._constraints.dual(constraint, *self._duals)
        return parts[0] if len(parts) == 1 else parts

    def frame(self, item: Item | list[Item], *, long: bool = False) -> pd.DataFrame:
        """`value` or `dual` as a table, with a row for each scenario and a column for each entry.

        The items of a list stand side by side. A `long` table has a row for each scenario, item and entry,
        with their labels, the `probability` and the `value` in columns.
        """
        if isinstance(item, list) and not item:
            raise InputError("The list is empty. Give at least one expression, constraint or name.")
        if long:
            table = pd.concat(map(self._long, item if isinstance(item, list) else [item]), ignore_index=True)
            return table[[*table.columns.drop("value"), "value"]]
        if isinstance(item, list):
            return self._side_by_side(item)
        name, item = _name_of(item), self._resolved(item)
        data = self.value(item) if isinstance(item, cp.Expression) else self.dual(item)
        if isinstance(data, list):
            raise InputError(f"The dual of `{name}` has several parts. Call dual() for them.")
        columns = None if data.ndim == 1 else self._named.names.of(item)
        if columns is None or len(columns) != data[0].size:
            columns = _positions(data.shape[1:], name)
        return pd.DataFrame(data.reshape(len(data), -1), self.status.index, columns)

    def save(self, path: str | os.PathLike[str], items: Item | list[Item] | None = None) -> None:
        """Write `frame(items, long=True)` to a .csv or .xlsx file. The default is all the `variables`."""
        if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".csv", ".xlsx"):
            raise InputError(f"path must be the name of a .csv or .xlsx file, not {path!r}.")
        own = [v for v in self._named.reacting if not isinstance(v, Auxiliary)]
        everything: list[Any] = self.variables if self._named.has_named_entries else own
        table = self.frame(everything if items is None else items, long=True)
        if Path(path).suffix.lower() == ".csv":
            return files.write_csv(path, table)
        workbook.write_table(Path(path), "reactions", table)

    def plot(self, item: Item | list[Item], ax: Any = None) -> Any:
        """Draw the distribution of `frame(item)`: a histogram of a scalar, or a fan of several entries."""
        table, weights = self.frame(item), self.probabilities.to_numpy()
        items = item if isinstance(item, list) else [item]
        is_price = not any(isinstance(self._resolved(part), cp.Expression) for part in items)
        if len(items) > 1:
            name = "price" if is_price else "value"
        else:
            name = f"price of {_name_of(items[0])}" if is_price else _name_of(items[0])
        if table.shape[1] == 1:
            return pictures.histogram(table.iloc[:, 0].to_numpy(), weights, name, ax)
        return pictures.fan(table, weights, name, ax)

    @cached_property
    def _duals(self) -> tuple[DualMaps, Array]:
        """They are found when first read."""
        with naming_scenarios(self._named.labels):
            return self._model.dual_maps(is_first=False), self._responses.multipliers(self.scenarios)

    def _measures(self, expression: cp.Expression) -> dict[Any, Array]:
        named = self._named
        if not measures_in(expression):
            return {}
        if not np.array_equal(self.scenarios, np.arange(len(named.probabilities))):
            raise InputError("A measure of risk needs all scenarios. Call recourse() without `only`.")
        varying = {leaf: values[named.possible] for leaf, values in self._random.items()}
        return measured(expression, varying, self._known, named.scenarios, named.probabilities)

    def _long(self, item: Item) -> pd.DataFrame:
        wide, name = self.frame(item), _name_of(item)
        columns = {
            **_levels(wide.index, ["scenario"]),
            "probability": self.probabilities,
            "name": [name] * len(wide),
        }
        table = pd.DataFrame({key: pd.Index(values).repeat(wide.shape[1]) for key, values in columns.items()})
        if list(wide.columns) != [name]:
            entries = wide.columns.rename(None) if wide.columns.name == name else wide.columns
            for key, labels in _levels(
                entries, ["row", "column"] if entries.nlevels == 2 else ["entry"]
            ).items():
                taken = key in table or key == "value"
                table[f"entry {key}" if taken else key] = np.tile(labels.to_numpy(object), len(wide))
        return table.assign(value=wide.to_numpy().ravel())

    def _side_by_side(self, items: list[Item]) -> pd.DataFrame:
        tables = [self.frame(item) for item in items]
        for item, table in zip(items, tables, strict=True):
            if table.shape[1] > 1:
                table.columns = [f"{_name_of(item)} at {label_text(entry)}" for entry in table.columns]
        return pd.concat(tables, axis=1)

    def _resolved(self, item: Item) -> Item:
        """The expression or constraint that a name stands for. An SMPS row stays a name."""
        if not isinstance(item, str):
            return item
        if item in self._variables and item in self._constraints:
            raise InputError(f"{item!r} names both a variable and a constraint. Call value() or dual().")
        if item in self._constraints:
            return item if self._named.has_named_entries else self._constraints.labelled(item)
        if item not in self._variables and item in Constraints(self._named.first, self._named):
            raise self._unknown(item)
        return self._variable(item)

    def _variable(self, name: str) -> cp.Expression:
        found = self._variables.get(name, [])
        if len(found) > 1:
            raise InputError(f"{len(found)} Variables are named {name!r}. Pass the one you mean.")
        if not found:
            raise InputError(
                f"No variable is named {name!r}. The second stage decides {abridged(self.variables)}."
            )
        variable, entry = found[0]
        return variable if entry is ... else variable[entry]

    def _unknown(self, constraint: cp.Constraint | str) -> InputError:
        name = _name_of(constraint)
        if constraint in Constraints(self._named.first, self._named):
            return InputError(
                f"`{name}` belongs to the first stage, so it has one price for all scenarios. "
                "Read problem.prices(), or the constraint's dual_value."
            )
        return InputError(
            f"The second stage has no constraint `{name}`. Pass the same object that it lists, the text "
            "of its set_label(), or the name of an SMPS row."
        )

    def _summary(self) -> dict[str, str]:
        rows = {"scenarios": f"{len(self.scenarios):,}", "variables": abridged(self.variables)}
        for status in ("infeasible", "unbounded"):
            if len(failed := self.scenarios[self.status == status]):
                rows[status] = abridged(scenario_text(k, self._named.labels) for k in failed)
        return rows | ({} if self.has_duals else {"duals": "none, for integer recourse"})


def _name_of(item: Any) -> str:
    if not isinstance(item, str | cp.Expression | cp.Constraint):
        raise InputError(f"Give an expression, a constraint or a name, not a {type(item).__name__}.")
    return item if isinstance(item, str) else item_text(item)


def _is_fixed(parameter: cp.Parameter, named: NamedModel) -> bool:
    is_random = any(parameter is key for key in named.scenarios)
    return not is_random and not isinstance(parameter, cp.CallbackParam)


def _levels(index: pd.Index, defaults: list[str]) -> dict[Any, pd.Index]:
    """The labels of each level, under its name or else a default."""
    names = (
        defaults if len(defaults) == index.nlevels else [f"{defaults[0]} {i}" for i in range(index.nlevels)]
    )
    return {index.names[i] or name: index.get_level_values(i) for i, name in enumerate(names)}


def _positions(shape: tuple[int, ...], name: str) -> pd.Index:
    if len(shape) > 1:
        return pd.MultiIndex.from_product([range(length) for length in shape])
    return pd.RangeIndex(shape[0], name=name) if shape else pd.Index([name])
