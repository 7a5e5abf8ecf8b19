"""The ways to analyse a simulated trial: the model that each assumes, and where its variances come from."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.batches.stages import fit
from jaxblock.core.inference.inference import Inference
from jaxblock.core.inference.small_sample import Uncertainty
from jaxblock.core.linalg.arrays import Array, segment_sum
from jaxblock.core.linalg.effects import spans
from jaxblock.core.moments import methods
from jaxblock.core.moments.shah import shah_effects
from jaxblock.core.solvers.estimate import Estimate, given_estimate
from jaxblock.core.solvers.objectives.linear_model import LinearModel
from jaxblock.core.solvers.objectives.problem import options_for
from jaxblock.core.systems.choice import plan_on_device
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.errors import JaxblockError, marked
from jaxblock.model import planning
from jaxblock.model.codes import model_from_codes
from jaxblock.status import Status
from jaxblock.studies.plan import Layout
from jaxblock.studies.projection import Projection, Treatments, diagonalised, project

ESTIMATORS = ("reml", "ml", *methods.METHODS, "intra-block", "ignore-blocks", "known")
OUTCOMES = ("ok", "not converged", "not estimable", "disconnected", "separated")  # stored by position
OK, NOT_CONVERGED, NOT_ESTIMABLE, DISCONNECTED, SEPARATED = range(len(OUTCOMES))


class StudyMethod(NamedTuple):
    """One estimator of a study."""

    name: str
    method: str
    model: str  # the key of the model that it assumes


class AnalysisModel(NamedTuple):
    """A model for the analysis. Where plots go missing it is reduced for each replicate, and has no projection yet."""

    model: MixedModel
    treatments: Treatments
    projection: Projection | None
    reduced: System | None = None  # for the plots of one replicate

    @property
    def system(self) -> System:
        return self.model.system() if self.reduced is None else self.reduced

    def keeping(self, plots: Array, treatment: Array, treatments: int) -> "AnalysisModel":
        model = self.model.keeping(plots)
        system = model.system()
        counts = segment_sum(plots.astype(jnp.int32), treatment, treatments)
        return AnalysisModel(model, self.treatments, project(self.treatments, system, counts), system)


class ReplicateAnalysis(NamedTuple):
    outcome: Array
    variances: dict[str, Array]
    estimates: Array  # in the coordinates of the projection
    uncertainty: Uncertainty
    is_separated: Array | None = None  # of a generalised model: whether any fixed effect is infinite


def blocks_as(estimator: str) -> str:
    return {"intra-block": "fixed", "ignore-blocks": "absent"}.get(estimator, "random")


def _model(fixed: dict[str, np.ndarray], random: dict[str, np.ndarray]) -> MixedModel:
    return model_from_codes(fixed, random, None, {}, None, None, None, {})[0]


def true_model(layout: Layout) -> MixedModel:
    return _model({}, layout.blocks)


def assumed_models(layout: Layout, estimators: Iterable[str], masked: bool) -> dict[str, AnalysisModel]:
    """By `blocks_as`. An estimator that does not suit the whole layout is refused."""
    # Complete blocks are the replicates, which are fixed.
    blocks = {term: codes for term, codes in layout.blocks.items() if codes.max() > layout.replicate.max()}
    plain = {"treatment": layout.treatment, "replicate": layout.replicate}
    parts = {"random": (plain, blocks), "absent": (plain, {})}
    parts["fixed"] = ({"treatment": layout.treatment, **blocks} if blocks else plain, {})
    models: dict[str, MixedModel] = {}
    for estimator in estimators:
        kind = blocks_as(estimator)
        try:
            if kind not in models:
                models[kind] = planning.prepared(_model(*parts[kind]), spectral=True)
            if masked:
                plan_on_device(models[kind])
            if estimator in methods.METHODS and blocks:
                methods.check(estimator, models[kind])
        except JaxblockError as error:
            raise JaxblockError(
                f"The estimator {estimator!r} cannot analyse layout {layout.name!r}. {marked(error)}"
            ) from None
    return {kind: assumed(model, _first_factor(model, layout), layout, masked) for kind, model in models.items()}


def _first_factor(model: MixedModel, layout: Layout) -> Treatments:
    """The first treatment has no coefficient: those of the others are their differences from it."""
    coefficients = model.fixed.coefficients(np.eye(len(model.fixed.recoding)))
    return Treatments(np.pad(coefficients[1 : len(layout.treatments)], ((1, 0), (0, 0))), (), ())


def assumed(model: MixedModel, treatments: Treatments, layout: Layout, masked: bool) -> AnalysisModel:
    model = model.rebased(standardised=True)
    if masked or model.family is not None:
        return AnalysisModel(replace(model, cache=None), treatments, None)
    system = model.system()
    projection = project(treatments, system, np.bincount(layout.treatment))
    return AnalysisModel(model, treatments, diagonalised(projection, system, len(model.covariance.parameters)))


def _estimate(estimator: str, complete: MixedModel, model: MixedModel, system: System, y: Array) -> Estimate:
    """`complete` is the model with all its plots."""
    response = system.response(y)
    if not model.covariance.terms and model.covariance.residual.homogeneous and model.held is None:
        shrinkage = system.density.df / system.density.count if estimator == "ml" else 1
        return given_estimate(model, (response.scale * shrinkage)[None])._replace(status=response.fault)
    if estimator in methods.METHODS:
        params = methods.variances(estimator, model, system, y)
        status = jnp.where(params[-1] > 0, response.fault, Status.NOT_IDENTIFIABLE.value)
        return given_estimate(model, params)._replace(status=status)
    options = options_for(complete, "auto", "ml" if estimator == "ml" else "reml", None, False, False)
    options = replace(options, unrolled=False)  # the search is a small part of a replicate
    return fit(model, y, options, system)[1]


def groups(estimators: Iterable[StudyMethod]) -> list[tuple[StudyMethod, ...]]:
    """Estimators that differ only in their variances. Mapped together, they are compiled once."""
    found: dict[tuple[str, bool], list[StudyMethod]] = {}
    for each in estimators:
        found.setdefault((each.model, each.method == "known"), []).append(each)
    return [tuple(members) for members in found.values()]


def predicted(assumed: AnalysisModel, inference: Inference) -> tuple[Array, Uncertainty]:
    """The centred BLUPs of random treatments, and the covariance of their errors with the variances taken as known."""
    model, params, treatments = assumed.model, inference.estimate.params, assumed.treatments
    variances = [model.covariance.split(params)[index][0] for index in treatments.terms]
    prior = sum(variance * each for variance, each in zip(variances, treatments.relationships, strict=True))
    # The terms share one design matrix.
    projected = inference.effects[1][spans(model.covariance.effects)[treatments.terms[0]]]
    errors = prior - prior @ inference.term_precision(treatments.terms[0], full=True) @ prior
    assert assumed.projection is not None
    centring = assumed.projection.rows
    covariance = centring @ errors @ centring
    return centring @ prior @ projected, Uncertainty(covariance, covariance, jnp.zeros_like(covariance)[None])


def analysed(
    model: MixedModel, estimate: Estimate, projection: Projection, estimates: Array, found: Uncertainty
) -> ReplicateAnalysis:
    params, status = estimate.params, estimate.status
    finite = jnp.isfinite(params).all() & jnp.isfinite(estimates).all()
    finite &= jnp.isfinite(found.adjusted).all()
    outcome = jnp.where(status > Status.BOUNDARY.value, NOT_CONVERGED, OK)
    outcome = jnp.where(~finite | (status >= Status.EXACT_FIT.value), NOT_ESTIMABLE, outcome)
    outcome = jnp.where(projection.connected, outcome, DISCONNECTED)
    reported = {name: value for name, value, _ in model.covariance.report(params)}
    return ReplicateAnalysis(outcome, reported, estimates, found)


def analyse(
    group: tuple[StudyMethod, ...], whole: AnalysisModel, assumed: AnalysisModel, y: Array, truth: dict[str, Array]
) -> ReplicateAnalysis:
    """GLS at each estimator's variances, with Kenward and Roger's allowance for them, as in `jb.fit`.

    `truth` holds the true model's parameters. The result has a leading axis of estimators.
    """
    model, system, projection = assumed.model, assumed.system, assumed.projection
    assert projection is not None
    names = [each.method for each in group]
    known = group[0].method == "known"

    def at(estimate: Estimate) -> ReplicateAnalysis:
        inference = Inference(LinearModel.traced(model, system, estimate, y))
        if projection.estimator is None:
            estimates, found = predicted(assumed, inference)
        else:
            found = inference.uncertainty(projection.estimator, "asymptotic" if known else "kenward-roger")
            estimates = projection.rows @ inference.effects[0]
        return analysed(model, estimate, projection, estimates, found)

    if known:
        params = model.covariance.from_user(jnp.stack([truth[name] for name in model.covariance.parameters]))
        fitted = [given_estimate(model, params)] * len(group)
    else:
        fitted = [_estimate(name, whole.model, model, system, y) for name in names]
    together = jax.vmap(at)(jax.tree.map(lambda *each: jnp.array(each), *fitted))
    if "shah" in names and model.covariance.terms:  # each eigenvalue has its own weights
        own = projection.rows @ shah_effects(model, system, y)
        return together._replace(estimates=together.estimates.at[names.index("shah")].set(own))
    return together
