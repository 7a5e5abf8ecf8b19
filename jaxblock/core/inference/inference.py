"""All that follows from an estimate: effects, their errors, and predictions. One fit, a batch and a study share it."""

import functools
from dataclasses import field
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxblock.core.covariance.relationships.kinship import Kinship
from jaxblock.core.covariance.relationships.protocol import KnownCovariance, Prediction
from jaxblock.core.inference import small_sample
from jaxblock.core.inference.estimability import estimable_coefficients, undetermined_part
from jaxblock.core.inference.small_sample import ADJUSTED, Uncertainty
from jaxblock.core.linalg.arrays import (
    STATIC,
    Array,
    Matrix,
    Params,
    PerPlot,
    Scalar,
    Vector,
    namespace,
    pytree,
    segment_sum,
)
from jaxblock.core.linalg.effects import spans
from jaxblock.core.solvers.objectives.protocol import AtEstimate
from jaxblock.core.systems.protocol import Estimator, Factored
from jaxblock.runtime.compilation import compiled_for_one_fit

_uncertainty = compiled_for_one_fit(small_sample.uncertainty, (3,))


class Groups(NamedTuple):
    """The part Qg of the predictions that is due to genetic groups."""

    shares: Annotated[Array, "individuals, groups"]
    functions: Annotated[Array, "columns, groups, working columns"]  # g, from the fixed effects


@compiled_for_one_fit
def _weights_of(factored: Factored, functions: Matrix, y: PerPlot) -> Matrix:
    """The weights (functions, plots) by which the GLS estimates of these functions combine the responses."""
    _, pull_back = jax.vjp(lambda each: factored.effects(each)[0], y)
    (weights,) = jax.vmap(pull_back)(functions)
    return weights


@compiled_for_one_fit
def _effects_of_each(factored: Factored, responses: Matrix) -> tuple[Matrix, Matrix]:
    return jax.vmap(factored.effects)(responses)


@compiled_for_one_fit
def _projected_each(factored: Factored, vectors: Matrix) -> Matrix:
    return jax.vmap(factored.project)(vectors)


@pytree
class Individuals:
    """Those whose effects in one term are predicted: its levels, and any relatives of theirs without plots."""

    term: int = field(metadata=STATIC)
    relationship: KnownCovariance | None  # None if the term itself holds their covariance, which may have parameters
    observed: Vector  # the place of each of the term's levels among them
    others: Vector  # the places of the rest
    span: tuple[int, int] | None = field(default=None, metadata=STATIC)  # of the columns that are wanted, if not all
    groups: Groups | None = None
    compared: Vector | None = None  # ones for the levels among which a heritability is wanted

    @property
    def columns(self) -> slice:
        return slice(None) if self.span is None else slice(*self.span)

    @property
    def count(self) -> int:
        return len(self.observed) + len(self.others)


class Predictions(NamedTuple):
    """Each is (individuals, width)."""

    estimates: Matrix
    error_variances: Matrix  # with the fixed effects estimated; NaN if the term's variance is negative
    reliabilities: Matrix  # of the random effects, without any genetic groups


