"""The planned trial at every size: from one table, from a table that grows, or from the user's function."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxblock.analysis.batch.wanted import RequestedTerms
from jaxblock.errors import JaxblockError, collecting, listing
from jaxblock.model.specification import Specification
from jaxblock.studies.power.assumptions import OF_PILOT, Assumptions, expected_of
from jaxblock.studies.power.growth import Growth
from jaxblock.studies.power.trial import SizedTrial

FIRST_SIZES = (4, 6, 8, 12, 2, 3, 24, 60)  # that a function is asked for, until it gives a book that can be analysed


@dataclass
class PlannedTrials:
    assumed: Assumptions
    book_of: Callable[[int], pd.DataFrame]
    tests_of: Callable[[Specification], RequestedTerms]
    growth: Growth | None = None
    first: int = 0  # a size that can be analysed
    _trials: dict[int, SizedTrial] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        assumed: Assumptions,
        table: Any,
        along: str | None,
        sizes: Sequence[int] | None,
        tests_of: Callable[[Specification], RequestedTerms],
    ) -> "PlannedTrials":
        """Whatever is wrong with the model, or with one of the `sizes`, is raised here."""
        if callable(table):
            if along is not None:
                raise JaxblockError("The function makes a field book of each size. Leave out ⟦along=⟧.")
            trials = cls(assumed, lambda size: assumed.book(table(size), None), tests_of)
            return trials._starting(sizes or FIRST_SIZES, all_must_serve=bool(sizes))
        if along is None:
            if sizes:
                raise JaxblockError("⟦sizes=⟧ counts the levels of a column. Name that in ⟦along=⟧.")
            book = assumed.book(table, None)
            return cls(assumed, lambda _: book, tests_of)._starting([len(book)], all_must_serve=True)
        if not isinstance(along, str):
            raise JaxblockError(f"⟦along=⟧ is {along!r}. Name one column.")
        book = assumed.book(table, along)
        with collecting():  # reading the book has given them
            growth = Growth.of(book, assumed.specified(book), along)
        # A book may show the pattern alone, with one block or one subject in each group.
        candidates = sizes or [growth.size * times for times in (1, 2, 4)]
        return cls(assumed, growth.of_size, tests_of, growth)._starting(candidates, all_must_serve=bool(sizes))

    def _starting(self, sizes: Sequence[int], all_must_serve: bool) -> "PlannedTrials":
        errors = []
        for size in sizes:
            try:
                self.at(size)
            except ValueError as error:  # also that of a user's function, at a size that it has no book for
                if all_must_serve:
                    raise
                errors.append(error)
                continue
            self.first = self.first or size
            if not all_must_serve:
                break
        if not self.first:
            raise errors[0]
        return self

    def at(self, size: int) -> SizedTrial:
        if size not in self._trials:
            with collecting() if self._trials else contextlib.nullcontext():  # each warning is given once
                book = self.book_of(size)
                with collecting():
                    specification = self.assumed.specified(book)
                wanted = self._trials[self.first].wanted if self.first else self.tests_of(specification)
                self._trials[size] = SizedTrial.of(book, specification, self.assumed.params(specification), wanted)
        return self._trials[size]

    def can_be_analysed(self, size: int) -> bool:
        """The first size has been, so what is wrong with another is that it is too small."""
        try:
            self.at(size)
        except ValueError:
            if size > self.first:
                raise
            return False
        return True

    @property
    def step(self) -> int:
        return 1 if self.growth is None else self.growth.step

    @property
    def are_nested(self) -> bool:
        """Whether a smaller trial is the first plots of a larger one, with the same fixed effects."""
        variables = self.at(self.first).specification.coding.values
        fixed = {name for each in variables for name in each.expression.columns}
        return self.growth is not None and not fixed & set(self.growth.renamed)

    def note_on_observed_power(self) -> tuple[str, ...]:
        trial = self.at(self.first)
        if self.assumed.pilot is None:
            return ()
        change = trial.expected - expected_of(trial.book, self.assumed.predictors, OF_PILOT)
        unchanged = [name for name in trial.hypotheses if trial.is_negligible(trial.effect([name], change))]
        note = (
            f'The effect of {listing(unchanged)} is the pilot\'s own estimate. Such "observed power" only restates the '
            "pilot's p-value, and is too high if the pilot was lucky. Give the least effect that would matter, in "
            "⟦coefficients=⟧."
        )
        return (note,) if unchanged else ()
