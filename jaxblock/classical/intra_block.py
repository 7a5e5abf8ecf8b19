"""The intra-block analysis of variance, with treatments fitted after blocks and with blocks after treatments."""

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.classical.estimates import regression
from jaxblock.classical.trial import Trial
from jaxblock.core.linalg.effects import Effect


def analyses_of_variance(trial: Trial) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Replicates and covariates come first in both. A line has an F test if it eliminates every other term."""
    terms = {"treatments": [trial.treatments], "replicates": [trial.replicates], "covariates": trial.slopes}
    terms |= {kind: [each] for kind, each in zip(trial.block_kinds, trial.blocks, strict=True)}
    first = ["replicates"] * (trial.replicates.levels > 1) + ["covariates"] * bool(trial.slopes)
    mean = Effect(np.zeros(len(trial.y), np.int32), None, 1)
    blocks = list(trial.block_kinds)
    fits: dict[frozenset[str], tuple[float, np.ndarray]] = {}

    def left(names: list[str]) -> tuple[float, np.ndarray]:
        if frozenset(names) not in fits:
            fitted = regression([mean, *(effect for name in names for effect in terms[name])])
            fits[frozenset(names)] = float(fitted.df), fitted.residuals(trial.y)
        return fits[frozenset(names)]

    def line(term: str, before: list[str]) -> tuple[float, float, bool]:
        df, residuals = left(before)
        fewer, smaller = left([*before, term])
        last = len(before) == len(first) + len(blocks)
        return df - fewer, ((residuals - smaller) ** 2).sum() * (df > fewer), last

    def table(order: list[str], also: list[str]) -> pd.DataFrame:
        lines = {name: line(name, first[:index]) for index, name in enumerate(first)}
        for index, name in enumerate(order):
            lines[_title(name, order[:index], order[index + 1 :])] = line(name, [*first, *order[:index]])
        for name, (df, residuals) in (("error", left([*first, *order])), ("total", left([]))):
            lines[name] = df, (residuals**2).sum(), False
        for name in also:
            others = [each for each in order if each != name]
            lines[_title(name, others, [])] = line(name, [each for each in (*first, *order) if each != name])
        return _with_tests(lines)

    return (
        table([*blocks, "treatments"], ["covariates"] * bool(trial.slopes)),
        table(["treatments", *blocks], blocks[:-1]),
    )


def _title(name: str, before: list[str], after: list[str]) -> str:
    return f"{name} eliminating {' and '.join(before)}" if before else f"{name} ignoring {' and '.join(after)}"


def _with_tests(lines: dict[str, tuple[float, float, bool]]) -> pd.DataFrame:
    table = pd.DataFrame(list(lines.values()), pd.Index(lines, name="source"), ["df", "sum_of_squares", "tested"])
    table["df"] = table["df"].astype(int)
    table["mean_square"] = table["sum_of_squares"] / table["df"].where((table["df"] > 0) & (table.index != "total"))
    table["F"] = table["mean_square"].where(table.pop("tested")) / table.at["error", "mean_square"]
    return table.assign(p_value=special.fdtrc(table["df"], table.at["error", "df"], table["F"]))
