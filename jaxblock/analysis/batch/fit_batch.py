"""`fit_batch`: many responses, many designs, or both."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from jaxblock.argument_types import ByName, Precision
from jaxblock.batches.batch import parts_of, run_parts
from jaxblock.batches.results import BatchResult
from jaxblock.batches.weights import weighted_parts
from jaxblock.core.inference.small_sample import method_of_df
from jaxblock.core.likelihood.methods import USUAL, method_for
from jaxblock.core.solvers.methods import SolverOption
from jaxblock.errors import JaxblockError
from jaxblock.model.design import Design, model_of
from jaxblock.runtime.placement import Devices


def fit_batch(
    designs: Design | Sequence[Design],
    Y: ArrayLike | Sequence[ArrayLike],
    solver: SolverOption = "auto",
    *,
    method: str = USUAL,
    start: ByName | None = None,
    negative: bool = False,
    multistart: bool = False,
    max_iterations: int | None = None,
    coefficients: bool = False,
    precision: Precision = "float64",
    device: Devices | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    means: str | Sequence[str] = (),
    anova: bool | str | Sequence[str] = False,
    blups: str | Sequence[str] = (),
    ddf: str | None = None,
    scale: str = "link",
    quadrature: int = 1,
    weights: ArrayLike | Sequence[ArrayLike] | None = None,
) -> BatchResult:
    """Fits each row of `Y`. A fit that fails gets a status of its own, and spoils no other.

    Parameters
    ----------
    designs
        One design for all rows, or one for each: a list, a `stack`, or `Design.from_codes` of 2-D codes.
    Y
        Responses of shape (batch, n), in which NaN marks a missing plot. With a list of designs it may be a list of
        vectors of different lengths. A binomial row holds successes, and its design has the trials. A frame's columns
        are matched by label if they are the index of the design's table, and its own index labels the results.
    solver
        As for `solve`.
    method
        "reml" or "ml". For a generalised design the default is "ml".
    start
        Starting values, in order or by name.
    negative
        Lets variances go below zero.
    multistart
        As for `solve`.
    max_iterations
        The most steps in one run.
    coefficients
        Adds the fixed effects and their standard errors; and with a `ddf` or `anova`, their tests.
    precision
        "float64", whatever JAX's own setting is, or "float32".
    device
        "cpu", "gpu", "tpu", a `jax.Device` or a list of them.
    chunk_size
        The rows that are in working memory together. By default it follows the device.
    progress
        Whether to show a bar. By default it appears in a terminal after two seconds.
    means
        Fixed factors whose adjusted means are wanted. One that a row cannot estimate is NaN in that row.
    anova
        True for the Type III test of every fixed term, or the terms to test.
    blups
        Random terms whose predicted effects are wanted.
    ddf
        For `means`, `anova` and `coefficients`, as for `Fit.means`.
    scale
        For `means`, as for `Fit.means`.
    quadrature
        As for `fit`.
    weights
        Shaped as `Y`: each row's own weights, in place of the design's. For a binomial they are the numbers of
        trials. A zero leaves the plot out. If both are frames, their rows are matched by label.

    Returns
    -------
    BatchResult
        NumPy arrays. Its `means`, `anova` and `blups` are dicts by term, and `table` makes each a long table.

    Raises
    ------
    JaxblockError
        If the shapes disagree, or an option or a term is unknown.

    Examples
    --------
    >>> import jaxblock as jb
    >>> design = jb.Design.from_codes(fixed={"gen": [0, 1] * 3}, random={"block": [0, 0, 1, 1, 2, 2]})
    >>> batch = jb.fit_batch(design, [[1, 2, 4, 4, 2, 3], [2, 3, 7, 9, 4, 7]], means="gen")
    >>> batch.means["gen"].estimate.round(2).tolist()
    [[2.33, 3.0], [4.33, 6.33]]
    """
    options: dict[str, Any] = {
        "solver": solver,
        "method": method,
        "start": start,
        "negative": negative,
        "multistart": multistart,
    }
    options |= {"max_iterations": max_iterations, "coefficients": coefficients, "precision": precision}
    options |= {"device": device, "chunk_size": chunk_size, "progress": progress, "quadrature": quadrature}
    if ddf is not None and not (means or anova or coefficients):
        raise JaxblockError("⟦ddf=⟧ has no effect without ⟦means=⟧, ⟦anova=⟧ or ⟦coefficients=⟧. Give one of those.")
    if scale != "link" and not means:
        raise JaxblockError("⟦scale=⟧ has no effect without ⟦means=⟧. Give that.")
    parts = parts_of(designs, Y) if weights is None else weighted_parts(designs, Y, weights)
    labels = Y.index if hasattr(Y, "iloc") and hasattr(Y, "columns") else None  # type: ignore[union-attr]
    tests_coefficients = bool(coefficients and (ddf or anova))
    if not (means or anova or blups or tests_coefficients):
        return replace(run_parts(parts, **options)[0], labels=labels)
    from jaxblock.analysis.batch.tables import with_tables
    from jaxblock.analysis.batch.wanted import RequestedTerms

    first = parts[0][0]
    ddf = method_of_df(ddf, method_for(model_of(first), method), model_of(first).family is not None)
    wanted = RequestedTerms.of(means, anova, blups, ddf, tests_coefficients)
    return replace(with_tables(parts, wanted, scale, options), labels=labels)
