"""A formula, its options and a table, read into a model with the labels that its arrays stand for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.covariance.total import Covariance
from jaxblock.covariance.user import Structure
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.likelihood.backends.unindexed import Unindexed
from jaxblock.likelihood.model import MixedModel
from jaxblock.model.aliasing import Aliasing, resolve
from jaxblock.model.coding import Coding, code_terms
from jaxblock.model.formula import parse
from jaxblock.model.holding import held_values
from jaxblock.model.random_terms import RandomTerm, placing_columns, random_terms, with_orthonormal_columns
from jaxblock.model.residual_syntax import parse_residual
from jaxblock.model.terms import Formula
from jaxblock.model.variables import Variable, read_variable, warn_of_misreading
from jaxblock.tables.frames import as_frame, as_numbers, row_name


@dataclass(frozen=True, eq=False)
class Specification:
    formula: Formula
    frame: pd.DataFrame  # the columns that are used, with every row
    model: MixedModel
    y: np.ndarray  # less any offset; NaN where the row is left out, or the formula has no response
    coding: Coding
    aliasing: Aliasing
    random: tuple[RandomTerm, ...]
    options: dict[str, Any]  # as given, for a related model
    offsets: tuple[Variable, ...] = ()

    @property
    def response(self) -> np.ndarray:
        """With its offset."""
        return self.y if self.model.offset is None else self.y + self.model.offset

    def offset_of(self, frame: pd.DataFrame) -> np.ndarray:
        """For new rows."""
        return sum((variable.evaluate(frame)[:, 0] for variable in self.offsets), np.zeros(len(frame)))

    def random_term(self, name: str) -> RandomTerm:
        """By its name, or by its grouping if no other term has that."""
        key = str(name).replace(" ", "").strip("()").removeprefix("1|")
        named = [each for each in self.random if each.name.replace(" ", "").removeprefix("1|") == key]
        matches = named or [each for each in self.random if ":".join(each.grouping) == name]
        if len(matches) != 1:
            raise unknown_name("random term", name, [each.name for each in self.random])
        return matches[0]


def specify(
    formula: str | Formula,
    data: Any,
    factors: str | Iterable[str] = (),
    weights: Any = None,
    residual: str | Structure | None = None,
    kinship: Mapping[str, Any] | None = None,
    covariance: Mapping[str, str | Structure] | None = None,
    hold: Mapping[str, float] | None = None,
) -> Specification:
    """Reads a model. It has no backend yet."""
    parsed, syntax = formula if isinstance(formula, Formula) else parse(formula), parse_residual(residual)
    factors = [factors] if isinstance(factors, str) else list(factors or ())
    used = [*parsed.columns, *([weights] if isinstance(weights, str) else [])]
    placing = [*syntax.labels, *syntax.axes, *placing_columns(covariance)]
    grouping = [name for part in parsed.random for name in (*part.grouping, *part.at[:1])]
    labels = [*factors, *grouping, *syntax.labels]
    numeric = [parsed.response.column] if parsed.response and parsed.response.column else []
    numeric += [weights] if isinstance(weights, str) else []
    # A column that is a number anywhere in the model is read as one, even if it also groups the plots.
    slopes = [
        each.column for term in parsed.fixed for each in term if not each.categorical and each.column not in factors
    ]
    slopes += [name for term in parsed.fixed for each in term if each.column is None for name in each.columns]
    labels = [name for name in labels if name not in [*slopes, *numeric]]
    frame = as_frame(data, [*used, *placing, *factors], labels, numeric)
    present = syntax.complete(frame)
    for name in dict.fromkeys(used):
        present &= frame[name].notna().to_numpy()
    row_weights = _weights(weights, frame, present)
    if row_weights is not None:
        present &= row_weights > 0
    if not present.any():
        empty = [name for name in used + placing if frame[name].isna().all()] if len(frame) else []
        cause = f"column {empty[0]!r} is missing in every row" if empty else "no row has all the columns of the model"
        raise JaxblockError(f"There are no plots to analyse: {cause}. Check the table and the column names.")
    y = _response(parsed, frame, present)
    offsets = dict(read_variable(each, frame, present, ()) for each in parsed.offsets)
    for variable, values in offsets.items():
        if variable.levels is not None or values.shape[1] != 1:
            raise JaxblockError(f"{variable.expression.name} must be one column of numbers.")
    offset = sum(values[:, 0] for values in offsets.values()) if offsets else None
    y = y if offset is None else y - offset
    coding = code_terms(parsed.fixed, frame, present, factors)
    random = random_terms(parsed.random, frame, present, factors, kinship, covariance)
    random = [with_orthonormal_columns(each, hold if isinstance(hold, Mapping) else ()) for each in random]
    varying = [name for part in parsed.random for term in part.effects for each in term for name in each.columns]
    warn_of_misreading(coding.values, present, [*factors, *varying, *syntax.axes])
    aliasing = resolve(coding.effects, present)
    structure = Covariance(tuple(each.term for each in random), syntax.on(frame, present))
    model = MixedModel(
        aliasing.fixed, structure, present, row_weights, held_values(structure, hold), Unindexed(), offset=offset
    )
    options = {
        "factors": factors,
        "weights": weights,
        "residual": residual,
        "kinship": kinship,
        "covariance": covariance,
        "hold": hold,
    }
    return Specification(parsed, frame, model, y, coding, aliasing, tuple(random), options, tuple(offsets))


def _response(formula: Formula, frame: pd.DataFrame, present: np.ndarray) -> np.ndarray:
    response = formula.response
    if response is None:
        return np.full(len(frame), np.nan)
    if response.column is not None:
        return np.where(present, as_numbers(frame[response.column]), np.nan)
    variable, values = read_variable(response, frame, present, ())
    if variable.levels is not None or values.shape[1] != 1:
        raise JaxblockError(f"The response {response.name} must be one column of numbers.")
    return np.where(present, values[:, 0], np.nan)


def _weights(weights: Any, frame: pd.DataFrame, present: np.ndarray) -> np.ndarray | None:
    if weights is None:
        return None
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        raise JaxblockError("The weights are a Series with another index than the table's. Make them a column of it.")
    if not isinstance(weights, str) and np.shape(weights) != (len(frame),):
        raise JaxblockError(
            f"The weights have shape {np.shape(weights)}. Give a column's name, or one weight for each of the "
            f"{len(frame)} rows."
        )
    column = frame[weights] if isinstance(weights, str) else pd.Series(np.asarray(weights), frame.index, name="weights")
    values = np.where(present, np.nan_to_num(as_numbers(column)), 0)
    if (values < 0).any():
        raise JaxblockError(
            f"The weight in {row_name(frame.index, int(values.argmin()))} is negative. A weight is a reciprocal "
            "variance; zero leaves the plot out."
        )
    return values
