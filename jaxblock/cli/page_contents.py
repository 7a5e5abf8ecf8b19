"""One fit's share of the HTML report."""

import math
from dataclasses import dataclass, field

import pandas as pd


@dataclass
class Contents:
    mean: float = math.nan
    heritability: float = math.nan
    lsd: float = math.nan
    outliers: int | None = None
    doubts: list[str] = field(default_factory=list)
    means: pd.DataFrame | None = None  # by treatment: its mean, and that as a percentage
    details: str = ""
    parts: list[tuple[str, pd.DataFrame | str]] = field(default_factory=list)  # titled tables and pictures
