"""The tables that a user asks of a batch."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxblock.analysis.fixed.contrasts import contrast_rows
from jaxblock.analysis.fixed.hypotheses import hypotheses
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.model.specification import Specification

COEFFICIENTS = "<coefficients>"


@dataclass(frozen=True)
class RequestedTerms:
    means: list[str]
    anova: bool | list[str]
    blups: list[str]
    ddf: str
    contrasts: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)  # by name, a factor and its weights
    coefficients: bool = False  # their tests. They are then one more set of means, under the key `COEFFICIENTS`

    @classmethod
    def of(cls, means: Any, anova: Any, blups: Any, ddf: str, coefficients: bool = False) -> "RequestedTerms":
        def terms(name: str, given: Any) -> list[str]:
            listed = [given] if isinstance(given, str) else given or []
            if not isinstance(listed, Sequence) or not all(isinstance(each, str) for each in listed):
                raise JaxblockError(f'{name} is {given!r}. Name a term or a list of them, as in ⟦{name}="gen"⟧.')
            return list(listed)

        return cls(
            terms("means", means),
            anova is True or terms("anova", anova),
            terms("blups", blups),
            ddf,
            coefficients=coefficients,
        )

    def tests(self, specification: Specification, least_squares: Any, strict: bool = False) -> dict[Any, np.ndarray]:
        """Unless it is `strict`, a term or a contrast that the design lacks is left out."""
        found = self._of_terms(specification, least_squares, strict)
        for name, (factor, weights) in self.contrasts.items():
            with contextlib.suppress(*() if strict else (JaxblockError,)):
                found[name] = contrast_rows(specification, least_squares, factor, weights)
        return found

    def _of_terms(self, specification: Specification, least_squares: Any, strict: bool) -> dict[Any, np.ndarray]:
        found = hypotheses(specification, least_squares, "marginal") if self.anova else {}
        if isinstance(self.anova, bool):
            return found
        names = {key: key[-1] if specification.traits else key for key in found}
        for name in self.anova:
            if strict and name not in names.values():
                raise unknown_name("fixed term", name, dict.fromkeys(names.values()))
        return {key: rows for key, rows in found.items() if names[key] in self.anova}
