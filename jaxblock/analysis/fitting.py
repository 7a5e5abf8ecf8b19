"""`fit`: from a formula and a table to a `Fit`."""

from dataclasses import dataclass
from typing import Any, Unpack

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fitted.likelihood import Likelihood
from jaxblock.analysis.fitted.moments import analyse, for_moments
from jaxblock.analysis.residuals.adequacy import doubts
from jaxblock.argument_types import ByName, Precision, Table
from jaxblock.core.likelihood.methods import USUAL, check_quadrature, method_for
from jaxblock.core.likelihood.running import Host
from jaxblock.core.solvers.methods import SolverOption
from jaxblock.errors import JaxblockError, unknown_name, warn
from jaxblock.model import planning
from jaxblock.model.arguments import Columns, Kinships, ResidualOption, Weights
from jaxblock.model.options import KeywordOptions, takes_model_options
from jaxblock.model.predictors.curve_starts import split_start
from jaxblock.model.specification import Specification, specify
from jaxblock.runtime.placement import Devices, place
from jaxblock.runtime.threads import blas_threads_for

MOST_PLOTS_OF_V = 2000  # up to here V itself is factorised, if the equations cannot reach a tiny residual variance
METHODS = ("reml", "ml", "henderson1", "henderson3", "yates", "cunningham-henderson", "minque")


@takes_model_options
def fit(
    formula: str,
    data: Table,
    factors: Columns = (),
    method: str = USUAL,
    solver: SolverOption = "auto",
    start: ByName | None = None,
    negative: bool = False,
    weights: Weights | None = None,
    residual: ResidualOption | None = None,
    kinship: Kinships | None = None,
    *,
    max_iterations: int | None = None,
    algebra: str | None = None,
    precision: Precision = "float64",
    device: Devices | None = None,
    quadrature: int = 1,
    **options: Unpack[KeywordOptions],
) -> Fit:
    """Fits a mixed model, such as "yield ~ gen + rep + (1 | rep:block)", to one trial.

    Parameters
    ----------
    formula
        In lme4's syntax. It can evaluate Python, so it must be your own.
    data
        A pandas or polars frame, a dict of columns, or the path of a file that `read_table` reads.
    **options
        Those of the model, with `factors`, `weights`, `residual` and `kinship`.
    method
        "reml", "ml", "henderson1", "henderson3", "yates", "cunningham-henderson" or "minque". With a `family` the
        default is "ml", and "reml" is the one other.
    solver
        "auto", "fisher", "gauss-newton", "average-information", "newton", "lbfgs" or an optax transformation.
    start
        Starting values, in order or by name. The search then runs from there alone. A curve needs them for its
        parameters, unless it is one of the usual curves.
    negative
        Lets variances go below zero, as far as the covariance stays positive definite.
    max_iterations
        The most steps in one run.
    algebra
        "canonical", "dense", "bordered", "general" or "sparse", in place of the automatic choice.
    precision
        "float64", whatever JAX's own setting is, or "float32".
    device
        "cpu", "gpu", "tpu" or a `jax.Device`.
    quadrature
        With a `family` and one random term, the points of adaptive Gauss-Hermite quadrature. 1 is Laplace's method.

    Returns
    -------
    Fit
        A `Fit`. Print it for a summary.

    Raises
    ------
    JaxblockError
        If the table cannot be read, an option is unknown or does not suit the model, or the variances cannot be
        estimated.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
    >>> fit.variances.round(3).to_dict()
    {'block': 3.284, 'residual': 0.134}
    >>> print(fit.means("gen", letters=True).round(2))
      gen  estimate  std_error    df  lower  upper letters
    0   A      5.03       0.93  3.24   2.18   7.89       c
    1   B      6.67       0.93  3.24   3.81   9.52       b
    2   C      9.06       0.93  3.24   6.20  11.91       a
    """
    host = Host(place(device, precision))
    start, of_curve = split_start(start, options.get("nonlinear"))
    search = Estimation(method, solver, start, negative, max_iterations, algebra, host, quadrature)
    by_position: dict[str, Any] = {"factors": factors, "weights": weights, "residual": residual, "kinship": kinship}
    read = specify(formula, data, curve_start=of_curve, **by_position, **options)
    return search.fitted(search.likelihood_of(read))


@dataclass(frozen=True)
class Estimation:
    """The options of `fit` that say how a model is estimated."""

    method: str
    solver: Any
    start: Any
    negative: bool
    max_iterations: int | None
    algebra: str | None
    host: Host
    quadrature: int = 1

    def __post_init__(self) -> None:
        if self.method not in (*METHODS, None):
            raise unknown_name("method", self.method, METHODS)

    @property
    def maximises(self) -> bool:
        return self.method in ("reml", "ml", None)

    def likelihood_of(self, specification: Specification, factorises_v: bool = False) -> Likelihood:
        if specification.formula.response is None:
            text = specification.formula.text
            raise JaxblockError(f'The formula {text!r} has no response. Name it before the "~"⟦‖, or with --response⟧.')
        model = specification.model if self.maximises else for_moments(specification.model, self.method)
        method = method_for(model, self.method) if self.maximises else self.method
        check_quadrature(model, method, self.quadrature)
        search = (method != "ml", self.solver, self.start, self.negative, self.max_iterations)
        with blas_threads_for(len(model.present) ** 2):
            if factorises_v:
                model = planning.for_v_itself(model)
            else:
                whole = method != "reml"
                model = planning.prepared(model, self.algebra, reused=False, whole=whole, negative=self.negative)
            likelihood = Likelihood.of(specification, model, self.host, *search, quadrature=self.quadrature)
        likelihood.refuse_confounded()
        return likelihood

    def fitted(self, likelihood: Likelihood) -> Fit:
        analysis = Analysis.maximising(likelihood) if self.maximises else analyse(self.method, likelihood)
        is_small = self.maximises and len(likelihood.model.present) <= MOST_PLOTS_OF_V
        if is_small and likelihood.objective.is_stopped_by_floor(analysis.estimate):
            analysis = Analysis.maximising(self.likelihood_of(likelihood.specification, factorises_v=True))
        for doubt in doubts(analysis):
            warn(doubt)
        result = Fit(analysis)
        if not result.converged:
            message = f"The fit did not converge ({result.status}). Try other values in ⟦start=⟧, or a simpler model."
            warn(message)
        return result
