"""Basson's (1965) unbiased quadratic estimators for one design: their tables, their precision and their comparison."""

import functools
from collections.abc import Iterable

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxblock.analysis.pure.arguments import as_response
from jaxblock.argument_types import ByName
from jaxblock.classical.breakdown import mean_square_table, weighted_equations
from jaxblock.classical.designs import host_response, on_host
from jaxblock.classical.form_covariance import estimate_covariance, plot_contrasts, read_cumulants
from jaxblock.core.linalg.arrays import by_row
from jaxblock.core.moments import henderson
from jaxblock.core.moments.error_contrasts import Contrasts
from jaxblock.core.moments.minque import minque_equations, prior_values
from jaxblock.core.moments.quadratic_forms import compiled_estimate
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.memory import require_memory
from jaxblock.model.design import Design

# Those that read an analysis of variance, and those that weight by prior variances.
_ANALYSES: dict[str, henderson.Build] = {
    "henderson1": henderson.unadjusted_squares,
    "henderson3": henderson.fitting_constants,
    "sequential": functools.partial(henderson.fitting_constants, sequential=True),
    "crump1": henderson.regression_by_line,
    "crump2": henderson.fitting_constants,
}
_WEIGHTED = {"weighted": weighted_equations, "minque": minque_equations}


def _check_name(method: str) -> None:
    if not isinstance(method, str) or method not in _ANALYSES | _WEIGHTED:
        raise unknown_name("moment method", method, _ANALYSES | _WEIGHTED)


class MomentEstimator:
    """An unbiased estimator of the variances of one design. Call it on a response, under jit, vmap or grad if need be.

    Parameters
    ----------
    design
        With one variance for each random term and one for the residual.
    method
        "henderson1", "henderson3", "sequential" (method 3 in the order of the terms), "crump1", "crump2" (which is
        method 3), "weighted" or "minque".
    prior
        For the last two, the variances at which they are to be best, in order or by name.

    Raises
    ------
    JaxblockError
        If the method is unknown, or does not suit the design.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
    >>> jb.classical.MomentEstimator(design, "henderson3").variances(trial["y"]).round(3).to_dict()
    {'block': 2.867, 'residual': 0.133}
    """

    def __init__(self, design: Design, method: str = "henderson3", prior: ByName | None = None) -> None:
        _check_name(method)
        if prior is not None and method in _ANALYSES:
            raise JaxblockError(f'The {method} method has no prior. Leave out ⟦prior=⟧, or use ⟦method="minque"⟧.')
        self.method = method
        self._design = design
        self._model = on_host(design, f"The {method} method")
        self._names = pd.Index(self._model.covariance.parameters)
        contrasts = Contrasts.of(self._model, self._model.system())
        if method in _ANALYSES:
            self._equations = _ANALYSES[method](self._model, contrasts)
            henderson.require_solvable(self._model, self._equations, f"The {method} method")
        else:
            with jax.enable_x64():
                values = np.asarray(prior_values(self._model, prior))
            self._equations = _WEIGHTED[method](self._model, contrasts, values)

    def __repr__(self) -> str:
        return f"MomentEstimator({self.method}; variances: {', '.join(self._names)})"

    def __call__(self, y: ArrayLike) -> jax.Array:
        """Untruncated variances in the order of `design.parameter_names`, at JAX's current precision."""
        return compiled_estimate(self._equations, as_response(self._design, y))

    def variances(self, y: ArrayLike) -> pd.Series:
        """The estimates, in float64 and not truncated.

        Parameters
        ----------
        y
            A value for each row of the design's table.

        Returns
        -------
        pandas.Series
            The variances by name.

        Raises
        ------
        JaxblockError
            If `y` has the wrong length.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
        >>> jb.classical.MomentEstimator(design).variances(trial["y"]).round(3).to_dict()
        {'block': 2.867, 'residual': 0.133}
        """
        return pd.Series(self._equations.estimate(host_response(self._design, y)), self._names, name="estimate")

    def anova(self, y: ArrayLike | None = None) -> pd.DataFrame:
        """The expected mean squares, beside the observed ones if there is a response.

        Parameters
        ----------
        y
            A value for each row of the design's table.

        Returns
        -------
        pandas.DataFrame
            A row for each line of the analysis. A column such as "var(block)" holds that variance's coefficient.

        Raises
        ------
        JaxblockError
            If `y` has the wrong length.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
        >>> print(jb.classical.MomentEstimator(design).anova(trial["y"]).round(3))
                   df  sum_sq  mean_sq  var(block)  var(residual)
        source
        block     3.0    17.6    5.867         2.0            1.0
        residual  3.0     0.4    0.133         0.0            1.0
        """
        if self.method in _WEIGHTED:
            raise JaxblockError(
                f"The {self.method} method weights single degrees of freedom and has no lines of its own. See "
                "single_degrees for those."
            )
        expectations = self._equations.expectations
        df = expectations[:, -1].round(9) + 0.0
        coefficients = expectations / np.where(df != 0, df, np.nan)[:, None]
        coefficients[np.abs(expectations) < 1e-12 * np.abs(expectations).max(0)] = 0
        sums = None if y is None else self._equations.sums_of_squares(host_response(self._design, y))
        return mean_square_table(list(self._names), self._names, df, coefficients, sums)

    def covariance(
        self, variances: ByName, *, third: ByName | None = None, fourth: ByName | None = None
    ) -> pd.DataFrame:
        """The exact covariance matrix of the estimates.

        Parameters
        ----------
        variances
            The true ones, in order or by name.
        third
            Third cumulants of the effects, in order or by name. They only limit what the fourth can be, because the
            estimates ignore the mean.
        fourth
            Fourth cumulants, in the same way. A term that is not named is normal.

        Returns
        -------
        pandas.DataFrame
            A labelled square matrix.

        Raises
        ------
        JaxblockError
            If a name is unknown, or no distribution has these cumulants.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
        >>> print(jb.classical.MomentEstimator(design).covariance({"block": 1, "residual": 1}).round(3))
                  block  residual
        block     1.704    -0.333
        residual -0.333     0.667
        """
        cumulants = read_cumulants(self._model, variances, third, fourth)
        return pd.DataFrame(estimate_covariance(self._equations, cumulants), self._names, self._names)

    def matrices(self) -> np.ndarray:
        """The matrix A of each estimate y'Ay. A constant is added to that if a variance is held.

        Returns
        -------
        numpy.ndarray
            An array of shape (variances, n, n).

        Raises
        ------
        JaxblockError
            If it would pass the memory limit.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
        >>> jb.classical.MomentEstimator(design).matrices().shape
        (2, 9, 9)
        """
        equations = self._equations
        rows = len(self._model.present)
        least_squares = equations.contrasts.reduced.least_squares
        weights = equations.weights()
        require_memory(8 * rows**2 * (3 * len(weights) + 4), f"Matrices for {rows:,} plots", "Use .covariance().")
        vectors = by_row(np.sqrt(least_squares.weights), plot_contrasts(equations))
        pure_error = by_row(least_squares.weights, least_squares.residuals(np.eye(rows))) - vectors @ vectors.T
        forms = vectors @ np.tensordot(weights, equations.forms, 1) @ vectors.T
        return forms + (weights @ equations.error_weights)[:, None, None] * pure_error


