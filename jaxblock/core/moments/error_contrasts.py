"""The error contrasts of a design, as the methods that equate sums of squares to their expectations read them."""

from dataclasses import replace
from typing import NamedTuple

from jaxblock.core.linalg.arrays import Array, namespace, positive_or_one, pytree
from jaxblock.core.linalg.effects import Effect, spans
from jaxblock.core.systems.choice import spectral_form
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.core.systems.spectral.decomposition import Spectral
from jaxblock.errors import JaxblockError


def require_components(model: MixedModel, method: str) -> None:
    if not model.covariance.components_only or any(effect.width > 1 for effect in model.covariance.effects):
        raise JaxblockError(
            f"{method} needs one variance for each random term and one for the residual, and this model has a "
            "covariance structure or a spline. Use REML, or drop the structure."
        )


def require_free_components(model: MixedModel, method: str) -> None:
    require_components(model, f"The {method} method")
    if model.held is not None:
        raise JaxblockError(f'The {method} method cannot hold a variance. Leave out ⟦hold=⟧, or use ⟦method="reml"⟧.')


def level_sizes(effect: Effect, weights: Array) -> Array:
    """The diagonal of Z'WZ."""
    return (effect if effect.values is None else replace(effect, values=effect.values**2)).totals(weights)


class Squares(NamedTuple):
    """Of y / √scale, which keeps float32 in range."""

    contrasts: Array  # in the span of SZ: blocks eliminating treatments
    error: Array  # the pure-error, or intra-block, sum of squares
    scale: Array
    usable: Array  # false if the response is fitted exactly, or the design cannot tell the variances apart


@pytree
class Contrasts:
    """The orthonormal error contrasts of a design, and how each random term enters them."""

    reduced: Spectral

    @classmethod
    def of(cls, model: MixedModel, system: System) -> "Contrasts":
        return cls(spectral_form(model, system))

    @property
    def used(self) -> Array:
        """1 for a contrast, and 0 for a row of padding."""
        loadings = self.reduced.loadings
        return ((self.reduced.to_contrasts * loadings).sum(1) > 0.5).astype(loadings.dtype)

    @property
    def error_df(self) -> Array:
        return self.reduced.density.restricted.error_df

    @property
    def loadings(self) -> list[Array]:
        """Of each term: (contrasts, levels)."""
        return [self.reduced.loadings[:, span] for span in spans([term.effect for term in self.reduced.terms])]

    @property
    def level_sizes(self) -> list[Array]:
        return [level_sizes(term.effect, self.reduced.least_squares.weights) for term in self.reduced.terms]

    @property
    def unit_loadings(self) -> list[Array]:
        """On a scale at which one tolerance decides every rank."""
        xp = namespace(self)
        largest = [sizes.max() for sizes in self.level_sizes]
        return [part / xp.sqrt(positive_or_one(top)) for part, top in zip(self.loadings, largest, strict=True)]

    @property
    def covariances(self) -> list[Array]:
        """Each term's Gₚ: the contrasts have covariance σ²I + Σ σₚ²Gₚ."""
        pairs = zip(self.loadings, self.reduced.terms, strict=True)
        return [part @ (part.T if term.kinship is None else term.kinship @ part.T) for part, term in pairs]

    def components(self) -> Array:
        """The same stacked, with the residual's last."""
        xp = namespace(self)
        return xp.stack([*self.covariances, xp.diag(self.used)])

    def squares(self, y: Array) -> Squares:
        xp = namespace(self, y)
        reduced = self.reduced
        response = reduced.response(y)
        contrasts = reduced.contrasts(xp.where(reduced.least_squares.weights > 0, y, 0)) / xp.sqrt(response.scale)
        return Squares(contrasts, response.data.error_squares, response.scale, response.fault == 0)


def with_intra_block_error(model: MixedModel, method: str) -> Contrasts:
    """The contrasts of a design on the host, for a method that starts from the intra-block mean square."""
    require_free_components(model, method)
    contrasts = Contrasts.of(model, model.system())
    if contrasts.error_df < 1:
        raise JaxblockError(
            f"The {method} method needs an intra-block error, and the fixed and random terms together leave it no "
            'degrees of freedom. Use ⟦method="reml"⟧.'
        )
    return contrasts
