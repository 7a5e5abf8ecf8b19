"""The ways to analyse a simulated trial: the model that each assumes, and where its variances come from."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.classical import methods
from jaxblock.classical.shah import shah_effects
from jaxblock.errors import JaxblockError, marked
from jaxblock.inference.small_sample import Uncertainty, covariance_root, uncertainty
from jaxblock.likelihood.backends.choice import plan_on_device
from jaxblock.likelihood.backends.interface import Status
from jaxblock.likelihood.derivatives import information_at
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import Array, segment_sum
from jaxblock.model import planning
from jaxblock.model.codes import model_from_codes
from jaxblock.solvers.problem import iteration_limit, options_for
from jaxblock.solvers.solution import estimate
from jaxblock.studies.plan import Layout
from jaxblock.studies.projection import Projection, diagonalised, project

ESTIMATORS = ("reml", "ml", *methods.METHODS, "intra-block", "ignore-blocks", "known")
OUTCOMES = ("ok", "not converged", "not estimable", "disconnected")  # stored by position
OK, NOT_CONVERGED, NOT_ESTIMABLE, DISCONNECTED = range(len(OUTCOMES))


class Assumed(NamedTuple):
    """A model for the analysis. Where plots go missing it is reduced for each replicate, and has no projection yet."""

    model: MixedModel
    projection: Projection | None

    def keeping(self, plots: Array, treatment: Array, treatments: int) -> "Assumed":
        model = self.model.keeping(plots)
        backend = model.backend()
        counts = segment_sum(plots.astype(jnp.int32), treatment, treatments)
        return Assumed(replace(model, cache=backend), project(model, backend, counts))


class Analysed(NamedTuple):
    outcome: Array
    variances: dict[str, Array]
    estimates: Array  # in the coordinates of the projection
    uncertainty: Uncertainty


def blocks_as(estimator: str) -> str:
    return {"intra-block": "fixed", "ignore-blocks": "absent"}.get(estimator, "random")


def _model(fixed: dict[str, np.ndarray], random: dict[str, np.ndarray]) -> MixedModel:
    return model_from_codes(fixed, random, None, {}, None, None, None, {})[0]


def true_model(layout: Layout) -> MixedModel:
    return _model({}, layout.blocks)


def assumed_models(layout: Layout, estimators: Iterable[str], masked: bool) -> dict[str, Assumed]:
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
    return {kind: _assumed(model, layout, masked) for kind, model in models.items()}


def _assumed(model: MixedModel, layout: Layout, masked: bool) -> Assumed:
    if masked:
        return Assumed(replace(model, cache=None), None)
    backend = model.backend()
    projection = project(model, backend, np.bincount(layout.treatment))
    return Assumed(model, diagonalised(projection, backend, len(model.covariance.parameters)))


def _variances(estimator: str, lazy: MixedModel, model: MixedModel, y: Array) -> tuple[Array, Array]:
    """The estimates and a `Status`. `lazy` is the model before any plot was removed."""
    backend = model.backend()
    response = backend.response(y)
    if not model.covariance.terms:
        shrinkage = backend.density.df / backend.density.count if estimator == "ml" else 1
        return (response.scale * shrinkage)[None], response.fault
    if estimator in methods.METHODS:
        params = methods.variances(estimator, model, backend, y)
        return params, jnp.where(params[-1] > 0, response.fault, Status.NOT_IDENTIFIABLE.value)
    options = options_for(lazy, "auto", estimator, None, False, False)
    found = estimate(model, backend, y, options, None, jnp.int32(iteration_limit("auto", None)))
    return found.params, found.status


def groups(estimators: Iterable[str]) -> list[tuple[str, ...]]:
    """Estimators that differ only in their variances. Mapped together, they are compiled once."""
    found: dict[str, list[str]] = {}
    for name in estimators:
        found.setdefault(name if name == "known" else blocks_as(name), []).append(name)
    return [tuple(names) for names in found.values()]


def analyse(group: tuple[str, ...], whole: Assumed, assumed: Assumed, y: Array, truth: dict[str, Array]) -> Analysed:
    """GLS at each estimator's variances, with Kenward and Roger's allowance for them, as in `jb.fit`.

    The result has a leading axis of estimators.
    """
    model, projection = assumed
    assert projection is not None
    backend, estimator, terms = model.backend(), projection.estimator, list(model.covariance.parameters)
    known = group == ("known",)

    def at(params: Array, status: Array) -> Analysed:
        if known:
            covariance = estimator.covariance(estimator.values(params))
            found = Uncertainty(covariance, covariance, jnp.zeros((0, *covariance.shape), covariance.dtype))
        else:
            root = covariance_root(information_at("expected", model, backend, params, y), params > 0)
            found = uncertainty(estimator, params, root, True)
        estimates = projection.rows @ backend.effects(params, y)[0]
        finite = jnp.isfinite(params).all() & jnp.isfinite(estimates).all() & jnp.isfinite(found.adjusted).all()
        outcome = jnp.where(status > Status.BOUNDARY.value, NOT_CONVERGED, OK)
        outcome = jnp.where(~finite | (status >= Status.EXACT_FIT.value), NOT_ESTIMABLE, outcome)
        outcome = jnp.where(projection.connected, outcome, DISCONNECTED)
        return Analysed(outcome, dict(zip(terms, params, strict=True)), estimates, found)

    fitted = [
        (jnp.stack([truth[term] for term in terms]), Status.CONVERGED.value)
        if known
        else _variances(name, whole.model, model, y)
        for name in group
    ]
    analysed = jax.vmap(at)(*map(jnp.array, zip(*fitted, strict=True)))
    if "shah" in group and model.covariance.terms:  # each eigenvalue has its own weights
        own = projection.rows @ shah_effects(model, backend, y)
        return analysed._replace(estimates=analysed.estimates.at[group.index("shah")].set(own))
    return analysed
