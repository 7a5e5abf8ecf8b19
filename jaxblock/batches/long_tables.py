"""The results of a batch as long tables, with a row for each fit and each term, coefficient or level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.core.inference.false_discoveries import false_discovery_rates


def long_table(
    labels: pd.Index, converged: np.ndarray, parts: Mapping[Any, tuple[Any, dict[str, np.ndarray]]], key: str
) -> pd.DataFrame:
    """Each part has its levels, or None, and its figures (fits, levels, ...). A fit that did not converge has NaN."""
    tables = []
    for name, (levels, figures) in parts.items():
        figures = {each: np.where(converged, np.transpose(values), np.nan).T for each, values in figures.items()}
        figures = {each: values.reshape(len(labels), -1) for each, values in figures.items()}
        if "p_value" in figures:
            figures["q_value"] = np.apply_along_axis(false_discovery_rates, 0, figures["p_value"])
        width = next(iter(figures.values())).shape[1]
        columns: dict[str, Any] = {"<fit>": np.repeat(np.arange(len(labels)), width)}
        if name is not None:
            columns["term"] = ":".join(name) if isinstance(name, tuple) else name
        if levels is not None:
            named = np.array([":".join(map(str, each)) if isinstance(each, tuple) else each for each in levels], object)
            effects = width // len(named)
            columns[key] = np.tile(np.repeat(named, effects), len(labels))
            columns |= {"effect": np.tile(np.arange(effects), len(labels) * len(named))} if effects > 1 else {}
        tables.append(pd.DataFrame(columns | {each: values.ravel() for each, values in figures.items()}))
    table = pd.concat(tables).sort_values("<fit>", kind="stable", ignore_index=True)
    leading = labels.to_frame(
        index=False,
        name=[_name_of(each, table) for each in labels.names] if labels.nlevels > 1 else _name_of(labels.name, table),
    )
    return pd.concat([leading.iloc[table.pop("<fit>")].reset_index(drop=True), table], axis=1)


def _name_of(given: Any, table: pd.DataFrame) -> Any:
    return "response" if given is None else f"{given}_" if given in table else given


def t_tests(estimate: np.ndarray, std_error: np.ndarray, df: np.ndarray) -> dict[str, np.ndarray]:
    t = estimate / np.where(std_error > 0, std_error, np.nan)
    p_value = 2 * special.stdtr(np.minimum(df, 1e15), -np.abs(t), dtype=float)
    return {"estimate": estimate, "std_error": std_error, "df": df, "t": t, "p_value": p_value}