class Inference:
    """Results are in the units of the response, and in the arrays of the evaluator."""

    def __init__(self, at: AtEstimate) -> None:
        self._at = at
        self.model, self.system, self.estimate = at.model, at.system, at.estimate
        self.y, self.scale, self.evaluator = at.y, at.scale, at.evaluator

    @functools.cached_property
    def _working(self) -> Params:
        return self.estimate.params / self.model.covariance.units(self.scale)

    @property
    def _factored(self) -> Factored:
        return self._at.factored

    # The fixed effects.

    @property
    def effects(self) -> tuple[Vector, Vector]:
        """The estimates of the working columns, and Z'Py."""
        return self._at.effects

    @property
    def coefficient_root(self) -> Matrix | None:
        """See `AtEstimate`. If there is none, an estimator of the system gives the errors of any functions."""
        return self._at.coefficient_root

    def effects_of(self, y: PerPlot) -> tuple[Vector, Vector]:
        deviation = self.scale**0.5
        estimates, projected = self.evaluator.computed(self._factored.effects, y / deviation)
        return estimates * deviation, projected / deviation

    def effects_of_each(self, responses: Matrix) -> tuple[Matrix, Matrix]:
        """The same for each row."""
        estimates, projected = self.evaluator.computed(_effects_of_each, self._factored, responses / self.scale)
        return estimates * self.scale, projected

    def along_infinite_gaps(self, rows: Matrix) -> Matrix:
        """How functions of the working coefficients move with each infinite gap of an ordinal response."""
        directions = self._at.infinite_directions
        return rows[:, :0] if directions is None else rows @ directions

    def undetermined(self, rows: Matrix) -> Matrix:
        """Their coordinates along all that the plots cannot determine: see `is_estimable`."""
        parts = [undetermined_part(self.system.least_squares, rows), self.along_infinite_gaps(rows)]
        return namespace(parts).concatenate(parts, 1)

    @property
    def estimable_coefficients(self) -> Vector:
        return estimable_coefficients(self.model, self.undetermined)

    def covariance(self, estimator: Estimator) -> Array:
        """With the parameters taken as known."""
        return self.scale * self.evaluator.computed(self._factored.covariance, estimator)

    def uncertainty(self, estimator: Estimator, ddf: str, count: int | None = None) -> Uncertainty:
        """Allowing for the estimation of the parameters. Given the `count` of functions, it runs at a standard size."""
        if ddf == "asymptotic":
            return Uncertainty.asymptotic(self.covariance(estimator))
        root = self._at.root("observed" if ddf == "satterthwaite" else "expected", bounds_are_known=ddf != "pbkrtest")
        padded = estimator if count is None else estimator.padded()
        found = self.evaluator.computed(_uncertainty, padded, self._working, root, ddf in ADJUSTED)
        own = (..., *[slice(count)] * found.covariance.ndim)
        return found.map(lambda each: self.scale * each[own])

    def coefficient_uncertainty(self, ddf: str, count: int | None = None) -> Uncertainty:
        """The same for all of the working coefficients."""
        shared = self.coefficient_root
        if shared is None:
            return self.uncertainty(self.system.estimator(), ddf, count)
        covariance = shared @ shared.T
        if self._at.integrates_coefficients:
            covariance = covariance + self.covariance(self.system.estimator())
        return Uncertainty.asymptotic(covariance)

    def uncertainty_of(self, rows: Matrix, ddf: str) -> Uncertainty:
        """The same for these functions of them."""
        if self.coefficient_root is None:
            return self.uncertainty(self.system.estimator(rows), ddf)
        return self.coefficient_uncertainty(ddf).matrices_of(rows)

    @property
    def negligible_variance(self) -> Scalar | None:
        """If a residual variance has ended at its bound, an estimate with no more variance than this has none."""
        xp, weights = self.evaluator.xp, self.system.least_squares.weights
        at_floor = self.estimate.at_bound & self.model.covariance.is_error_variance
        if xp is np or not self.model.covariance.is_error_variance.any():
            may_be_at_floor = xp is np and at_floor.any()
        else:  # a traced flag cannot be read, so the model decides
            may_be_at_floor = not self.model.plan.can_profile(self.model) and self.model.may_lack_pure_error
        if not may_be_at_floor:
            return None
        rounding = np.finfo(weights.dtype).eps ** 0.75 * self.scale
        floor = xp.where(at_floor, xp.maximum(self.estimate.params, rounding), 0).max()
        return 20 * floor * (weights > 0).sum() / weights.sum()

    # The covariance parameters.

    def parameter_root(self, kind: str) -> Matrix:
        """R, with RR' the covariance of the estimated parameters by this kind of information."""
        return self.model.covariance.units(self.scale)[:, None] * self._at.root(kind)

    # The random effects.

    def prediction(self, individuals: Individuals) -> Prediction:
        """At the estimate, in working units."""
        xp, index = self.evaluator.xp, individuals.term
        term = self.model.covariance.terms[index]
        own = self.model.covariance.split(self._working)[index]
        within = self.evaluator.computed(term.within_matrix, own)
        relationship = individuals.relationship
        if relationship is None:
            assert term.between is not None
            relationship = Kinship(self.evaluator.computed(term.between.matrix, term.split(own)[1]))
        to_user = xp.eye(len(within), dtype=within.dtype) if term.to_user is None else term.to_user
        return Prediction(
            index, relationship, individuals.observed, individuals.others, within, to_user[individuals.columns]
        )

    def predicted(self, wanted: Prediction) -> Matrix:
        """G Z'Py, equation (27) of Patterson and Thompson, for all individuals and the term's own columns."""
        sums = self.effects[1][spans(self.model.covariance.effects)[wanted.term]]
        by_level = sums.reshape(len(wanted.observed), -1) @ wanted.within
        return self.scale * wanted.relationship.times(segment_sum(by_level, wanted.observed, wanted.relationship.size))

    def predictions(self, individuals: Individuals, coefficients: Vector) -> Predictions:
        """Given the estimates of the working coefficients, which hold the effects of any genetic groups."""
        xp = self.evaluator.xp
        wanted = self.prediction(individuals)
        term, prior = self.model.covariance.terms[wanted.term], wanted.prior
        held = wanted.relationship if term.has_estimated_relationship else term.relationship
        errors = self.evaluator.computed(held.prediction_errors, self._factored, wanted)
        errors = xp.where(prior < 0, np.nan, xp.maximum(errors, 0))
        reliabilities = xp.where(prior == 0, 0, 1 - errors / xp.where(prior == 0, 1, prior))
        estimates = self.predicted(wanted) @ wanted.to_user.T
        if (groups := individuals.groups) is not None:
            estimates = estimates + groups.shares @ (groups.functions @ coefficients).T
            errors = errors + self._errors_of_groups(wanted, groups)
        return Predictions(estimates, self.scale * errors, reliabilities)

    def semivariances(self, individuals: Individuals, error_variances: Matrix) -> tuple[Scalar, Scalar]:
        """Half the mean variance of a difference among the `compared` effects, and the same of their errors.

        The sum over all differences is n times the trace, less the variance of the total. So the diagonal of
        G - G Z'PZ G and one product with Z'PZ are enough.
        """
        wanted, compared = self.prediction(individuals), individuals.compared
        assert compared is not None
        observed, effects = wanted.observed, self.model.covariance.effects
        related = wanted.relationship.times(segment_sum(compared[:, None], observed, wanted.relationship.size))
        with_total = self.scale * wanted.with_own[0, 0] * related[observed, 0]
        explained = with_total @ self.effects_of(effects[wanted.term].times(with_total))[1][spans(effects)[wanted.term]]
        of_total = with_total @ compared
        prior = self.scale * wanted.prior[observed, 0] @ compared - of_total / compared.sum()
        error = error_variances[observed, 0] @ compared - (of_total - explained) / compared.sum()
        return prior / (compared.sum() - 1), error / (compared.sum() - 1)

    def _errors_of_groups(self, wanted: Prediction, groups: Groups) -> Matrix:
        """What Qĝ adds to the error variances. With ĝ = h'y, its covariance with the errors of û is -GZ'h."""
        xp, effect, added = self.evaluator.xp, self.model.covariance.effects[wanted.term], []
        for column, functions in enumerate(groups.functions):
            covariance = self.covariance(self.system.estimator(functions)) / self.scale
            weights = self.evaluator.computed(_weights_of, self._factored, functions, self.y)
            by_level = effect.totals(weights.T).reshape(effect.levels, effect.width, -1)
            sums = segment_sum(wanted.with_own[column] @ by_level, wanted.observed, wanted.relationship.size)
            added.append(((groups.shares @ covariance - 2 * wanted.relationship.times(sums)) * groups.shares).sum(1))
        return xp.stack(added, 1)

    def term_precision(self, term: int, full: bool) -> Array:
        """Z'PZ of one term: all of it, or its blocks (levels, width, width)."""
        return self.evaluator.computed(self._factored.term_precision, term, full) / self.scale

    # The plots.

    def projected_response(self) -> PerPlot:
        """Py."""
        return self.evaluator.computed(self._factored.project, self.y / self.scale**0.5) / self.scale**0.5

    def projected_each(self, vectors: Matrix) -> Matrix:
        """P v, for each row v."""
        return self.evaluator.computed(_projected_each, self._factored, vectors) / self.scale

    def plot_scores(self) -> PerPlot:
        """The slope of the log-likelihood in each plot's predictor, which for a linear model is Py."""
        scores = self._at.scores
        return self.projected_response() if scores is None else scores

    def precision_diagonal(self) -> PerPlot:
        return self.evaluator.computed(self._factored.precision_diagonal) / self.scale

    def residual_variances(self) -> PerPlot:
        return self.evaluator.computed(self._factored.residual_variances) * self.scale
