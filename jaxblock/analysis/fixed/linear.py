"""Linear functions of the fixed effects: their estimates, errors, t tests and F tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.random.totals import Totals
from jaxblock.core.inference import small_sample
from jaxblock.core.inference.estimability import is_estimable
from jaxblock.core.inference.small_sample import Uncertainty
from jaxblock.core.linalg.arrays import Array, positive_or_one
from jaxblock.errors import JaxblockError
from jaxblock.memory import require_memory
from jaxblock.model.specification import Specification


@dataclass(frozen=True, eq=False)
class Functions:
    rows: sparse.csr_array  # (m, working columns)
    # (m, any): coordinates along what the trial cannot determine. A combination is estimable if they cancel.
    unknown: np.ndarray
    offset: np.ndarray  # a known part of each
    limits: np.ndarray | float = np.nan  # ±∞ for one that is not estimable since it rests on a separated cell
    random: Totals | None = None  # if they have random parts. They are then predictions, with normal errors
    by_parameters: np.ndarray | None = None  # their slopes in the parameters, if they are tangents that have any

    @classmethod
    def of_coefficients(
        cls,
        specification: Specification,
        rows: sparse.csr_array,
        unseen: sparse.csr_array,
        offset: np.ndarray | float = 0.0,
    ) -> "Functions":
        """From weights on the user's coefficients, and on those of cells that had no plots."""
        null, fixed = specification.aliasing.null, specification.model.fixed
        count = rows.shape[0] * (null.shape[1] + unseen.shape[1])
        require_memory(32 * count, "Telling which of these are estimable", "Drop the terms with many empty cells.")
        empty = unseen.toarray()
        sizes = np.concatenate([abs(rows) @ np.abs(null), np.abs(empty)], 1).max(0, initial=0)
        unknown = np.concatenate([rows @ null, empty], 1)[:, sizes > 0] / sizes[sizes > 0]
        return cls(fixed.working_weights(rows), unknown, offset + np.zeros(rows.shape[0]))

    @classmethod
    def stacked(cls, parts: Sequence["Functions"]) -> "Functions":
        """One after another. The unknown parts of each are in coordinates of their own, and so must not cancel."""
        unknown = sparse.block_diag([sparse.coo_array(each.unknown) for each in parts]).toarray()
        offset = np.concatenate([each.offset for each in parts])
        return cls(sparse.vstack([each.rows for each in parts], "csr"), unknown, offset)

    @property
    def estimable(self) -> np.ndarray:
        return is_estimable(self.unknown)

    def combined(self, weights: np.ndarray) -> "Functions":
        sizes = abs(sparse.csr_array(weights)).max(axis=1).toarray().reshape(-1, 1)
        unknown = weights @ self.unknown / positive_or_one(sizes)
        return Functions(
            sparse.csr_array(weights) @ self.rows,
            unknown,
            weights @ self.offset,
            random=self.random and self.random.combined(sparse.csr_array(weights)),
            by_parameters=None if self.by_parameters is None else weights @ self.by_parameters,
        )

    def subset(self, index: np.ndarray) -> "Functions":
        return Functions(
            self.rows[index],
            self.unknown[index],
            self.offset[index],
            np.broadcast_to(self.limits, self.offset.shape)[index],
            self.random and self.random.combined(sparse.eye_array(len(self.offset), format="csr")[index]),
            None if self.by_parameters is None else self.by_parameters[index],
        )

    def estimates(self, analysis: Analysis) -> np.ndarray:
        return self.rows @ analysis.estimates + self.offset + (0 if self.random is None else self.random.predictions)

    def matrices(self, analysis: Analysis, ddf: str | None) -> Uncertainty:
        with analysis.likelihood.blas_threads():
            if self.random is None:
                found = analysis.matrices_of(self.rows, ddf)
            else:
                found = Uncertainty.asymptotic(self.random.covariance(analysis, self.rows))
        if self.by_parameters is None:
            return found
        without, whole = self._roots(analysis)
        return Uncertainty.asymptotic(found.covariance + whole @ whole.T - without @ without.T)

    def table(self, analysis: Analysis, ddf: str | None) -> pd.DataFrame:
        with analysis.likelihood.blas_threads():
            if self.random is None:
                variances, negligible = analysis.variances_of(self.rows, ddf), analysis.inference.negligible_variance
            else:
                variances, negligible = Uncertainty.asymptotic(self.random.variances(analysis, self.rows)[1]), None
        if self.by_parameters is not None:
            without, whole = self._roots(analysis)
            variances = Uncertainty.asymptotic(variances.covariance + (whole**2 - without**2).sum(1))
        return estimate_table(self.estimates(analysis), variances, self.estimable, negligible)

    def _roots(self, analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
        """Of the covariance of the fixed parts, without the parameters' share and with it."""
        without = self.rows @ analysis.inference.coefficient_root
        return without, without + self.by_parameters @ analysis.parameter_root


def estimate_table(
    estimates: np.ndarray, variances: Uncertainty, estimable: np.ndarray, negligible: Array | None = None
) -> pd.DataFrame:
    errors, df = small_sample.errors_and_df(variances, negligible)
    columns = {"estimate": estimates, "std_error": errors, "df": df}
    return pd.DataFrame({name: np.where(estimable, values, np.nan) for name, values in columns.items()})


def check_level(level: float, name: str = "level") -> None:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise JaxblockError(f"{name} is {level!r}. Give a probability between 0 and 1, such as 0.95 for 95%.")


def t_quantile(df: np.ndarray | float, tail: np.ndarray | float) -> np.ndarray:
    """The value that |t| exceeds with probability `tail`."""
    return -special.stdtrit(np.minimum(df, 1e15), tail / 2)


def t_tail(df: np.ndarray | float, t: np.ndarray) -> np.ndarray:
    return 2 * special.stdtr(np.minimum(df, 1e15), -np.abs(t))


def with_confidence_limits(table: pd.DataFrame, multiplier: np.ndarray) -> pd.DataFrame:
    half = multiplier * table["std_error"].to_numpy()
    return table.assign(lower=table["estimate"] - half, upper=table["estimate"] + half)


def f_test(analysis: Analysis, rows: np.ndarray, ddf: str | None, offset: np.ndarray | float = 0.0) -> dict[str, float]:
    """The Wald test that linearly independent functions of the working coefficients are all zero."""
    if not len(rows):
        return {"num_df": 0, "den_df": np.nan, "F": np.nan, "p_value": np.nan}
    order = len(rows)
    if not is_estimable(analysis.inference.along_infinite_gaps(rows)).all():
        return {"num_df": order, "den_df": np.nan, "F": np.nan, "p_value": np.nan}
    functions = Functions(sparse.csr_array(rows), np.zeros((order, 0)), offset + np.zeros(order))
    with analysis.likelihood.blas_threads(), np.errstate(divide="ignore", invalid="ignore"):
        estimates = functions.estimates(analysis)
        matrices = functions.matrices(analysis, ddf)
        method = analysis.method_of_df(ddf)
        negligible = analysis.inference.negligible_variance
        statistic, df = map(float, small_sample.f_statistic(estimates, matrices, method, negligible))
    return {"num_df": order, "den_df": df, "F": statistic, "p_value": float(f_tail(order, df, statistic))}


def f_tail(order: np.ndarray | int, df: np.ndarray | float, statistic: np.ndarray | float) -> np.ndarray:
    exact = special.fdtrc(order, np.minimum(df, 1e9), statistic)
    return np.where(np.greater(df, 1e9), special.chdtrc(order, np.multiply(order, statistic)), exact)
