"""What `power` returns, and its answer in words."""

import textwrap
from dataclasses import dataclass

import pandas as pd

from jaxblock.analysis import summary
from jaxblock.errors import listing

MANY_FAILURES = 0.05  # of the simulated trials
NAMES_OF_TESTS = {
    "kenward-roger": "Kenward-Roger F test",
    "pbkrtest": "Kenward-Roger F test",
    "satterthwaite": "Satterthwaite F test",
    "asymptotic": "Wald test",
    "lrt": "likelihood-ratio test",
    "bootstrap": "bootstrap likelihood-ratio test",
}


@dataclass(frozen=True, repr=False, eq=False)
class Power:
    """The result of `jb.power`. Print it for the answer in words, and the table."""

    # A row for each size and test: size, plots, test, power, mc_error, false_positive, and the number that failed.
    # In a search for the smallest effect it has `multiple` too.
    table: pd.DataFrame
    size: int | None  # the smallest at which every test reaches the target
    multiple: float | None  # or the smallest multiple of the effect
    interval: tuple[float, float] | None  # in which another seed's answer is likely to lie
    approached: float | None  # the power that a target out of reach leaves
    target: float | None
    alpha: float
    replicates: int
    along: str | None
    notes: tuple[str, ...]
    _kind: str  # of the test
    _needed: int | None  # about this size, if it was too large to simulate
    _has_sizes: bool

    @property
    def sentence(self) -> str:
        """The answer, for a protocol or a grant."""
        rows = self._answering_rows()
        first = rows.iloc[0]
        trial = f"{first['plots']:,} observations"
        if self._has_sizes:
            trial = f"{self._counted(first['size'])} ({trial})"
        if "multiple" in rows:
            trial += f" and {first['multiple']:g} times the given effect"
        powers = [f"{row.power:.1%} for {row.test} (Monte Carlo error {row.mc_error:.1%})" for row in rows.itertuples()]
        statement = (
            f"With {trial}, the {NAMES_OF_TESTS[self._kind]} at the {100 * self.alpha:g}% level has a power of "
            f"{listing(powers, 20)}, by {self.replicates:,} simulated trials."
        )
        return f"{statement} {self._verdict()}".strip()

    @property
    def _axis(self) -> tuple[str, float | None]:
        """The column that was varied, and its value in the answer."""
        return ("multiple", self.multiple) if "multiple" in self.table else ("size", self.size)

    @property
    def _axis_name(self) -> str:
        if "multiple" in self.table:
            return "multiple of the effect"
        return f"levels of {self.along}" if self.along else "size" if self._has_sizes else "observations"

    def _counted(self, size: int) -> str:
        if self.along is None:
            return f"a size of {size:,}"
        return f"{size:,} {self.along}{'s' * (size != 1 and not self.along.endswith('s'))}"

    def _answering_rows(self) -> pd.DataFrame:
        """Those of the answer, or else of the largest trial."""
        column, answer = self._axis
        return self.table[self.table[column] == (self.table[column].max() if answer is None else answer)]

    def _verdict(self) -> str:
        if self.target is None:
            return ""
        target = f"{100 * self.target:g}%"
        what = "effect" if "multiple" in self.table else "size"
        if self._needed is not None:
            return f"A power of {target} needs at least about {self._counted(self._needed)}, too many to simulate."
        if self.approached is not None:
            return f"No {what} reaches {target}: the power approaches {self.approached:.0%}."
        if self.interval is None:
            reached = self.size is not None
            return f"It is the smallest of these sizes that reaches {target}." if reached else f"None reaches {target}."
        lower, upper = self.interval
        doubt = f"; with other random numbers the answer may lie from {lower:g} to {upper:g}" * (lower < upper)
        return f"That is the smallest {what} that reaches {target}{doubt}."

    def _cautions(self) -> list[str]:
        cautions = list(self.notes)
        error = (self.alpha * (1 - self.alpha) / self.replicates) ** 0.5
        for row in self._answering_rows().itertuples():
            if row.false_positive > max(self.alpha + 4 * error, 1.2 * self.alpha):
                cautions.append(
                    f"Without any effect the test of {row.test} rejects {row.false_positive:.1%} of the time, so its "
                    'power is too flattering. With ⟦statistic="bootstrap"⟧ it keeps its size.'
                )
            if row.failed > MANY_FAILURES * self.replicates:
                share = row.failed / self.replicates
                cautions.append(f"In {share:.0%} of the trials {row.test} had no test. Its power is over the others.")
        return cautions

    def _sections(self) -> list[summary.Section]:
        table = self.table.round(3).set_index(self._axis[0])
        return [textwrap.fill(self.sentence, 100), ("Simulated power", table), *self._cautions()]

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())
