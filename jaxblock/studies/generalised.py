"""The analysis of one simulated response of a generalised model, on the scale of its link."""

from dataclasses import replace

import jax.numpy as jnp

from jaxblock.core.inference.estimability import is_estimable
from jaxblock.core.inference.inference import Inference
from jaxblock.core.linalg.arrays import Array, segment_sum
from jaxblock.core.solvers.maximise import maximise
from jaxblock.core.solvers.objectives.choice import objective_for
from jaxblock.core.solvers.objectives.problem import iteration_limit, options_for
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


def analyse_generalised(
    method: StudyMethod, assumed: AnalysisModel, y: Array, treatment: Array, treatments: int, truth: dict[str, Array]
) -> tuple[Projection, ReplicateAnalysis]:
    """A separated treatment counts as lost, as it does in the Wald tests of `jb.fit`."""
    model = assumed.model.keeping(~jnp.isnan(y))
    if method.method == "known":
        known = jnp.array([truth[name] for name in model.covariance.parameters], y.dtype)
        model = replace(model, held=model.covariance.from_user(known))
    options = options_for(model, "auto", "reml" if method.method == "reml" else "ml", None, False, False)
    objective = objective_for(model, y, options, None)
    found = maximise(objective, jnp.int32(iteration_limit("auto", None)))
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
    return projection, result._replace(outcome=outcome, variances=variances, is_separated=separation.is_found)
