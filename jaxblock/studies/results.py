"""`Study`: the tidy summary of a simulation study, and the replicates that it kept."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.argument_types import FilePath
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.studies.estimators import OUTCOMES
from jaxblock.studies.moments import Tally
from jaxblock.studies.storage import Folder

ROOTS = {"squared_error": "rmse", "variance_squared_error": "variance_rmse"}
TERMS = ("block", "row", "col", "residual")
TEST_FIELDS = ("F", "df", "p_value")
HEADLINE = ("f_size", "f_power", "t_power", "coverage", "rmse", "efficiency", "best_picked", "failed")


def _figures(tally: Tally) -> Iterator[tuple[str, str, str, np.ndarray, np.ndarray, np.ndarray]]:
    """Estimator, statistic and target; then for each set of effects the estimate, its error and its denominator."""
    count, total, squares = tally.moments
    means = total / np.where(count > 0, count, np.nan)
    spreads = squares / np.where(count > 1, count * (count - 1), np.nan)  # the variance of each mean
    position = {column: index for index, column in enumerate(tally.columns)}
    for index, (estimator, quantity, target) in enumerate(tally.columns):
        mean, spread = means[index], spreads[index]
        # Roots and ratios have errors by the delta method.
        if quantity in ROOTS:
            quantity = ROOTS[quantity]
            spread = spread / (4 * np.where(mean > 0, mean, np.inf))
            mean = np.sqrt(mean)
        elif quantity == "paired_own":
            other, gap = (position[estimator, name, target] for name in ("paired_baseline", "paired_gap"))
            ratio = means[other] / mean
            twice_covariance = spread + spreads[other] - spreads[gap]
            spread = np.maximum(spreads[other] + ratio**2 * spread - ratio * twice_covariance, 0) / mean**2
            quantity, mean = "efficiency", ratio
        elif quantity in ("paired_baseline", "paired_gap"):
            continue
        yield estimator, quantity, target, mean, np.sqrt(spread), count[index].astype(np.int64)


class Study:
    """What `jb.study` returns. Print it for the main figures; `summary` holds them all."""

    def __init__(self, definition: dict[str, Any], tallies: Sequence[Tally]) -> None:
        self._definition = definition
        self._tallies = tuple(tallies)

    @classmethod
    def load(cls, folder: FilePath) -> "Study":
        """A study that was saved or checkpointed there, finished or not.

        Parameters
        ----------
        folder
            Made by `save`, or by `jb.study(folder=...)`, in this release or an earlier one.

        Returns
        -------
        Study
            The study. Its `finished` says whether all replicates are in.

        Raises
        ------
        JaxblockError
            If the folder holds no study, a damaged one, or one of a later format.

        Examples
        --------
        >>> import jaxblock as jb
        >>> book = jb.layouts.complete_blocks(treatments=4, replicates=3, seed=1)
        >>> result = jb.study(book, {"block": 1, "residual": 1}, effects=3, estimators="known", replicates=200)
        >>> result.save("power")
        >>> jb.Study.load("power").finished
        True
        """
        found = Folder(folder).read()
        if found is None:
            raise JaxblockError(f"There is no study in {folder}. Give the folder that was passed to study or to save.")
        return cls(*found)

    def save(self, folder: FilePath) -> None:
        """Writes the format of a checkpoint. Another study in that folder is never overwritten.

        Parameters
        ----------
        folder
            It is made if it is missing.

        Raises
        ------
        JaxblockError
            If the folder holds another study.

        Examples
        --------
        >>> import jaxblock as jb
        >>> book = jb.layouts.complete_blocks(treatments=4, replicates=3, seed=1)
        >>> result = jb.study(book, {"block": 1, "residual": 1}, effects=3, estimators="known", replicates=200)
        >>> result.save("power")
        """
        there = Folder(folder).read_same(self._definition)
        if there is None or any(old.done < new.done for old, new in zip(there[1], self._tallies, strict=True)):
            Folder(folder).write(self._definition, self._tallies)

    @property
    def finished(self) -> bool:
        """False for a checkpoint that was loaded before every replicate was in."""
        return all(tally.done == self._definition["replicates"] for tally in self._tallies)

    @functools.cached_property
    def _factors(self) -> list[str]:
        used = dict.fromkeys(term for cell in self._definition["cells"] for term in cell["variances"])
        terms = used if "models" in self._definition else [term for term in TERMS if term in used]
        return ["layout", *map(self._column, terms), "missing", "effect", "estimator"]

    def _column(self, term: str) -> str:
        return f"{term}_value" if term in self._definition.get("not_variances", ()) else f"{term}_variance"

    def _cells(self) -> Iterator[tuple[dict[str, Any], dict[str, Any], Tally]]:
        """Each cell that has begun: its labels, its layout and its tally."""
        layouts = {layout["name"]: layout for layout in self._definition["layouts"]}
        for cell, tally in zip(self._definition["cells"], self._tallies, strict=True):
            if tally.done:
                variances = {self._column(term): value for term, value in cell["variances"].items()}
                yield (
                    {"layout": cell["layout"], **variances, "missing": cell["missing"]},
                    layouts[cell["layout"]],
                    tally,
                )

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        rows = []
        for labels, _, tally in self._cells():
            figures = list(_figures(tally))
            for index, effect in enumerate(self._definition["effects"]["labels"]):
                rows += [
                    {**labels, "effect": effect, "estimator": estimator, "statistic": statistic, "target": target}
                    | {"estimate": estimate[index], "mc_error": error[index], "n": count[index]}
                    for estimator, statistic, target, estimate, error, count in figures
                ]
        return pd.DataFrame(rows, columns=[*self._factors, "statistic", "target", "estimate", "mc_error", "n"])

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each scenario, estimator, statistic and target: `estimate`, `mc_error` and the denominator `n`."""
        return self._summary.copy()

    def table(self, statistic: str, target: str | None = None) -> pd.DataFrame:
        """The rows of `summary` for one statistic and one target, by default its first.

        Parameters
        ----------
        statistic
            Such as "f_power" or "coverage".
        target
            Such as "pairs", a contrast or a term.

        Returns
        -------
        pandas.DataFrame
            A row for each scenario and estimator, with `estimate` and `mc_error`.

        Raises
        ------
        JaxblockError
            If the study has no such statistic or target.

        Examples
        --------
        >>> import jaxblock as jb
        >>> book = jb.layouts.complete_blocks(treatments=4, replicates=3, seed=1)
        >>> result = jb.study(book, {"block": 1, "residual": 1}, effects=3, estimators="known", replicates=200)
        >>> bool(result.table("f_power")["estimate"][0] > 0.9)
        True
        """
        rows = self._summary
        for column, wanted in (("statistic", statistic), ("target", target)):
            wanted = rows[column].iloc[0] if wanted is None and len(rows) else wanted
            if wanted not in set(rows[column]):
                raise unknown_name(column, wanted, rows[column].unique())
            rows = rows[rows[column] == wanted]
        return rows.reset_index(drop=True)

    @property
    def fits(self) -> pd.DataFrame:
        """With `keep=True`, a row for each scenario, estimator and replicate."""
        if not self._definition["keep"]:
            raise JaxblockError("This study kept only its summary. Run it with ⟦keep=True⟧ to have every replicate.")
        frames, estimators = [], self._definition["estimators"]
        for labels, layout, tally in self._cells():
            kept = np.concatenate(tally.kept).transpose(2, 1, 0, 3)
            names = [
                *self._definition["statistics"]["names"],
                *layout.get("parameters", [*layout["terms"], "residual"]),
                *TEST_FIELDS,
            ]
            names += [f"effect[{name}]" for name in layout["treatments"]]
            rows = kept.reshape(-1, kept.shape[-1])
            index = [self._definition["effects"]["labels"], estimators, range(tally.done)]
            keys = pd.MultiIndex.from_product(index, names=["effect", "estimator", "replicate"]).to_frame(index=False)
            keys = keys.assign(**labels, outcome=pd.Categorical.from_codes(rows[:, 0].astype(int), OUTCOMES))
            frames.append(pd.concat([keys, pd.DataFrame(rows[:, 1:], columns=names)], axis=1))
        table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
        first = [*self._factors, "replicate", "outcome"]
        return table.reindex(columns=[*first, *(name for name in table if name not in first)])

    def __repr__(self) -> str:
        rows = self._summary
        replicates = self._definition["replicates"]
        cells = len(self._tallies)
        scenarios = cells * len(self._definition["effects"]["labels"])
        head = f"Study of {scenarios:,} scenario{'s' * (scenarios > 1)}, {replicates:,} replicates each"
        if not self.finished:
            head += f": UNFINISHED, {sum(tally.done for tally in self._tallies) / (cells * replicates):.1%} done"
        shown = (*HEADLINE, "gain") if "fraction" in self._definition else HEADLINE
        rows = rows[rows["statistic"].isin(shown) & rows["target"].isin(("", "pairs"))]
        if rows.empty:
            return head
        table = rows.loc[rows["statistic"] == HEADLINE[0], self._factors].reset_index(drop=True)
        table = table.loc[:, (table.nunique(dropna=False) > 1) | (table.columns == "estimator")]
        for name in shown:
            table[name] = [f"{each:.4g}" for each in rows.loc[rows["statistic"] == name, "estimate"]]
        rates = rows[~rows["statistic"].isin(("rmse", "efficiency", "gain"))]
        foot = f"Rates have Monte Carlo errors up to {rates['mc_error'].max():.2g}. All figures are in .summary."
        if (most := self._summary.query("statistic == 'with_separation'")["estimate"].max()) > 0:
            foot += (
                f"\nIn up to {most:.1%} of replicates an effect is infinite. Tests then leave its plots out, or fail "
                'if no comparison is left. See .table("with_separation").'
            )
        return "\n".join([head, table.to_string(index=False, max_rows=60, na_rep=""), foot])
