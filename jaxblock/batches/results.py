"""What `fit_batch` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.status import Status

if TYPE_CHECKING:
    import pandas as pd


class BatchMeans(NamedTuple):
    """Adjusted means. The arrays are (batch, levels)."""

    levels: "pd.Index"
    estimate: np.ndarray
    std_error: np.ndarray
    df: np.ndarray


class Tests(NamedTuple):
    """The Type III test of one term. The arrays are (batch,)."""

    num_df: np.ndarray
    den_df: np.ndarray
    F: np.ndarray
    p_value: np.ndarray


class Blups(NamedTuple):
    """Predicted effects. The arrays are (batch, levels), with one more axis for a term of several columns."""

    levels: "pd.Index"
    estimate: np.ndarray
    std_error: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class BatchResult:
    """NumPy arrays with a leading batch axis. A fit whose status rules it out has NaN estimates."""

    params: np.ndarray  # (batch, parameters)
    parameter_names: tuple[str, ...]
    variances: np.ndarray  # (batch, variances): `params` itself unless there are correlations or loadings
    variance_names: tuple[str, ...]
    loglik: np.ndarray
    status: np.ndarray  # of `Status`
    iterations: np.ndarray
    coef: np.ndarray | None  # (batch, coefficients), if asked for; NaN where not estimable
    std_errors: np.ndarray | None
    coefficient_names: tuple[str, ...] | None
    means: Mapping[str, BatchMeans] = field(default_factory=dict)  # these three by term, if they were asked for
    anova: Mapping[Any, Tests] = field(default_factory=dict)
    blups: Mapping[str, Blups] = field(default_factory=dict)
    labels: "pd.Index | None" = None  # of the rows, if the responses were a frame
    _coefficient_tests: BatchMeans | None = None  # with the errors and degrees of freedom of `ddf`

    @property
    def converged(self) -> np.ndarray:
        return self.status <= Status.BOUNDARY

    @property
    def counts(self) -> Mapping[Status, int]:
        """How many fits ended in each way."""
        return {Status(code): int(count) for code, count in enumerate(np.bincount(self.status)) if count}

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts.items())
        return f"BatchResult({len(self):,} fits of {', '.join(self.variance_names)}: {counts})"

    def table(self, name: str) -> "pd.DataFrame":
        """One of the results that were asked for, as a long table that is led by the responses' labels or numbers.

        Parameters
        ----------
        name
            "anova", "coefficients", "means" or "blups".

        Returns
        -------
        pandas.DataFrame
            The first two have `p_value`, and `q_value`: Benjamini and Hochberg's, for each term or coefficient over the
            rows that were fitted. A fit that did not converge has NaN.

        Raises
        ------
        JaxblockError
            If `fit_batch` was not asked for that result.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
        >>> list(jb.fit_batch(design, [trial["y"]], anova=True).table("anova"))
        ['response', 'term', 'num_df', 'den_df', 'F', 'p_value', 'q_value']
        """
        import pandas as pd

        from jaxblock.batches.long_tables import long_table, t_tests

        tests = self._coefficient_tests
        parts: dict[str, dict[Any, Any]] = {
            "anova": {term: (None, each._asdict()) for term, each in self.anova.items()},
            "coefficients": {} if tests is None else {None: (tests.levels, t_tests(*tests[1:]))},
        }
        for kind, by_term in (("means", self.means), ("blups", self.blups)):
            parts[kind] = {
                term: (each.levels, dict(list(each._asdict().items())[1:])) for term, each in by_term.items()
            }
        if name not in parts:
            raise unknown_name("table", name, parts)
        if not parts[name]:
            asking = (
                'coefficients=True and a ddf, such as ddf="satterthwaite"' if name == "coefficients" else f"{name}="
            )
            raise JaxblockError(f"This batch has no table of {name}. Give fit_batch {asking}.")
        labels = pd.RangeIndex(len(self)) if self.labels is None else self.labels
        return long_table(labels, self.converged, parts[name], "coefficient" if name == "coefficients" else "level")

    def to_frame(self) -> "pd.DataFrame":
        """A row for each fit: the variances, the log-likelihood and the status.

        Returns
        -------
        pandas.DataFrame
            A table with a column for each variance, then `loglik`, `status` and `iterations`.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
        >>> batch = jb.fit_batch(design, [trial["y"]])
        >>> list(batch.to_frame())
        ['block', 'residual', 'loglik', 'status', 'iterations']
        """
        import pandas as pd

        status = pd.Categorical.from_codes(self.status, [str(each) for each in Status])
        rest = pd.DataFrame({"loglik": self.loglik, "status": status, "iterations": self.iterations})
        table = pd.concat([pd.DataFrame(self.variances, columns=list(self.variance_names)), rest], axis=1)
        return table if self.labels is None else table.set_axis(self.labels)
