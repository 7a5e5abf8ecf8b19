"""One fit's share of the HTML report."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd


class FirstStage(NamedTuple):
    """One trial's part in the analysis of all. Its tables are by level, with `estimate` and `weight`."""

    term: str
    means: pd.DataFrame  # on the scale of the analysis
    without_doubted: pd.DataFrame | None  # the same without the outliers, if there are any
    shown: pd.Series  # the means as the trial's own table has them
    inverse: Any  # from the scale of the analysis to that of the page, if they differ
    has_true_zero: bool  # so that a percentage has a meaning


@dataclass
class Contents:
    mean: float = math.nan
    heritability: float = math.nan
    lsd: float = math.nan
    outliers: int | None = None
    doubts: list[str] = field(default_factory=list)
    first_stage: FirstStage | None = None
    model: dict[str, Any] = field(default_factory=dict)  # its formula and options
    details: str = ""
    parts: list[tuple[str, pd.DataFrame | str]] = field(default_factory=list)  # titled tables and pictures
