"""Choosing a design's backend from its structure, and doing on the host what all of its responses share."""

import weakref
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.likelihood.backends import compression, elimination, grid_plans
from jaxblock.likelihood.backends.decomposition import Spectral, decompose
from jaxblock.likelihood.backends.equation_plans import Constants
from jaxblock.likelihood.backends.interface import Backend
from jaxblock.likelihood.backends.unindexed import SPECTRAL, Unindexed
from jaxblock.likelihood.model import MixedModel, Plan
from jaxblock.linalg.arrays import PerPlot, Vector, namespace
from jaxblock.linalg.least_squares import LeastSquares
from jaxblock.memory import require_memory

ALGEBRAS = (*SPECTRAL, "bordered", "general")
# Up to these numbers of random levels, one decomposition is quicker than compiling the bordered backend.
MOST_CANONICAL, MOST_DENSE = 1200, 700
MOST_INCIDENCE = 2e7  # fixed columns times random levels, of which the spectral form holds several tables


def check_algebra(model: MixedModel, algebra: str | None) -> None:
    covariance = model.covariance
    if algebra is not None and algebra not in ALGEBRAS:
        raise unknown_name("algebra", algebra, ALGEBRAS)
    needs_components = algebra in SPECTRAL and not covariance.components_only
    if needs_components or (algebra == "bordered" and covariance.residual.correlated):
        raise JaxblockError(f"The {algebra} backend cannot express this covariance structure. Leave ⟦algebra=⟧ out.")


def plan_for(model: MixedModel, algebra: str | None, spectral: bool = False) -> Plan:
    """From the codes alone, which must be on the host. `spectral` asks for that form at any size, where it applies."""
    check_algebra(model, algebra)
    name = algebra or _automatic(model, spectral)
    if name == "bordered":
        return elimination.bordered(model)
    if name == "general":
        plan, cost, elements = elimination.general(model)
        on_grid, cost_on_grid = grid_plans.grid(model)
        if on_grid is not None and cost_on_grid < cost:
            grid_plans.require_grid(model, on_grid)
            return on_grid
        elimination.require_general(model, plan, elements)
        return plan
    _require_decomposition(model, "Drop levels, or leave out ⟦algebra=⟧ so that it can be factorised in groups.")
    return Unindexed(algebra)


def _automatic(model: MixedModel, spectral: bool) -> str:
    covariance = model.covariance
    if not covariance.components_only:
        return "general" if covariance.residual.correlated else "bordered"
    levels = sum(effect.size for effect in covariance.effects)
    related = any(term.kinship is not None for term in covariance.terms)
    if levels * sum(effect.size for effect in model.fixed.effects) > MOST_INCIDENCE and not (related or spectral):
        return "bordered"
    # A spline has dense columns, in which the equations would find nothing to eliminate.
    spectral = spectral or any(effect.levels == 1 and effect.width > 1 for effect in covariance.effects)
    if len(covariance.terms) <= 1:
        return "canonical" if levels <= MOST_CANONICAL or related or spectral else "bordered"
    return "dense" if levels <= MOST_DENSE or spectral else "bordered"


def _require_decomposition(model: MixedModel, remedy: str) -> None:
    levels = sum(effect.size for effect in model.covariance.effects)
    columns = sum(effect.size for effect in model.fixed.effects)
    size = 8 * levels * (levels * (8 + 3 * len(model.covariance.terms)) + 3 * columns)
    require_memory(size, f"Decomposing {levels:,} random levels", remedy)


def plan_on_device(model: MixedModel, algebra: str | None = None) -> Plan:
    """For codes that are traced, or that differ within a batch."""
    check_algebra(model, algebra)
    if algebra == "canonical" and len(model.covariance.terms) > 1:
        raise JaxblockError(
            "Canonical blocks for several random terms are found by a search on the host, which a traced or batched "
            "design cannot use. Leave ⟦algebra=⟧ out."
        )
    plan, levels = Unindexed(algebra), sum(effect.size for effect in model.covariance.effects)
    remedy = "Number the levels from 0 without gaps, and fit a large trial as a design of its own."
    size = plan.fit_size(replace(model, plan=plan, cache=None))
    require_memory(64 * size, f"Reducing each design, with {levels:,} random levels,", remedy)
    return plan


def with_cache(model: MixedModel, reused: bool) -> MixedModel:
    """A design that is `reused` for many responses repays a search for shortcuts."""
    plan = model.plan
    if not isinstance(plan, Unindexed):
        return replace(model, cache=Constants.of(model))
    spectral = plan.decomposed(model)
    if reused or plan.algebra == "canonical":
        spectral = compression.compressed(spectral, split=plan.algebra != "dense")
    if plan.algebra == "canonical" and spectral.name != "canonical":
        raise JaxblockError("These random terms share no small canonical blocks. Leave ⟦algebra=⟧ out.")
    return replace(model, cache=spectral)


def for_reuse(model: MixedModel) -> MixedModel:
    """A model that was prepared for one response, with the shortcuts for many."""
    if not isinstance(model.cache, Spectral) or getattr(model.cache.blocks, "members", None) is not None:
        return model
    assert isinstance(model.plan, Unindexed)
    return replace(model, cache=compression.compressed(model.cache, split=model.plan.algebra != "dense"))


def gains_by_stacking(model: MixedModel) -> bool:
    """Whether a design is as quick to fit without the plan that the host made for it."""
    return isinstance(model.plan, Unindexed)


def known_identifiable(model: MixedModel) -> bool | None:
    """Whether the parameters can be told apart, if making the cache has shown that."""
    return bool(model.cache.identifiable) if isinstance(model.cache, Spectral) else None


# A check and the estimate that follows it would each decompose a large trial.
_DECOMPOSED: weakref.WeakKeyDictionary[LeastSquares, Spectral] = weakref.WeakKeyDictionary()


def spectral_form(model: MixedModel, backend: Backend) -> Spectral:
    """For the methods that are defined by orthonormal error contrasts, whatever the design's own backend is."""
    if isinstance(backend, Spectral):
        return backend
    least_squares = backend.least_squares
    if namespace(model, backend) is jnp:
        return decomposed(model, least_squares)
    if least_squares not in _DECOMPOSED:
        # A copy, since a value that held its own key would never be freed.
        _DECOMPOSED[least_squares] = decomposed(model, replace(least_squares))
    return _DECOMPOSED[least_squares]


def decomposed(model: MixedModel, least_squares: LeastSquares) -> Spectral:
    terms, levels = model.covariance.terms, sum(effect.size for effect in model.covariance.effects)
    size = 8 * levels * (levels * (10 + 5 * len(terms)) + 3 * len(least_squares.pivots))
    require_memory(size, f"The sums of squares of {levels:,} random levels", 'Use ⟦method="reml"⟧ or "minque".')
    return decompose(least_squares, terms, model.weights is not None, model.free, dense=False)


def coloured(model: MixedModel, params: Vector, noise: Callable[[int], Vector]) -> PerPlot:
    """Residuals with covariance R, given the residual's own parameters. `noise(n)` gives n independent draws."""
    residual, weights = model.covariance.residual, model.row_weights
    if residual.correlated:
        return model.plan.equations(model).colour(params, noise)
    variances = residual.variances(params, len(weights)) / jnp.where(weights > 0, weights, 1)
    return noise(len(weights)) * jnp.sqrt(variances)
