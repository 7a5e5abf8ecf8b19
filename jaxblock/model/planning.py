"""Choosing a design's algebra from its structure, and refusing a design whose parameters cannot be told apart."""

from dataclasses import replace

import jax
import numpy as np

from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.likelihood import identifiability
from jaxblock.likelihood.backends import compression, elimination
from jaxblock.likelihood.backends.decomposition import Spectral, reduce
from jaxblock.likelihood.backends.equations import Equations
from jaxblock.likelihood.backends.interface import Backend, weight_offsets
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import rank_tolerance
from jaxblock.linalg.inverses import independent
from jaxblock.linalg.least_squares import LeastSquares
from jaxblock.memory import require_memory

ALGEBRAS = ("canonical", "dense", "bordered", "general")
# Up to these numbers of random levels, one decomposition is quicker than compiling the bordered algebra.
MOST_CANONICAL, MOST_DENSE = 1200, 700


def _choose(model: MixedModel, negative: bool) -> str:
    covariance = model.covariance
    if not covariance.components_only:
        return "general" if covariance.residual.correlated else "bordered"
    levels = sum(effect.size for effect in covariance.effects)
    if len(covariance.terms) <= 1:
        related = any(term.kinship is not None for term in covariance.terms)
        return "canonical" if levels <= MOST_CANONICAL or related or negative else "bordered"
    return "dense" if levels <= MOST_DENSE or negative else "bordered"


def prepared(model: MixedModel, algebra: str | None = None, negative: bool = False, reused: bool = True) -> MixedModel:
    """The model with its algebra. A design that is `reused` for many responses repays a search for shortcuts."""
    name, covariance = _choose(model, negative) if algebra is None else algebra, model.covariance
    if name not in ALGEBRAS:
        raise unknown_name("algebra", name, ALGEBRAS)
    reducible = name in ("canonical", "dense")
    if (reducible and not covariance.components_only) or (name == "bordered" and covariance.residual.correlated):
        raise JaxblockError(f"The {name} algebra cannot express this covariance structure. Leave algebra= out.")
    for term, free in zip(covariance.terms, covariance.split(model.free), strict=False):
        if term.effect.values is None and free.any() and np.ptp(term.effect.codes[model.present]) == 0:
            raise JaxblockError(
                f"The random term {term.name!r} has one level, and a variance needs two. Drop the term."
            )
    with jax.enable_x64():
        weights, weighted = model.row_weights, model.weights is not None
        least_squares = LeastSquares.build(model.fixed.effects, weights)
        free = model.free
        if least_squares.df <= 0 and free.any():
            raise JaxblockError(
                f"The fixed effects use up all {int(least_squares.count)} plots, which leaves no degrees of freedom to "
                "estimate a variance from. Drop a fixed term, or add plots."
            )
        result: Backend
        if reducible:
            levels = sum(effect.size for effect in covariance.effects)
            size = 8 * levels * (levels * (8 + 3 * len(covariance.terms)) + 3 * len(least_squares.pivots))
            remedy = "Drop levels, or leave out negative=True and algebra= so that it can be factorised in blocks."
            require_memory(size, f"Decomposing {levels:,} random levels", remedy)
            result = reduce(least_squares, covariance.terms, weighted, free, dense=algebra == "dense")
            if reused or algebra == "canonical":
                result = compression.compressed(result, split=algebra != "dense")
            if algebra == "canonical" and result.name != algebra:
                raise JaxblockError("These random terms share no small canonical blocks. Leave algebra= out.")
            if not result.identifiable:
                _refuse_confounded(model, least_squares, None)
                raise JaxblockError("The variances are too nearly confounded to be told apart. Drop a random term.")
        else:
            build = elimination.bordered if name == "bordered" else elimination.general
            result = build(least_squares, covariance, weight_offsets(least_squares, weighted)[0])
            _refuse_confounded(model, least_squares, result)
    return replace(model, prepared=result)


def for_reuse(model: MixedModel) -> MixedModel:
    """A model that was prepared for one response, with the shortcuts for many."""
    if not isinstance(model.prepared, Spectral) or getattr(model.prepared.blocks, "members", None) is not None:
        return model
    return replace(model, prepared=compression.compressed(model.prepared, split=True))


def _refuse_confounded(model: MixedModel, least_squares: LeastSquares, operator: Equations | None) -> None:
    covariance = model.covariance
    if operator is None or covariance.components_only:
        gram, sizes = identifiability.linear_gram(least_squares, covariance)
    else:
        gram, sizes = (np.asarray(each) for each in jax.jit(identifiability.structured_gram)(operator))
    free = np.flatnonzero(model.free)
    gram, names = gram[np.ix_(free, free)], [list(covariance.parameters)[index] for index in free]
    distinct = independent(gram, sizes[free])
    if distinct.all():
        return
    last = int(distinct.argmin())
    if gram[last, last] <= rank_tolerance(gram) ** 2 * sizes[free][last]:
        raise JaxblockError(
            f"{names[last]!r} cannot be estimated: the fixed effects absorb all of its variation, or no plot bears on "
            "it. Make the term either fixed or random, or drop it."
        )
    lengths = np.sqrt(gram.diagonal()[: last + 1])
    scaled = gram[: last + 1, : last + 1] / lengths / lengths[:, None]
    partners = [names[i] for i in np.flatnonzero(np.abs(np.linalg.solve(scaled[:-1, :-1], scaled[-1, :-1])) > 1e-5)]
    reason = "they describe the same variation among the error contrasts, as when two terms group the plots alike"
    if names[last].startswith("residual"):
        reason = "no degrees of freedom are left for the residual alone, as when a term has one plot in each level"
    raise JaxblockError(
        f"{names[last]!r} cannot be told apart from {listing(map(repr, partners))}: {reason}. Drop one of the terms, "
        "or give one variance a value with hold=."
    )
