"""Which pictures the HTML report has of one fit, and where its plots lie."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.reports import pictures
from jaxblock.analysis.reports.pictures import PlotGrid
from jaxblock.analysis.residuals.adequacy import checked_residuals
from jaxblock.errors import JaxblockError
from jaxblock.model.residual_syntax import parse_residual
from jaxblock.tables.frames import as_codes
from jaxblock.tables.inputs import as_frame


def field_positions(file: Any, field: list[str] | None, residual: Any) -> pd.DataFrame | None:
    """The row and column of every plot, if the file or table has them."""
    if field:
        return as_frame(file, field)[field]
    has_axes = isinstance(residual, str) and residual not in ("us", "diag") and not residual.startswith("fa")
    axes = parse_residual(residual).axes if has_axes else []
    for names in (["row", "col"], ["row", "column"], ["row", "range"], list(dict.fromkeys(axes))[::-1]):
        try:
            if len(names) == 2:
                return as_frame(file, names)[names]
        except JaxblockError:
            continue
    return None


def drawn(fit: Fit, positions: pd.DataFrame | None, outliers: np.ndarray, details: bool) -> str:
    """`outliers` are positions among the fit's rows."""
    specification = fit._analysis.specification
    names = specification.traits.names if specification.traits else ("",)
    checked = checked_residuals(fit._analysis)
    response = fit.fitted + fit.residuals
    columns = (checked.fitted, response, fit.residuals, checked.scores, np.isin(np.arange(len(response)), outliers))
    by_trait = (np.reshape(np.asarray(each), (-1, len(names))).T for each in columns)
    grid = _grid(fit, positions, len(names))
    found = []
    for name, fitted, observed, residuals, scores, marked in zip(names, *by_trait, strict=True):
        of = f" of {name}" * bool(name)
        if grid is not None:
            found.append(pictures.field(f"Values{of}", grid, observed, marked, centred=False))
            found.append(pictures.field(f"Residuals{of}", grid, residuals, marked, centred=True))
        if details or grid is None or not fit._is_linear:  # which has no test of outliers
            ordered = np.sort(scores[np.isfinite(scores)])
            quantiles = special.ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1))
            found.append(pictures.scatter(f"{checked.name.capitalize()}s{of}", "fitted value", fitted, scores, slope=0))
            found.append(pictures.scatter(f"Normal plot{of}", "normal quantile", quantiles, ordered, slope=1))
    return "".join(found)


def _grid(fit: Fit, positions: pd.DataFrame | None, traits: int) -> PlotGrid | None:
    """Without positions, each block is a row."""
    if positions is not None:
        (rows, row_labels), (columns, column_labels) = (as_codes(positions.iloc[:, axis]) for axis in range(2))
        placed = np.column_stack([rows, columns])[(rows >= 0) & (columns >= 0)]
        if len(placed) and len(np.unique(placed, axis=0)) == len(placed):
            note = f"{positions.columns[0]} down, {positions.columns[1]} across"
            return PlotGrid(rows, columns, _texts(row_labels), _texts(column_labels), note)
    terms = [each for each in fit._analysis.specification.written if each.grouping and each.term.between is None]
    if not terms:
        return None
    blocks = max(terms, key=lambda each: np.mean(np.diff(each.codes[::traits]) == 0))  # they run in the file
    rows = blocks.codes.reshape(-1, traits).max(1)
    columns = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    numbers = pd.RangeIndex(1, columns[rows >= 0].max() + 2)
    return PlotGrid(
        rows, columns, _texts(blocks.levels), _texts(numbers), f"a row for each {blocks.name}, in the file's order"
    )


def _texts(labels: pd.Index) -> list[str]:
    parts = (each if isinstance(each, tuple) else (each,) for each in labels)

    def text(part: object) -> str:
        return f"{part:g}" if isinstance(part, float) else str(part)

    return [" ".join(map(text, own)) for own in parts]
