"""The families by name."""

import re
from typing import Any

from jaxblock.core.families.beta import Beta
from jaxblock.core.families.beta_binomial import BetaBinomial
from jaxblock.core.families.binomial import Binomial
from jaxblock.core.families.family import Family
from jaxblock.core.families.gamma import Gamma
from jaxblock.core.families.negative_binomial import NegativeBinomial
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.families.poisson import Poisson
from jaxblock.errors import JaxblockError, listing, unknown_name

FAMILIES: dict[str, type[Family]] = {
    each.name: each for each in (Binomial, Poisson, NegativeBinomial, Gamma, Beta, BetaBinomial, Ordinal)
}
_IN_R = {"nbinom2": "negative_binomial", "Gamma": "gamma", "betabinomial": "beta_binomial", "beta_family": "beta"}


def family_named(name: Any, link: Any) -> Family | None:
    """None for a Gaussian response. "ordinal(5)" has the scores 1 to 5, for a model that is given no response."""
    if name in (None, "gaussian"):
        if link not in (None, "identity"):
            raise JaxblockError(
                f"A Gaussian response has no link {link!r}. Give ⟦family=⟧, or transform the response, as in log(y)."
            )
        return None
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
