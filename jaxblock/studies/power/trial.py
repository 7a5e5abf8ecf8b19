"""The planned trial at one size: its design, its hypotheses, and the effects that those test."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.batch.wanted import RequestedTerms
from jaxblock.analysis.fixed.contrasts import by_level
from jaxblock.analysis.fixed.deviance import constrained_design
from jaxblock.analysis.fixed.hypotheses import hypotheses
from jaxblock.core.linalg.effects import times
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.model import planning
from jaxblock.model.design import Design
from jaxblock.model.specification import Specification
from jaxblock.studies.power.assumptions import expected_of


@dataclass(frozen=True, eq=False)
class SizedTrial:
    book: pd.DataFrame
    specification: Specification
    params: np.ndarray
    wanted: RequestedTerms
    design: Design
    hypotheses: dict[str, np.ndarray]  # in the order in which they were asked for

    @classmethod
    def of(
        cls, book: pd.DataFrame, specification: Specification, params: np.ndarray, wanted: RequestedTerms
    ) -> "SizedTrial":
        design = Design._of(
            planning.prepared(specification.model), specification.coding.column_names(), [specification]
        )
        found = wanted.tests(specification, specification.model.least_squares(), strict=True)
        for name in (name for name, rows in found.items() if not len(rows)):
            raise JaxblockError(f"{name} is aliased with other terms, so it has no test. Leave it out of ⟦test=⟧.")
        assert not isinstance(wanted.anova, bool)
        in_order = {name: found[name] for name in (*wanted.anova, *wanted.contrasts)}
        return cls(book, specification, params, wanted, design, in_order)

    @functools.cached_property
    def constrained_designs(self) -> dict[str | None, Design]:
        """Under each hypothesis; and under none, in a form that shares their program."""
        model = self.specification.model
        unconstrained = next(iter(self.hypotheses.values()))[:0]
        return {
            name: constrained_design(model, rows) for name, rows in ({None: unconstrained} | self.hypotheses).items()
        }

    @property
    def expected(self) -> np.ndarray:
        return expected_of(self.book, self.specification.model.predictors)

    def effect(self, tests: Sequence[str], expected: np.ndarray | None = None) -> np.ndarray:
        """The part of each plot's expected response that is removed to make these hypotheses true, by least squares."""
        least_squares = self.specification.model.least_squares()
        rows = np.concatenate([self.hypotheses[name] for name in tests])
        values = rows @ least_squares.coefficients(self.expected if expected is None else expected)
        directions = least_squares.solve(rows.T)
        return times(least_squares.effects, directions @ np.linalg.lstsq(rows @ directions, values, 1e-10)[0])

    def is_negligible(self, effect: np.ndarray) -> bool:
        return bool(np.abs(effect).max() <= 1e-9 * np.abs(self.expected).max())

    def with_multiple(self, multiple: float) -> np.ndarray:
        """The expected responses, with so many times the effects that are tested."""
        return self.expected + (multiple - 1) * self.effect(list(self.hypotheses)) if multiple != 1 else self.expected


def requested_tests(specification: Specification, test: Any, ddf: str) -> RequestedTerms:
    terms = list(hypotheses(specification, specification.model.least_squares(), "marginal"))
    if isinstance(test, Mapping):
        for name, given in test.items():
            if not (isinstance(name, str) and isinstance(given, tuple | list) and len(given) == 2):
                raise JaxblockError('Give a contrast as {"name": (factor, weights)}, in ⟦test=⟧.')
        contrasts = {
            name: (factor, by_level(specification, factor, weights)) for name, (factor, weights) in test.items()
        }
        found = RequestedTerms([], [], [], ddf, contrasts)
    else:
        names = terms if test is None else list(test) if isinstance(test, list | tuple) else [test]
        found = RequestedTerms([], list(dict.fromkeys(_term_called(name, terms) for name in names)), [], ddf)
    if not (found.anova or found.contrasts):
        raise JaxblockError("There is nothing to test. Give the formula a fixed term, and name it in ⟦test=⟧.")
    return found


def _term_called(name: Any, terms: list[str]) -> str:
    """An interaction is the same in any order."""
    parts = sorted(each.strip() for each in str(name).split(":"))
    for term in terms:
        if term == name or sorted(term.split(":")) == parts:
            return term
    raise unknown_name("fixed term", name, terms)
