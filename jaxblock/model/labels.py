"""Finding the labelled model behind a design, which holds only numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxblock.model.relatives.labelled import Relatives

if TYPE_CHECKING:
    from jaxblock.model.specification import Specification


@dataclass(frozen=True, eq=False)
class Codes:
    """The arguments of `Design.from_codes`. Each code is its own label."""

    fixed: Mapping[str, Any]
    random: Mapping[str, Any]
    covariates: Mapping[str, Any]
    kinship: Mapping[str, Any]
    weights: Any  # zero for a plot that is absent
    hold: Mapping[str, Any] | None
    family: str | None = None
    link: str | None = None

    def __getitem__(self, index: int) -> "Specification":
        """Of one design of the batch."""
        import pandas as pd

        from jaxblock.model.specification import specify

        def own(array: Any, axes: int = 1) -> np.ndarray:
            return np.asarray(array)[index] if np.ndim(array) > axes else np.asarray(array)

        table = {name: own(each) for name, each in {**self.fixed, **self.random, **self.covariates}.items()}
        terms = [*(f"`{name}`" for name in self.fixed), *(f"I(`{name}`)" for name in self.covariates)]
        formula = " + ".join(["~ 1", *terms, *(f"(1 | `{name}`)" for name in self.random)])
        kinship = {
            name: replace(each, labels=pd.RangeIndex(len(each.labels)))
            if isinstance(each, Relatives)
            else pd.DataFrame(own(each, 2))
            for name, each in self.kinship.items()
        }
        options: dict[str, Any] = {"kinship": kinship, "hold": self.hold, "family": self.family, "link": self.link}
        return specify(
            formula, table, factors=self.fixed, weights=own(self.weights), codes=True, reused=True, **options
        )
