"""The analysis of one simulated response of a generalised model, on the scale of its link."""

from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp

from jaxblock.batches.stages import fit
from jaxblock.core.inference.estimability import is_estimable
from jaxblock.core.inference.inference import Inference
from jaxblock.core.linalg.arrays import Array, segment_sum
from jaxblock.core.solvers.objectives.problem import options_for
from jaxblock.core.systems.model import MixedModel
from jaxblock.studies.estimators import (
    NOT_ESTIMABLE,
    SEPARATED,
    AnalysisModel,
    ReplicateAnalysis,
    StudyMethod,
    analysed,
    predicted,
)
from jaxblock.studies.projection import Projection, project


def searches(methods: Iterable[StudyMethod]) -> list[list[StudyMethod]]:
    """Estimators that maximise the same likelihood, and differ only in what they hold. They share compiled code."""
    found: dict[tuple[str, bool], list[StudyMethod]] = {}
    for each in dict.fromkeys(methods):
        found.setdefault((each.model, each.method == "reml"), []).append(each)
    return list(found.values())


def held_by(method: StudyMethod, model: MixedModel, truth: dict[str, Array]) -> Array:
    """A value for each parameter, or NaN for one that is estimated."""
    names = model.covariance.parameters
    if method.method == "known":
        return model.covariance.from_user(jnp.array([truth[name] for name in names], float))
    return jnp.full(len(names), jnp.nan) if model.held is None else jnp.asarray(model.held)


def analyse_generalised(
    restricted: bool, assumed: AnalysisModel, treatment: Array, treatments: int, y: Array, held: Array
) -> tuple[Projection, ReplicateAnalysis]:
    """A separated treatment counts as lost, as it does in the Wald tests of `jb.fit`."""
    model = replace(assumed.model.keeping(~jnp.isnan(y)), held=held)
    options = options_for(model, "auto", "reml" if restricted else "ml", None, False, False)
    objective, found = fit(model, y, options)
    inference = Inference(objective.at(found))
    separation = objective.separation
    plots = segment_sum(jnp.asarray(inference.model.present, jnp.int32), treatment, treatments)
    projection = project(assumed.treatments, inference.system, plots)
    if projection.estimator is None:
        estimates, uncertainty = predicted(assumed._replace(projection=projection), inference)
    else:
        are_finite = is_estimable(inference.along_infinite_gaps(projection.rows)).all()
        projection = replace(projection, connected=projection.connected & are_finite)
        estimates = projection.rows @ inference.effects[0]
        uncertainty = inference.coefficient_uncertainty("asymptotic").matrices_of(projection.rows)
    result = analysed(model, found, projection, estimates, uncertainty)
    variances = dict(result.variances)
    if separation.gaps is not None and model.family is not None:
        for name, is_infinite in zip(model.family.parameters, separation.gaps.is_infinite, strict=True):
            variances[name] = jnp.where(is_infinite, jnp.inf, variances[name])
    outcome = jnp.where(separation.is_found & (result.outcome >= NOT_ESTIMABLE), SEPARATED, result.outcome)
    # Of the estimator, the measures ask only whether there is one.
    projection = replace(projection, estimator=projection.estimator and ())
    return projection, result._replace(outcome=outcome, variances=variances, is_separated=separation.is_found)
