"""`fit`: the front door for one trial. It stands above the classical methods, which it can call."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxblock.covariance.user import Structure
from jaxblock.errors import JaxblockError, unknown_name, warn
from jaxblock.likelihood.methods import USUAL, check_quadrature, method_for
from jaxblock.model import planning
from jaxblock.model.specification import Specification, specify
from jaxblock.results.adequacy import doubts
from jaxblock.results.analysis import Analysis
from jaxblock.results.fit import Fit
from jaxblock.results.generalised import GeneralisedAnalysis, GeneralisedLikelihood
from jaxblock.results.likelihood import Likelihood
from jaxblock.runtime.placement import Placement, place
from jaxblock.runtime.threads import blas_threads_for
from jaxblock.systems.model import MixedModel

MOST_PLOTS_OF_V = 2000  # up to here V itself is factorised, if the equations cannot reach a tiny residual variance
METHODS = ("reml", "ml", "henderson1", "henderson3", "yates", "cunningham-henderson", "minque")


def fit(
    formula: str,
    data: Any,
    factors: str | Iterable[str] = (),
    method: str = USUAL,
    solver: Any = "auto",
    start: Any = None,
    negative: bool = False,
    weights: Any = None,
    residual: str | Structure | None = None,
    kinship: Mapping[str, Any] | None = None,
    *,
    covariance: Mapping[Any, str | Structure] | None = None,
    hold: Mapping[str, float] | None = None,
    max_iterations: int | None = None,
    algebra: str | None = None,
    precision: Any = "float64",
    device: Any = None,
    pedigree: Mapping[str, Any] | None = None,
    family: str | None = None,
    link: str | None = None,
    quadrature: int = 1,
) -> Fit:
    """Fits a mixed model, such as "yield ~ gen + rep + (1 | rep:block)", to one trial.

    Parameters
    ----------
    formula
        In lme4's syntax. It can evaluate Python, so it must be your own.
    data
        A pandas or polars frame, a dict of columns, or the path of a file that `read_table` reads.
    factors
        Numeric columns that are labels. Text and grouping columns always are.
    method
        "reml", "ml", "henderson1", "henderson3", "yates", "cunningham-henderson" or "minque". With a `family` the
        default is "ml", and "reml" is the one other.
    solver
        "auto", "fisher", "gauss-newton", "average-information", "newton", "lbfgs" or an optax transformation.
    start
        Starting values, in order or by name. The search then runs from there alone.
    negative
        Lets variances go below zero, as far as the covariance stays positive definite.
    weights
        Known weights, as a column's name or values. A plot's residual variance is σ² over its weight. With a
        `family` they are frequencies; but for a binomial proportion, its numbers of trials.
    residual
        Such as "ar1(col):ar1(row)", "ar1(col):ar1(row) + nugget", "by(site)", or a `Structure`.
    kinship
        For a random term, a known covariance among its levels, as a labelled table, a file or a `Relationship`.
    covariance
        For a term such as (0 + env | gen): "us", "diag", "corh", "fa(1)", or a `Structure`. For one such as (1 | row):
        "ar1". For terms that share a kinship or pedigree, as in {("animal", "dam"): "us"}, a covariance between them.
    hold
        Values for parameters that are not to be estimated, such as {"residual": 1.0}.
    max_iterations
        The most steps in one run.
    algebra
        "canonical", "dense", "bordered", "general" or "sparse", in place of the automatic choice.
    precision
        "float64", whatever JAX's own setting is, or "float32".
    device
        "cpu", "gpu", "tpu" or a `jax.Device`.
    pedigree
        For a random term, a table or file of individuals and their two parents.
    family
        "binomial", "poisson", "negative_binomial", "gamma", "beta", "beta_binomial" or "ordinal". By default Gaussian.
    link
        "logit", "probit" or "cloglog" for a binomial, and the first two for scores. Other families have one link.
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
    options: dict[str, Any] = {"factors": factors, "weights": weights, "residual": residual, "kinship": kinship}
    options |= {"covariance": covariance, "hold": hold, "pedigree": pedigree, "family": family, "link": link}
    search = Search(method, solver, start, negative, max_iterations, algebra, place(device, precision), quadrature)
    return search.fitted(search.likelihood_of(specify(formula, data, **options)))


@dataclass(frozen=True)
class Search:
    """The options of `fit` that say how a model is estimated."""

    method: str
    solver: Any
    start: Any
    negative: bool
    max_iterations: int | None
    algebra: str | None
    placement: Placement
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
        model = specification.model if self.maximises else _for_moments(specification.model, self.method)
        method = method_for(model, self.method) if self.maximises else self.method
        check_quadrature(model, method, self.quadrature)
        search = (method != "ml", self.solver, self.start, self.negative, self.max_iterations)
        with blas_threads_for(len(model.present) ** 2):
            if factorises_v:
                model = planning.for_v_itself(model)
            else:
                whole = method != "reml"
                model = planning.prepared(model, self.algebra, reused=False, whole=whole, negative=self.negative)
            if model.family is None:
                likelihood = Likelihood.of(specification, model, self.placement, *search)
            else:
                likelihood = GeneralisedLikelihood.of(
                    specification, model, self.placement, *search, quadrature=self.quadrature
                )
        likelihood.refuse_confounded()
        return likelihood

    def fitted(self, likelihood: Likelihood) -> Fit:
        if isinstance(likelihood, GeneralisedLikelihood):
            result = Fit(GeneralisedAnalysis.maximising(likelihood))
            for doubt in doubts(result._analysis):
                warn(doubt)
        elif self.maximises:
            analysis = Analysis.maximising(likelihood)
            if len(likelihood.model.present) <= MOST_PLOTS_OF_V and analysis.is_stopped_by_floor:
                analysis = Analysis.maximising(self.likelihood_of(likelihood.specification, factorises_v=True))
            result = Fit(analysis)
        else:
            from jaxblock.classical.methods import analyse

            result = Fit(analyse(self.method, likelihood))
        if not result.converged:
            message = f"The fit did not converge ({result.status}). Try other values in ⟦start=⟧, or a simpler model."
            warn(message)
        return result


def _for_moments(model: MixedModel, method: str) -> MixedModel:
    """The classical methods need each term's matrix, and one level for each plot."""
    if model.family is not None:
        raise JaxblockError(f'The method {method!r} equates sums of squares, which needs a Gaussian model. Use "ml".')
    if any(effect.also is not None for effect in model.covariance.effects):
        raise JaxblockError(
            f'The method {method!r} has no place for overlay() or correlated terms. Use ⟦method="reml"⟧.'
        )
    return replace(model, covariance=model.covariance.with_dense_kinships())
