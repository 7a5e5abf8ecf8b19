"""A table read by roles: treatments, blocks or rows and columns, replicates, covariates and a response."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fixed.means import TAKEN
from jaxblock.core.linalg.effects import Effect
from jaxblock.errors import JaxblockError, listing
from jaxblock.layouts import Evaluation, efficiency, evaluate
from jaxblock.model.formulas.terms import Expression, Formula, RandomPart
from jaxblock.model.specification import Specification, specify
from jaxblock.tables.frames import as_codes, as_numbers, combine
from jaxblock.tables.inputs import as_frame

Blocks = str | Sequence[str]


@dataclass(frozen=True, eq=False)
class Trial:
    """Arrays hold only the plots that are `present`."""

    frame: pd.DataFrame
    response: str | None
    treatment: str
    block: tuple[str, ...]
    replicate: str | None
    covariates: tuple[str, ...]

    @functools.cached_property
    def present(self) -> np.ndarray:
        return self.frame.notna().all(axis=1).to_numpy()

    def _effect(self, *names: str | None) -> Effect:
        codes = [as_codes(self.frame[name], self.present)[0][self.present] for name in names if name is not None]
        combined, cells = combine([np.zeros(int(self.present.sum()), int), *codes])
        return Effect(combined, None, len(cells))

    @functools.cached_property
    def levels(self) -> pd.Index:
        return as_codes(self.frame[self.treatment], self.present)[1]

    @functools.cached_property
    def treatments(self) -> Effect:
        return self._effect(self.treatment)

    @functools.cached_property
    def replicates(self) -> Effect:
        """With one level if there are none."""
        return self._effect(self.replicate)

    @functools.cached_property
    def blocks(self) -> tuple[Effect, ...]:
        """Blocks, or rows and columns, within replicates."""
        return tuple(self._effect(self.replicate, name) for name in self.block)

    @property
    def block_kinds(self) -> tuple[str, ...]:
        return ("blocks",) if len(self.block) == 1 else ("rows", "columns")

    @functools.cached_property
    def slopes(self) -> list[Effect]:
        """The covariates as one effect, centred and scaled; or none."""
        if not self.covariates:
            return []
        values = np.stack([as_numbers(self.frame[name])[self.present] for name in self.covariates], 1)
        spread = np.ptp(values, axis=0)
        values = (values - values.mean(0)) / np.where(spread > 0, spread, np.inf)
        return [Effect(np.zeros(len(values), np.int32), values, 1)]

    @functools.cached_property
    def y(self) -> np.ndarray:
        return as_numbers(self.frame[self.response])[self.present]

    @functools.cached_property
    def evaluation(self) -> Evaluation:
        blocks = {kind: each.codes for kind, each in zip(self.block_kinds, self.blocks, strict=True)}
        treatments = pd.Categorical.from_codes(self.treatments.codes, self.levels)
        layout = pd.DataFrame({"treatment": treatments, "rep": self.replicates.codes, **blocks})
        return evaluate(layout, block=list(blocks))

    @functools.cached_property
    def canonical_contrasts(self) -> tuple[np.ndarray, pd.DataFrame]:
        """The v − 1 efficiency factors, rising, and a row of weights for each.

        The estimates of these contrasts are uncorrelated, and each would have variance σ² if blocks cost nothing.
        """
        roots = np.sqrt(sizes(self.treatments))
        information = efficiency.information_matrix(self.treatments.codes, [each.codes for each in self.blocks])
        # The general mean gets the eigenvalue 2, so that it cannot mix with a contrast that is lost to blocks.
        vectors = np.linalg.eigh(information / np.outer(roots, roots) + 2 * np.outer(roots, roots) / (roots @ roots))[1]
        index = pd.RangeIndex(1, len(roots), name="contrast")
        return self.evaluation.canonical_factors, pd.DataFrame(vectors[:, :-1].T * roots, index, self.levels)

    @property
    def fills_grids(self) -> bool:
        """Whether each replicate has one plot wherever one of its rows crosses one of its columns."""
        rows, columns = (sizes(each)[each.codes] for each in self.blocks)
        cells = len(combine([each.codes for each in self.blocks])[1])
        return cells == len(rows) and bool((rows * columns == sizes(self.replicates)[self.replicates.codes]).all())

    def as_planned(self) -> "Trial":
        """With the plots that have their labels but lack a measurement."""
        labels = self.frame.drop(columns=[name for name in (self.response, *self.covariates) if name is not None])
        return replace(self, frame=labels, response=None, covariates=())

    def specification(self) -> Specification:
        """Fixed treatments, replicates and covariates, and random blocks. No name is parsed, so any will do."""
        nest = () if self.replicate is None or self.replicates.levels == 1 else (self.replicate,)
        columns = {name: _expression(name, i, name in self.covariates) for i, name in enumerate(self.frame.columns)}
        fixed = [self.treatment, *nest, *self.covariates]
        groupings = [(*nest, name) for name in self.block]
        written = [*map(_quoted, fixed), *(f"(1 | {':'.join(map(_quoted, each))})" for each in groupings)]
        formula = Formula(
            f"{_quoted(self.response or '')} ~ {' + '.join(written)}",
            None if self.response is None else columns[self.response],
            ((), *((columns[name],) for name in fixed)),
            tuple(RandomPart(":".join(each), ((),), each, True) for each in groupings),
            tuple(columns),
        )
        return specify(formula, self.frame, factors=[self.treatment, *nest])


def sizes(effect: Effect) -> np.ndarray:
    return np.bincount(effect.codes)


def _expression(name: str, index: int, slope: bool) -> Expression:
    # I() says that a slope is meant, even where the values look like codes.
    alias = f"_c{index}_"
    return Expression(f"I({alias})" if slope else alias, name, ((alias, name),), None if slope else name, False)


def _quoted(name: str) -> str:
    return name if name.isidentifier() or not name else f"`{name}`"


def _names(role: str, given: Any, fewest: int, most: float) -> list[Any]:
    if pd.api.types.is_list_like(given, allow_sets=False):
        names = list(given)
    else:
        names = [] if given is None else [given]
    are_names = all(isinstance(name, str | int | np.integer) for name in names)
    if not (are_names and fewest <= len(names) <= most):
        wanted = "columns" if most > 2 else "one column" + ", or a pair for rows and columns" * (most == 2)
        shown = repr(given) if len(names) <= 4 else f"{len(names)} values"
        raise JaxblockError(f"{role} must name {wanted}, not {shown}.")
    return names


def read_trial(
    data: Any, treatment: Any, block: Any, replicate: Any = None, measured: tuple[Any, Any] | None = None
) -> Trial:
    """`measured` names the response and the covariates."""
    labels = [_names("treatment", treatment, 1, 1), _names("block", block, 1, 2), _names("replicate", replicate, 0, 1)]
    response = [] if measured is None else _names("response", measured[0], 1, 1)
    covariates = [] if measured is None else _names("covariates", measured[1], 0, np.inf)
    factors = [name for role in labels for name in role]
    numbers = [*response, *covariates]
    used = [*factors, *numbers]
    for name in used:
        if [str(each) for each in used].count(str(name)) > 1:
            raise JaxblockError(f"The column {name!r} is given two roles. Name each column once.")
    frame = as_frame(data, used, factors, numbers)
    for name in numbers:
        as_numbers(frame[name])
    renamed = {name: str(name) for name in used}
    # The treatments head a column in tables that have columns of their own, such as "t" and "estimate".
    while renamed[factors[0]] in {*TAKEN, *map(str, used[1:])}:
        renamed[factors[0]] += "_"
    trial = Trial(
        frame.rename(columns=renamed),
        str(response[0]) if response else None,
        renamed[factors[0]],
        tuple(map(str, labels[1])),
        str(labels[2][0]) if labels[2] else None,
        tuple(map(str, covariates)),
    )
    if len(trial.levels) < 2:
        raise JaxblockError(
            f"A comparison needs two treatments, and the rows that have all of {listing(map(repr, used))} hold "
            f"{len(trial.levels)}. Check the table and the roles."
        )
    if trial.replicate is not None and [each.levels for each in trial.blocks] == [trial.replicates.levels]:
        # Each replicate is one block. Fixed replicates would leave random blocks nothing to explain.
        return replace(trial, block=(trial.replicate,), replicate=None)
    return trial
