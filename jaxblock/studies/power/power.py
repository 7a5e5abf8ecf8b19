"""`power`: its arguments, checked before anything is simulated."""

from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

from numpy.typing import ArrayLike

from jaxblock.analysis.batch.wanted import RequestedTerms
from jaxblock.analysis.fit import Fit
from jaxblock.argument_types import ContrastWeights, Labelled, Precision, Table
from jaxblock.core.inference.small_sample import method_of_df
from jaxblock.core.likelihood.methods import USUAL, check_quadrature, method_for
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.layouts.arguments import whole_number
from jaxblock.model.options import ModelOptions, takes_model_options
from jaxblock.model.specification import Specification
from jaxblock.runtime.placement import Devices, place
from jaxblock.runtime.progress import Progress
from jaxblock.studies import plan
from jaxblock.studies.power.assumptions import assumptions_of
from jaxblock.studies.power.calculation import Calculation
from jaxblock.studies.power.planned_trials import PlannedTrials
from jaxblock.studies.power.results import Power
from jaxblock.studies.power.simulation import Simulation
from jaxblock.studies.power.trial import requested_tests

STATISTICS = ("wald", "lrt", "bootstrap")


@takes_model_options
def power(
    model: str | Fit,
    data: Table | Callable[[int], Table] | None = None,
    *,
    variances: Mapping[str, float] | Labelled | None = None,
    mean: str | ArrayLike | Mapping[str, str | ArrayLike] | None = None,
    coefficients: Mapping[str, float] | Labelled | None = None,
    test: str | Sequence[str] | Mapping[str, tuple[str, ContrastWeights]] | None = None,
    along: str | None = None,
    target: float | None = None,
    sizes: int | Sequence[int] | None = None,
    replicates: int = 2000,
    seed: int = 0,
    alpha: float = 0.05,
    missing: float = 0.0,
    statistic: str = "wald",
    ddf: str | None = None,
    method: str = USUAL,
    quadrature: int | None = None,
    precision: Precision = "float64",
    device: Devices | None = None,
    progress: bool | None = None,
    **options: Unpack[ModelOptions],
) -> Power:
    """The power of a planned trial by simulation, or the smallest trial or effect that reaches a power.

    Parameters
    ----------
    model
        A formula, or the `Fit` of a pilot trial, which brings its table, its options and its estimates.
    data
        A table with a row for each plot, or a function from a size to such a table.
    variances
        Every parameter of the model, by the names of `Fit.parameters`. They replace those of a pilot.
    mean
        Each row's expected response, as a column's name or values; or one number for all. With a `family` it is on
        the scale of the link. Any offset is added to it. With several predictors it is a dict of those.
    coefficients
        Fixed effects by the names of `Fit.coef`. They add to `mean`, or else replace those of a pilot.
    test
        A fixed term, a list of them, or contrasts as {name: (factor, weights)}. By default every fixed term.
    along
        The column whose levels are added or taken away. New levels copy the old ones in turn, from each group in
        proportion, and what is nested in them is new too.
    target
        The power to reach. With `along` or a function it finds the smallest size, and otherwise the smallest multiple
        of the effects that are tested.
    sizes
        Numbers of levels of `along`, or arguments of the function, to simulate in place of a search.
    replicates
        Simulated trials at each size. As many again have no effect, and give the false positives.
    seed
        The same seed gives the same trials.
    alpha
        The level of the tests.
    missing
        The chance that a plot is lost.
    statistic
        The `test` of `Fit.anova`: "wald", "lrt", or "bootstrap" for the likelihood ratio with a simulated critical
        value.
    ddf
        As for `Fit.anova`.
    method
        "reml" or "ml". By default that of a pilot, or of `fit`; a likelihood ratio needs "ml".
    quadrature
        As for `fit`.
    precision
        "float64" or "float32".
    device
        As for `fit_batch`.
    progress
        Whether to show a bar.
    **options
        Those of the model.

    Returns
    -------
    Power
        With its `table`, the `size` or `multiple` that was found, and the answer as a `sentence`.

    Raises
    ------
    JaxblockError
        If a term is unknown, `along` cannot grow, a mean is outside the family's range, or `target` is not above
        `alpha`.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = {"gen": list("ABCABC"), "block": list("PPPQQQ"), "expected": [0, 0, 2] * 2}
    >>> truth = {"variances": {"block": 1, "residual": 1}, "mean": "expected"}
    >>> jb.power("~ gen + (1 | block)", book, **truth, along="block", target=0.8).size
    6
    """
    alpha, missing = plan.number("alpha", alpha, 1e-10, 1), plan.number("⟦missing=‖--lost⟧", missing, 0, 1)
    replicates, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
    if target is not None and not alpha < plan.number("target", target) < 1:
        raise JaxblockError(
            f"⟦target=⟧ is {target:g}. Give a power above ⟦alpha=⟧, {alpha:g}, and below 1, such as 0.8."
        )
    if statistic not in STATISTICS:
        raise unknown_name("statistic", statistic, STATISTICS)
    listed = None if sizes is None else [whole_number("A size", each, 1) for each in plan.several("sizes", sizes)]
    assumed, table = assumptions_of(model, data, variances, mean, coefficients, options)
    has_sizes = along is not None or callable(table)
    if callable(table) and listed is None and target is None:
        raise JaxblockError("A function needs the ⟦sizes=⟧ to make, or a ⟦target=⟧ to search for.")
    method, quadrature = _estimation(assumed.pilot, statistic, method, ddf, quadrature)

    def tests_of(specification: Specification) -> RequestedTerms:
        own = method_for(specification.model, method)
        check_quadrature(specification.model, own, quadrature)
        is_generalised = specification.model.family is not None
        own_ddf = method_of_df(ddf, own, is_generalised) if statistic == "wald" else "asymptotic"
        return requested_tests(specification, test, own_ddf)

    trials = PlannedTrials.of(assumed, table, along, listed, tests_of)
    placement = place(device, precision)
    batch = {"method": method, "quadrature": quadrature, "device": placement.devices, "precision": precision}
    finds_multiple = target is not None and not has_sizes
    with Progress(None, "trial", progress) as bar:
        simulation = Simulation(statistic, alpha, missing, replicates, seed, placement, batch, bar)
        calculation = Calculation(trials, simulation)
        if listed or target is None:
            answer = calculation.at_sizes(listed or [trials.first], target)
        else:
            answer = calculation.smallest_multiple(target) if finds_multiple else calculation.smallest_size(target)
    return Power(
        table=calculation.table() if finds_multiple else calculation.table().drop(columns="multiple"),
        size=None if finds_multiple or answer.value is None else int(answer.value),
        multiple=answer.value if finds_multiple else None,
        interval=answer.doubt,
        approached=answer.approached,
        target=target,
        alpha=alpha,
        replicates=replicates,
        along=along,
        notes=() if finds_multiple else trials.note_on_observed_power(),
        _kind=trials.at(trials.first).wanted.ddf if statistic == "wald" else statistic,
        _needed=answer.needed,
        _has_sizes=has_sizes,
    )


def _estimation(
    pilot: Fit | None, statistic: str, method: str, ddf: str | None, quadrature: int | None
) -> tuple[str, int]:
    """The method and the points of quadrature, which are the pilot's unless they are given."""
    if statistic != "wald":
        if ddf is not None or (method is not USUAL and method != "ml"):
            raise JaxblockError("A likelihood ratio is by ML, and has no denominator. Leave out ⟦method=⟧ and ⟦ddf=⟧.")
        method = "ml"
    if pilot is not None:
        method = pilot.method if method is USUAL else method
        quadrature = pilot._analysis.likelihood.options.quadrature if quadrature is None else quadrature
    return method, 1 if quadrature is None else quadrature
