"""An instance as a folder of tables. docs/waste.md describes the files."""

import os
import re
import unicodedata
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from thesis_lib._base.display import abridged
from thesis_lib._base.files import write_csv
from thesis_lib.errors import InputError
from thesis_lib.formats.tables.headers import DATE_NAME, LABEL_NAME, table_by_names
from thesis_lib.formats.tables.sheets import Cell, Sheet, read_sheet
from thesis_lib.formats.tables.spelling import is_number
from thesis_lib.formats.tables.text_table import TextTable, as_name, as_text
from thesis_lib.studies.waste.instance import Instance, Shortfall, check_size
from thesis_lib.studies.waste.roads import WINDING, connect_neighbours

# A header may state its unit, but only the one that is meant: "capacity (kt)" must not pass for tonnes.
_TONNES = r"(?: (?:in )?(?:t|tonnes|tons))?(?: (?:per |a )?(?:year|yr|y|a))?"
_MONEY = r"(?: (?:in )?(?:eur|czk|kč|usd|gbp|pln|chf))?"
_SPELLINGS = {
    "id": r"(?:place |plant |site )?id",
    "lat": r"lat|latitude",
    "lon": r"lon|lng|long|longitude",
    "waste": "waste" + _TONNES,
    "capacity": "capacity" + _TONNES,
    "cost per year": rf"(?:yearly |annual )?cost{_MONEY}(?: (?:per |a )?(?:year|yr))?{_MONEY}",
    "km": r"(?:(?:distance|length) (?:in )?)?km",
    "probability": r"probability|probabilities|prob",
}


