"""Standard errors of the differences between means, over all pairs and for each kind of comparison."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxblock.analysis import summary
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.comparisons import all_pairs, differences
from jaxblock.analysis.fixed.linear import check_level, t_quantile
from jaxblock.analysis.fixed.means import Means


@dataclass(frozen=True, eq=False, repr=False)
class Differences:
    """Standard errors of the differences between adjusted means, over the pairs that are estimable."""

    matrix: pd.DataFrame
    minimum: float
    mean: float
    maximum: float
    mean_variance: float
    lsd: float  # the mean least significant difference
    # By the factors in which two means differ: minimum, mean, maximum, df and lsd. A split plot has an error for each.
    kinds: pd.DataFrame

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        pairs: Sequence[np.ndarray],
        means: pd.DataFrame,
        compared: Sequence[str],
        level: float,
        labels: pd.Index,
    ) -> "Differences":
        """From the `std_error` and `df` of pairs of rows of `means`, which has their factors."""
        first, second = pairs
        matrix = np.where(np.eye(len(labels)), 0, np.nan)
        matrix[first, second] = matrix[second, first] = errors = table["std_error"]
        table = table.assign(lsd=errors * t_quantile(table["df"].to_numpy(), 1 - level))
        least, mean, most = map(float, (errors.min(), errors.mean(), errors.max()))
        mean_variance, lsd = float((errors**2).mean()), float(table["lsd"].mean())
        kinds = _kinds(means, compared, first, second, table)
        return cls(pd.DataFrame(matrix, labels, labels), least, mean, most, mean_variance, lsd, kinds)

    def __repr__(self) -> str:
        overall = (
            f"Standard error of a difference: minimum {self.minimum:.5g}, mean {self.mean:.5g}, maximum "
            f"{self.maximum:.5g}. Least significant difference: {self.lsd:.5g}."
        )
        return summary.as_text([overall, *[("By kind of comparison", self.kinds)] * (len(self.kinds) > 1)])


def errors_of_differences(analysis: Analysis, means: Means, ddf: str | None, level: float) -> Differences:
    check_level(level)
    first, second = np.concatenate([group[np.array(all_pairs(len(group)))] for group in means.groups()], 1)
    table = differences(analysis, means.functions, first, second, ddf)[0]
    labels = pd.MultiIndex.from_frame(means.labels) if means.labels.shape[1] > 1 else pd.Index(means.labels.iloc[:, 0])
    return Differences.of(table, (first, second), means.labels, means.compared, level, labels)


def _kinds(
    means: pd.DataFrame, compared: Sequence[str], first: np.ndarray, second: np.ndarray, table: pd.DataFrame
) -> pd.DataFrame:
    codes = np.array([pd.factorize(means[name])[0] for name in compared])
    patterns = 2 ** np.arange(len(codes)) @ (codes[:, first] != codes[:, second])

    def name_of(pattern: int) -> str:
        differing = [name for place, name in enumerate(compared) if pattern >> place & 1]
        same = [name for name in means if name not in differing]
        return f"different {' and '.join(differing)}" + f", same {' and '.join(same)}" * bool(same)

    figures = {"minimum": ("std_error", "min"), "mean": ("std_error", "mean"), "maximum": ("std_error", "max")}
    kinds = table.groupby(patterns).agg(**figures, df=("df", "mean"), lsd=("lsd", "mean"))
    return kinds.rename(index=name_of).rename_axis("comparison")
