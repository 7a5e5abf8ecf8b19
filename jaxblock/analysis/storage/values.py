"""Tables, labels and relationships as JSON and arrays, and back. None of it depends on how the core holds them."""

import datetime
import decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.core.covariance.relationships.kinship import Kinship
from jaxblock.model.relatives.inverses import factorised
from jaxblock.model.relatives.labelled import GeneticGroups, Relatives
from jaxblock.model.relatives.pedigree import parents_of, pedigree_of
from jaxblock.tables.frames import FileRows

_SPECIAL = {"time": pd.Timestamp, "date": datetime.date.fromisoformat, "decimal": decimal.Decimal, "span": pd.Timedelta}


def _stored_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return {"tuple": [_stored_label(each) for each in label]}
    if pd.isna(label):
        return None
    kinds = {datetime.datetime: "time", datetime.date: "date", decimal.Decimal: "decimal", datetime.timedelta: "span"}
    return next(({name: str(label)} for kind, name in kinds.items() if isinstance(label, kind)), label)


def _label(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, value),) = stored.items()
    return tuple(map(_label, value)) if kind == "tuple" else _SPECIAL[kind](value)


def stored_values(values: pd.Series | pd.Index) -> dict[str, Any]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        own = values.array
        return {"codes": np.array(own.codes), "categories": stored_values(own.categories), "ordered": own.ordered}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
        return {"values": np.array(values)}
    return {"labels": [_stored_label(each) for each in values]}


def values_of(stored: dict[str, Any]) -> Any:
    if "codes" in stored:
        return pd.Categorical.from_codes(stored["codes"], index_of(stored["categories"]), stored["ordered"])
    if "values" in stored:
        return stored["values"]
    return pd.Series([_label(each) for each in stored["labels"]], dtype=object).array


def index_of(stored: dict[str, Any]) -> pd.Index:
    values = values_of(stored)
    return pd.Index(list(values) if "labels" in stored else values, tupleize_cols=False)


def stored_table(table: pd.DataFrame) -> dict[str, Any]:
    index, rows = table.index, table.attrs.get(FileRows.__name__)
    return {
        "columns": [[name, stored_values(column)] for name, column in table.items()],
        "index": [[name, stored_values(index.get_level_values(level))] for level, name in enumerate(index.names)],
        "source": {name: table.attrs[name] for name in ("file", "left_out") if name in table.attrs},
        "file_rows": rows and {"numbers": np.asarray(rows.numbers), "sheets": rows.sheets and list(rows.sheets)},
    }


def table_of(stored: dict[str, Any]) -> pd.DataFrame:
    levels = [index_of(values).rename(name) for name, values in stored["index"]]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    table = pd.DataFrame({name: values_of(values) for name, values in stored["columns"]}, index)
    table.attrs = dict(stored["source"])
    if stored["file_rows"]:
        table.attrs[FileRows.__name__] = FileRows(**stored["file_rows"])
    return table


def stored_relatives(relatives: Relatives) -> dict[str, Any]:
    structure, groups = relatives.structure, relatives.groups
    found: dict[str, Any] = {name: getattr(relatives, name) for name in ("kind", "source", "note")}
    found |= {"labels": stored_values(relatives.labels), "groups": groups and [list(groups.names), groups.shares]}
    if structure.known is not None:
        return found | {"matrix": np.asarray(structure.known)}
    if (parents := parents_of(relatives)) is not None:
        return found | {"parents": parents}
    rows, columns, values = (np.asarray(each) for each in structure.inverse[:3])
    used = (rows >= 0) & (columns >= 0)
    return found | {"inverse": [rows[used], columns[used], values[used]]}


def relatives_of(stored: dict[str, Any]) -> Relatives:
    labels = index_of(stored["labels"])
    structure: Any
    if "matrix" in stored:
        structure = Kinship(stored["matrix"])
    elif "parents" in stored:
        structure = pedigree_of(stored["parents"], labels)
    else:
        rows, columns, values = stored["inverse"]
        structure = factorised(sparse.csr_array((values, (rows, columns)), (len(labels),) * 2), labels, "The inverse")
    groups = stored["groups"] and GeneticGroups(tuple(stored["groups"][0]), stored["groups"][1])
    return Relatives(structure, labels, stored["kind"], stored["source"], stored["note"], groups)
