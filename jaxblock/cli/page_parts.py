"""What the HTML report shows of one fit."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.cli import pictures
from jaxblock.cli.arguments import given, mappings
from jaxblock.cli.results import Result
from jaxblock.cli.wording import explain
from jaxblock.errors import JaxblockError
from jaxblock.model.residual_syntax import parse_residual
from jaxblock.results.adequacy import checked_residuals
from jaxblock.results.fit import Fit
from jaxblock.tables.frames import as_codes
from jaxblock.tables.inputs import as_frame
from jaxblock.tables.sources import TableFile


def field_positions(file: TableFile, arguments: Namespace) -> pd.DataFrame | None:
    """The row and column of every plot, if the file has them."""
    if arguments.field:
        return as_frame(file, arguments.field)[arguments.field]
    axes = (
        []
        if arguments.residual in (None, "us", "diag") or arguments.residual.startswith("fa")
        else parse_residual(arguments.residual).axes
    )
    for names in (["row", "col"], ["row", "column"], ["row", "range"], list(dict.fromkeys(axes))[::-1]):
        try:
            if len(names) == 2:
                return as_frame(file, names)[names]
        except JaxblockError:
            continue
    return None


def page_parts(fit: Fit, result: Result, positions: pd.DataFrame | None, arguments: Namespace) -> list[tuple[str, Any]]:
    """A part that this fit cannot give is replaced by the reason."""
    shared: dict[str, Any] = given(arguments, "by", "ddf", "level") | mappings(arguments, "at")
    shared["scale"] = arguments.scale or ("link" if fit.link == "identity" else "response")
    parts: dict[str, Callable[[], Any]] = {
        "Variance components": lambda: result.tables["components"].drop(columns="ratio"),
        "Type III tests of fixed terms": lambda: fit.anova(arguments.ddf, **given(arguments, "test")).reset_index(),
    }
    for term in arguments.means or _largest_factor(fit):
        title = f"Adjusted means of {term} (those that share a letter do not differ, by {arguments.adjust or 'tukey'})"
        parts[title] = lambda term=term: fit.means(term, letters=arguments.adjust or True, **shared)  # type: ignore[misc]
    for name in given(arguments, "pairs", "blups", "heritability", "genetic_parameters"):
        parts[name.replace("_", " ").capitalize()] = lambda name=name: result.tables[name]  # type: ignore[misc]
    parts["Field and residuals"] = lambda: _pictures(fit, positions)
    found = []
    for title, make in parts.items():
        try:
            found.append((title, make()))
        except JaxblockError as error:
            found.append((title, pd.DataFrame({"note": [explain(error, arguments)]})))
    return found


def _largest_factor(fit: Fit) -> list[str]:
    specification = fit._analysis.specification
    trait = specification.traits and specification.traits.column
    factors = [each for each in specification.coding.values if each.levels is not None and each.name != trait]
    return [max(factors, key=lambda each: len(each.labels)).name] if factors else []


def _pictures(fit: Fit, positions: pd.DataFrame | None) -> str:
    specification = fit._analysis.specification
    names = specification.traits.names if specification.traits else ("",)
    checked, response = checked_residuals(fit._analysis), fit.fitted + fit.residuals
    columns = (checked.fitted, response, fit.residuals, checked.scores)
    fitted, responses, residuals, scores = (np.reshape(np.asarray(each), (-1, len(names))).T for each in columns)
    grid, drawn = _grid(fit, positions, len(names)), []
    for name, x, y, e, t in zip(names, fitted, responses, residuals, scores, strict=True):
        of = f" of {name}" * bool(name)
        if grid is not None:
            drawn += [
                pictures.field(f"Response{of}", *grid, y, centred=False),
                pictures.field(f"Residuals{of}", *grid, e, centred=True),
            ]
        ordered = np.sort(t[np.isfinite(t)])
        quantiles = special.ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1))
        drawn.append(pictures.scatter(f"{checked.name.capitalize()}s{of}", "fitted value", x, t, slope=0))
        drawn.append(pictures.scatter(f"Normal plot{of}", "normal quantile", quantiles, ordered, slope=1))
    return "".join(drawn)


def _grid(fit: Fit, positions: pd.DataFrame | None, traits: int) -> tuple[np.ndarray, np.ndarray, str] | None:
    """Each plot's row and column, and what those are. Without positions, each block is a row."""
    if positions is not None:
        rows, columns = (as_codes(positions.iloc[:, axis])[0] for axis in range(2))
        placed = np.column_stack([rows, columns])[(rows >= 0) & (columns >= 0)]
        if len(placed) and len(np.unique(placed, axis=0)) == len(placed):
            return rows, columns, f"{positions.columns[0]} down, {positions.columns[1]} across"
    terms = [each for each in fit._analysis.specification.random if each.grouping and each.term.between is None]
    if not terms:
        return None
    blocks = max(
        terms, key=lambda each: np.mean(np.diff(each.term.effect.codes[::traits]) == 0)
    )  # they run in the file
    rows = blocks.term.effect.codes.reshape(-1, traits).max(1)
    return (
        rows,
        pd.Series(rows).groupby(rows).cumcount().to_numpy(),
        f"a row for each {blocks.name}, in the file's order",
    )
