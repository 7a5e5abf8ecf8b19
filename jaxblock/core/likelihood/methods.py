"""Which likelihood is meant: the restricted or the full one, and with how many points of quadrature."""

import numbers
from typing import Any

from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError, unknown_name

MOST_POINTS = 100  # of quadrature


class Usual(str):
    """The default of `method`: REML, but ML for a generalised model. It equals "reml", as it did in every release."""


USUAL = Usual("reml")


def method_for(model: MixedModel, method: str | None) -> str:
    """Either "reml" or "ml"."""
    if method is None or isinstance(method, Usual):
        return "reml" if model.family is None else "ml"
    if method not in ("reml", "ml"):
        raise unknown_name("method here called", method, ("reml", "ml"))
    if method == "reml" and not model.predictors.are_plain:
        raise JaxblockError('A curve, or a model with several predictors, is fitted by ML alone. Use ⟦method="ml"⟧.')
    return method


def check_quadrature(model: MixedModel, method: str, points: Any) -> None:
    if isinstance(points, bool) or not (isinstance(points, numbers.Integral) and 1 <= int(points) <= MOST_POINTS):
        raise JaxblockError(f"quadrature is {points!r}. Give a whole number of points from 1 to {MOST_POINTS}.")
    if points == 1:
        return
    if model.family is None:
        raise JaxblockError("A Gaussian likelihood is exact. Leave out ⟦quadrature=⟧, or give ⟦family=⟧.")
    terms = model.covariance.terms
    is_scalar = all(each.effect.width == 1 and each.effect.also is None for each in terms)
    if not (len(terms) == 1 and is_scalar and terms[0].between is None):
        raise JaxblockError(
            "Quadrature integrates one effect at a time, so it needs one random term with one effect for each of its "
            "unrelated levels, such as (1 | block). Leave out ⟦quadrature=⟧ for Laplace's approximation."
        )
    if method != "ml":
        raise JaxblockError('REML ties the levels together, so quadrature needs ⟦method="ml"⟧.')
