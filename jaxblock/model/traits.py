"""Several responses as one: a row for each record and trait, with every term crossed with the traits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.core.covariance.residuals import Residual
from jaxblock.core.covariance.unstructured import Unstructured
from jaxblock.core.covariance.user import Structure
from jaxblock.errors import JaxblockError, warn
from jaxblock.model.formulas.terms import Expression, Formula, RandomPart, Terms, plain_column

_AMONG_TRAITS = re.compile(r"us|diag|fa\(?([1-9]\d*)\)?")
_OUTCOMES = re.compile(r"(?i)succ|fail|dead|alive|surviv|sick|healthy|diseas|infect|germ|^(yes|no|pos|neg)$")


@dataclass(frozen=True)
class Traits:
    """The names of the traits, and of the columns that the long table adds."""

    names: tuple[str, ...]
    column: str
    record: str
    value: str

    @classmethod
    def of(cls, formula: Formula, taken: Sequence[str]) -> "Traits":
        def unused(name: str) -> str:
            return unused(f"{name}_") if name in taken else name

        names = tuple(each.name for each in formula.traits)
        return cls(names, unused("trait"), unused("record"), unused("response"))

    def long(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Each row once for each trait, indexed by both."""
        records, traits = np.divmod(np.arange(len(frame) * len(self.names)), len(self.names))
        labels = pd.Categorical.from_codes(traits, self.names)
        index = pd.MultiIndex.from_arrays(
            [frame.index.to_flat_index()[records], labels], names=[frame.index.name, self.column]
        )
        return frame.iloc[records].assign(**{self.column: labels, self.record: records}).set_axis(index)

    def crossed(self, formula: Formula) -> Formula:
        """A term that names the traits itself stays as it is."""
        written = (each for term in formula.fixed for each in term if each.column == self.column)
        trait = next(written, plain_column(self.column))

        def cross(terms: Terms) -> Terms:
            crossed = [term if self._is_in(term) else (trait, *term) for term in terms]
            return tuple(sorted({frozenset(term): term for term in crossed}.values(), key=len))

        random: list[RandomPart] = []
        for part in formula.random:
            if self.column in (*part.grouping, *part.at[:1]) or any(map(self._is_in, part.effects)):
                random.append(part)
            elif not part.is_spline:
                random.append(replace(part, effects=cross(part.effects), by_trait=True))
            elif not part.at:
                random += [replace(part, name=f"{part.name}[{name}]", at=(self.column, name)) for name in self.names]
            else:
                raise JaxblockError(f"{part.name} is a spline at one level, which cbind() cannot take. Drop the at().")
        response = replace(plain_column(self.value), name=f"cbind({', '.join(self.names)})")
        return replace(formula, response=response, fixed=cross(formula.fixed), random=tuple(random))

    def _is_in(self, term: tuple[Expression, ...]) -> bool:
        return any(self.column in each.columns for each in term)

    def residual(self, given: Any, among_traits: Any) -> str:
        """The residual of the long table. By default the traits of a record have any covariance."""
        if isinstance(given, str) and _AMONG_TRAITS.fullmatch(given.strip()) and among_traits is None:
            given, among_traits = None, given.strip()
        kind = _AMONG_TRAITS.fullmatch(str(among_traits or "us"))
        if kind is None or isinstance(given, Structure):
            raise JaxblockError(
                'The residual covariance of several traits is "us", "diag" or "fa(1)". Give one of those.'
            )
        own = f"fa({self.column}, {kind[1]})" if kind[1] else f"{kind[0]}({self.column})"
        if given is None:
            return f"id({self.record}):{own}"
        if re.search(rf"\(\s*{self.column}\b", given):
            return given
        if "nugget" in given:
            raise JaxblockError("A nugget would have one variance for traits in different units. Leave it out.")
        correlated = re.compile(r"\b(ar1|exp|gau|mat)\(")
        parts = [part.strip() for part in re.split(r"(?<=\))\s*\+", given)]
        return " + ".join(
            f"{part}:{own}" if correlated.search(part) else f"{part}:id({self.record}):{own}" for part in parts
        )


def never_together(residual: Residual, present: np.ndarray) -> dict[str, tuple[str, str]]:
    """The parameters of residual correlations between traits that no record has both of, with those traits."""
    found = {}
    for model in residual.models:
        factor, *others = model.structure.factors or [None]
        if others or model.sections is not None or model.blocks is None or not isinstance(factor, Unstructured):
            continue
        recorded = np.zeros((model.blocks.max() + 1, len(factor.labels)))
        recorded[model.blocks[present], model.positions[0][present]] = 1
        for row, column in zip(*np.nonzero(np.tril(recorded.T @ recorded == 0)), strict=True):
            found[factor.name("residual", f"dir[{row},{column}]")] = factor.labels[column], factor.labels[row]
    return found


def warn_of_binomial_counts(responses: Sequence[Expression], values: np.ndarray) -> None:
    """In R's glmer, cbind(successes, failures) is one binomial response."""
    counts = values[~np.isnan(values).any(1)]
    if len(responses) != 2 or not len(counts) or (counts < 0).any() or (counts % 1).any():
        return
    first, second = responses
    is_remainder = any(
        "-" in each.code and set(other.columns) < set(each.columns) for each, other in (responses, responses[::-1])
    )
    has_constant_total = np.ptp(counts.sum(1)) == 0
    are_named_outcomes = all(_OUTCOMES.search(each.name) for each in responses)
    if is_remainder or has_constant_total or are_named_outcomes:
        message = (
            f"cbind({first.name}, {second.name}) is fitted as two Gaussian traits. It looks like the successes and "
            'failures of a binomial response, which is another model. For that pass ⟦family="binomial"⟧.'
        )
        warn(message)