def read_instance(
    folder: str | os.PathLike[str],
    cost_per_tonne_km: float,
    bulk_factor: float = 3.0,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Instance:
    """Read a region from the tables of a folder, each a CSV or an xlsx file.

    places (id, name, lat, lon, waste), plants (id, capacity), sites (id), stations (capacity, cost per
    year) and fees (a row for each scenario, a column for each plant id, and perhaps `probability`) are
    needed. roads (from, to, km), production (like fees, by place id) and outline (lat, lon) are optional.

    Args:
        cost_per_tonne_km: The cost of regular transport, in the currency of the files.
        bulk_factor: How many times cheaper transport from a station is.
        decimal, encoding: As for `read_table`, if an error asks for them.
    """
    tables = _Folder(Path(folder), decimal, encoding)
    place_table, at = tables.named("places", "id", "name", "lat", "lon", "waste")
    ids = _Ids(place_table, at["id"])
    places = _coordinates(place_table, at).set_axis(ids.index)
    places.insert(0, "name", place_table.text(at["name"]))
    places["waste"] = _amounts(place_table, waste_column := at["waste"])

    plant_table, at = tables.named("plants", "id", "capacity")
    plants = pd.Series(
        _amounts(plant_table, at["capacity"]), ids.distinct(plant_table, at["id"]), name="capacity"
    )
    table, at = tables.named("sites", "id")
    sites = ids.distinct(table, at["id"])
    check_size(len(places), len(plants) + len(sites))
    table, at = tables.named("stations", "capacity", "cost per year")
    stations = pd.DataFrame(
        {"capacity": _amounts(table, at["capacity"]), "cost": _amounts(table, at["cost per year"])}
    )
    fees, probabilities = _fees(tables, ids, plants.index)
    production = _production(tables, ids, len(fees)) if tables.has("production") else None
    outline = _coordinates(*tables.named("outline", "lat", "lon")) if tables.has("outline") else None

    notes: tuple[str, ...] = ()
    if tables.has("roads"):
        table, at = tables.named("roads", "from", "to", "km")
        ends = {end: ids.known(table, at[end]) for end in ("from", "to")}
        roads = pd.DataFrame(ends | {"km": _amounts(table, at["km"])})
    else:
        roads = connect_neighbours(places)
        notes = (
            f"There is no roads file, so neighbours are joined by roads {WINDING} times the straight line.",
        )
        warnings.warn(notes[0], stacklevel=2)

    try:
        return Instance(
            places,
            plants,
            sites,
            stations,
            fees,
            roads,
            cost_per_tonne_km,
            bulk_factor,
            probabilities,
            production,
            outline,
            notes,
        )
    except Shortfall as shortfall:
        if shortfall.stranded is not None:
            place_table.fail(shortfall.stranded, waste_column, shortfall.cause)
        raise InputError(f"{plant_table.name}, column 'capacity': {shortfall.cause}") from None


def write_instance(instance: Instance, folder: str | os.PathLike[str]) -> None:
    """Write the files that `read_instance` reads, as a template. They omit the cost of transport."""
    fees = (
        instance.fees
        if instance.probabilities is None
        else instance.fees.assign(probability=instance.weights)
    )
    tables = {
        "places": instance.places[["name", "lat", "lon", "waste"]].rename_axis("id").reset_index(),
        "plants": pd.DataFrame({"id": instance.plants.index, "capacity": instance.plants.to_numpy()}),
        "sites": pd.DataFrame({"id": instance.sites}),
        "stations": instance.stations.rename(columns={"cost": "cost per year"}),
        "fees": fees,
        "roads": instance.roads,
        "production": instance.production,
        "outline": instance.outline,
    }
    paths = {name: Path(folder) / f"{name}.csv" for name in tables}
    if taken := [path.name for path in paths.values() if path.exists()]:
        raise InputError(f"{folder} already holds {abridged(taken)}. Choose a new folder, or delete them.")
    for name, table in tables.items():
        if table is not None:
            write_csv(paths[name], table)


class _Folder:
    def __init__(self, path: Path, decimal: str | None, encoding: str | None) -> None:
        if not path.is_dir():
            raise InputError(f"{path} is not a folder. Give the folder that holds places.csv and the others.")
        self.path, self.decimal, self.encoding = path, decimal, encoding

    def has(self, name: str) -> bool:
        return bool(self._candidates(name))

    def headed(self, name: str, ids: pd.Index) -> TextTable:
        """A table whose columns are named by ids."""
        return table_by_names(self._sheet(name), set(map(_id_key, ids)), _id_key, self.decimal)

    def named(self, name: str, *columns: str) -> tuple[TextTable, dict[str, int]]:
        """A table, and the position of each of the columns that it must have."""
        table = table_by_names(self._sheet(name), columns, _column_key, self.decimal)
        keys = [_column_key(title) for title in table.header]
        for column in columns:
            if column not in keys:
                raise InputError(
                    f"{table.name}, row {table.header_row}: there is no column {column!r} among "
                    f"{abridged(map(repr, table.header))}. The header must name {', '.join(columns)}."
                )
            if keys.count(column) > 1:
                table.fail(None, keys.index(column), f"more than one column means {column!r}. Keep one.")
        return table, {column: keys.index(column) for column in columns}

    def _candidates(self, name: str) -> list[Path]:
        spelling = re.compile(rf"{name}\s*(?:\.(?:csv|tsv|txt|xlsx))+", re.IGNORECASE)
        return sorted(path for path in self.path.iterdir() if spelling.fullmatch(path.name))

    def _sheet(self, name: str) -> Sheet:
        found = self._candidates(name)
        if not found:
            raise InputError(f"{self.path}: there is no {name}.csv or {name}.xlsx. Add it.")
        if len(found) > 1:
            raise InputError(f"{self.path} holds both {found[0].name} and {found[1].name}. Keep one.")
        return read_sheet(found[0], self.encoding, None)


class _Ids:
    """The ids of the places, against which all other files are read."""

    def __init__(self, places: TextTable, column: int) -> None:
        _refuse_repeats(places, column)
        self.index = pd.Index(places.text(column), name="id")
        self.by_key = {_id_key(text): text for text in self.index}

    def known(self, table: TextTable, column: int) -> list[str]:
        texts = table.text(column)
        keys = [_id_key(text) for text in texts]
        for row, key in enumerate(keys):
            if key not in self.by_key:
                table.fail(row, column, f"the id {texts[row]!r} is unknown. Correct it, or add it to places.")
        return [self.by_key[key] for key in keys]

    def distinct(self, table: TextTable, column: int) -> pd.Index:
        _refuse_repeats(table, column)
        return pd.Index(self.known(table, column), name="id")

    def columns(self, table: TextTable) -> dict[str, int]:
        """The position of each column that a place's id names."""
        found: dict[str, int] = {}
        for column, title in enumerate(table.header):
            place = self.by_key.get(_id_key(title))
            if place in found:
                table.fail(None, column, "the id is repeated. Keep one column for each.")
            if place is not None:
                found[place] = column
        return found


def _id_key(cell: Cell) -> str:
    """Ids are compared without letter case, and without the leading zeros that spreadsheets drop."""
    text = unicodedata.normalize("NFKC", as_text(cell)).casefold()
    if re.fullmatch(r"\d(?:\.\d+)?e\+\d\d", text):
        text = as_text(float(text))
    return text.lstrip("0") or "0" if text.isdecimal() else text


def _column_key(cell: Cell) -> str:
    name = as_name(cell)
    return next((key for key, spelling in _SPELLINGS.items() if re.fullmatch(spelling, name)), name)


def _refuse_repeats(table: TextTable, column: int) -> None:
    rows: dict[str, int] = {}
    for row, text in enumerate(table.text(column)):
        if (first := rows.setdefault(_id_key(text), row)) != row:
            table.fail(
                row, column, f"the id {text!r} repeats row {table.row_number(first)}. Keep one of them."
            )


def _amounts(table: TextTable, column: int) -> NDArray[np.float64]:
    values = table.numbers(column)
    for row in np.flatnonzero(values < 0)[:1]:
        table.fail(int(row), column, f"{values[row]:g} is negative. Give an amount of at least 0.")
    return values


def _coordinates(table: TextTable, at: Mapping[str, int]) -> pd.DataFrame:
    degrees = {name: table.numbers(at[name]) for name in ("lat", "lon")}
    for name, limit in (("lat", 90), ("lon", 180)):
        for row in np.flatnonzero(np.abs(degrees[name]) > limit)[:1]:
            problem = f"{degrees[name][row]:g} is beyond {limit} degrees. Use decimal degrees, as GPS does."
            table.fail(int(row), at[name], problem)
    return pd.DataFrame(degrees)


def _fees(tables: _Folder, ids: _Ids, plants: pd.Index) -> tuple[pd.DataFrame, NDArray[np.float64] | None]:
    table = tables.headed("fees", plants)
    columns = ids.columns(table)
    missing = [plant for plant in plants if plant not in columns]
    priced = {columns[plant] for plant in plants if plant in columns}
    # With every plant priced, a column under a word that is no place's id is just an extra one.
    suspect = {k for k, title in enumerate(table.header) if missing or is_number(title)} | set(
        columns.values()
    )
    _refuse_unknown(table, suspect - priced, "plants")
    if missing:
        raise InputError(
            f"{table.name}, row {table.header_row}: there is no column for the plant "
            f"{abridged(map(repr, missing))}. Give each plant's id as a header, with its fees below."
        )
    fees = pd.DataFrame({plant: _amounts(table, columns[plant]) for plant in plants}).rename_axis(
        columns="id"
    )
    for column, title in enumerate(table.header):
        if _column_key(title) == "probability":
            probabilities = _amounts(table, column)
            if abs(probabilities.sum() - 1) > 1e-3:
                table.fail(None, column, f"the column sums to {probabilities.sum():g}. Make it sum to 1.")
            return fees, probabilities
    return fees, None


def _production(tables: _Folder, ids: _Ids, scenarios: int) -> pd.DataFrame:
    table = tables.headed("production", ids.index)
    columns = ids.columns(table)
    _refuse_unknown(table, set(range(len(table.header))) - set(columns.values()), "places")
    if not columns:
        raise InputError(f"{table.name}: no header is the id of a place. Give a column for each place.")
    if len(table) != scenarios:
        raise InputError(
            f"{table.name} has {len(table)} scenarios, but fees has {scenarios}. Give a row for each."
        )
    return pd.DataFrame({place: _amounts(table, column) for place, column in columns.items()})


def _refuse_unknown(table: TextTable, columns: set[int], listed_in: str) -> None:
    """Such a column may hold labels or notes. One of numbers is taken for a mistyped id."""
    for column in sorted(columns):
        name = as_name(table.header[column])
        if not all(map(is_number, table.cells(column))):
            continue
        if not name and np.any(np.diff(table.numbers(column)) != 1):
            table.fail(None, column, "a column of numbers has no header. Give its id, or delete it.")
        if not (
            LABEL_NAME.fullmatch(name) or DATE_NAME.fullmatch(name) or _column_key(name) == "probability"
        ):
            problem = f"this id is not in {listed_in}. Correct it, add it there, or delete the column."
            table.fail(None, column, problem)