def compare_estimators(
    design: Design,
    variances: ByName,
    methods: str | Iterable[str] = ("henderson1", "henderson3", "minque"),
    *,
    prior: ByName | None = None,
    third: ByName | None = None,
    fourth: ByName | None = None,
) -> pd.DataFrame:
    """The exact variances of several moment estimators, with Basson's two criteria.

    Parameters
    ----------
    design
        A `Design`.
    variances
        The true ones, in order or by name.
    methods
        As for `MomentEstimator`.
    prior
        As for `MomentEstimator`. With `prior=variances`, "minque" has the least variances that any unbiased estimator
        which ignores the fixed effects can reach under normality.
    third
        Third cumulants of the effects, in order or by name. A term that is not named is normal.
    fourth
        Fourth cumulants, in the same way.

    Returns
    -------
    pandas.DataFrame
        A row for each method: the variance of every estimate, the trace and the determinant.

    Raises
    ------
    JaxblockError
        If a method is unknown, or does not suit the design.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
    >>> jb.classical.compare_estimators(design, {"block": 1, "residual": 1})["trace"].round(3).to_dict()
    {'henderson1': 2.477, 'henderson3': 2.37, 'minque': 2.362}
    """
    methods = [methods] if isinstance(methods, str) else list(methods)
    for method in methods:
        _check_name(method)
    if not methods or (prior is not None and not _WEIGHTED.keys() & methods):
        raise JaxblockError('Name at least one method, and with ⟦prior=⟧ one that uses it: "weighted" or "minque".')
    model = on_host(design, "Comparing estimators")
    rows = {}
    for method in methods:
        estimator = MomentEstimator(design, method, prior if method in _WEIGHTED else None)
        covariance = estimator.covariance(variances, third=third, fourth=fourth).loc[model.free, model.free]
        rows[method] = {f"var({name})": covariance.loc[name, name] for name in covariance}
        rows[method] |= {"trace": np.trace(covariance), "determinant": np.linalg.det(covariance)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
