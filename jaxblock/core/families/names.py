"""The families by name."""

import re
from typing import Any

from jaxblock.core.families.beta import Beta
from jaxblock.core.families.beta_binomial import BetaBinomial
from jaxblock.core.families.binomial import Binomial
from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.gamma import Gamma
from jaxblock.core.families.nbinom1 import LinearNegativeBinomial
from jaxblock.core.families.negative_binomial import NegativeBinomial
from jaxblock.core.families.normal import Normal
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.families.poisson import Poisson
from jaxblock.core.families.tweedie import Tweedie
from jaxblock.core.families.user import Family, UserFamily
from jaxblock.errors import JaxblockError, listing, unknown_name

FAMILIES: dict[str, type[BaseFamily]] = {
    each.name: each
    for each in (
        Binomial,
        Poisson,
        NegativeBinomial,
        LinearNegativeBinomial,
        Gamma,
        Tweedie,
        Beta,
        BetaBinomial,
        Ordinal,
    )
}
_IN_R = {"nbinom2": "negative_binomial", "Gamma": "gamma", "betabinomial": "beta_binomial", "beta_family": "beta"}


def family_named(name: Any, link: Any) -> BaseFamily | None:
    """None for a linear Gaussian model. "ordinal(5)" has the scores 1 to 5, for a model that is given no response."""
    if isinstance(name, Family):
        if link is not None:
            raise JaxblockError("A Family has its own link. Leave out ⟦link=⟧.")
        return UserFamily.of(name)
    if name in (None, "gaussian"):
        if link not in (None, *Normal.links):
            raise JaxblockError(
                f"A Gaussian response has no link {link!r}. Give ⟦family=⟧, or transform the response, as in log(y)."
            )
        return None if link in (None, "identity") else Normal(link)
    counted = re.fullmatch(r"ordinal\((\d{1,3})\)", str(name))
    plain = "ordinal" if counted else str(name)
    kind = FAMILIES.get(_IN_R.get(plain, plain))
    if kind is None:
        raise unknown_name("family", name, ("gaussian", *FAMILIES))
    if link not in (None, *kind.links):
        raise JaxblockError(f"The {kind.name} family has no link {link!r}. Choose from: {listing(kind.links)}.")
    link = link or kind.links[0]
    if counted is None:
        return kind(link)
    scores = range(1, int(counted[1]) + 1)
    return Ordinal(link, tuple(scores))
