"""The error contrasts of one response, as the methods that equate sums of squares to their expectations read them."""

from typing import NamedTuple

from jaxblock.classical.quadratic_forms import require_components
from jaxblock.errors import JaxblockError
from jaxblock.likelihood.arrays import Array, namespace
from jaxblock.likelihood.effects import spans
from jaxblock.likelihood.interface import Algebra
from jaxblock.likelihood.model import MixedModel
from jaxblock.likelihood.reduced import Reduced, reduce
from jaxblock.model.memory import require_memory


class Squares(NamedTuple):
    """Of y / √scale, which keeps float32 in range."""

    contrasts: Array  # in the span of SZ: blocks eliminating treatments
    error: Array  # the intra-block sum of squares
    scale: Array  # NaN where the response or the design rules out any estimate


def require_free_components(model: MixedModel, method: str) -> None:
    require_components(model, f"The {method} method")
    if model.held is not None:
        raise JaxblockError(f'The {method} method cannot hold a variance. Leave out hold=, or use method="reml".')


def as_reduced(model: MixedModel, algebra: Algebra) -> Reduced:
    """A large trial comes with an algebra that never forms its error contrasts."""
    if isinstance(algebra, Reduced):
        return algebra
    terms = model.covariance.terms
    levels = sum(term.effect.size for term in terms)
    size = 8 * levels * (levels * (8 + 3 * len(terms)) + 3 * len(algebra.least_squares.pivots))
    require_memory(size, f"Decomposing {levels:,} random levels", 'Use method="reml", which need not.')
    return reduce(algebra.least_squares, terms, model.weights is not None, model.free, dense=False)


def squares_of(reduced: Reduced, y: Array) -> Squares:
    xp, response = namespace(reduced, y), reduced.response(y)
    contrasts = reduced.contrasts(xp.where(reduced.least_squares.weights > 0, y, 0)) / xp.sqrt(response.scale)
    return Squares(contrasts, response.data.error_squares, response.scale * xp.where(response.fault == 0, 1, xp.nan))


def term_loadings(reduced: Reduced) -> list[Array]:
    """How each term's effects enter the contrasts."""
    return [reduced.loadings[:, span] for span in spans([term.effect for term in reduced.terms])]


def term_covariances(reduced: Reduced) -> list[Array]:
    """Each term's Gₚ: the contrasts have covariance σ²I + Σ σₚ²Gₚ."""
    pairs = zip(reduced.terms, term_loadings(reduced), strict=True)
    return [each @ (each.T if term.kinship is None else term.kinship @ each.T) for term, each in pairs]


def require_error(reduced: Reduced, method: str) -> None:
    if reduced.density.restricted.error_df < 1:
        raise JaxblockError(
            f"The {method} method needs an intra-block error, and the fixed and random terms together leave it no "
            'degrees of freedom. Use method="reml".'
        )
