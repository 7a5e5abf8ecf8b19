"""What a report is asked for. The names are those of the command's flags."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxblock.errors import JaxblockError, for_library, marked


@dataclass(frozen=True)
class ReportOptions:
    # Tables, by the terms that they are of.
    anova: bool = False
    outliers: bool = False
    simple_effects: Sequence[str] | None = None
    means: Sequence[str] | None = None
    select: Sequence[str] | None = None
    pairs: Sequence[str] | None = None
    sed: Sequence[str] | None = None
    trends: Sequence[str] | None = None
    slopes: Sequence[str] | None = None
    blups: Sequence[str] | None = None
    genetic_parameters: Sequence[str] | None = None
    heritability: Sequence[str] | None = None
    predict: Any = None  # a table of new rows

    # Their options.
    test: str | None = None
    within: Sequence[str] | None = None
    replicates: int | None = None
    seed: int | None = None
    by: Sequence[str] | None = None
    at: Mapping[str, Any] | None = None
    ddf: str | None = None
    level: float | None = None
    scale: str | None = None
    letters: bool = False
    mean_weights: bool = False
    controls: Sequence[Any] | None = None
    adjust: str | None = None
    side: str | None = None
    of: str | None = None
    checks: Sequence[Any] | None = None
    fraction: float | None = None
    lower_is_better: bool = False
    heritability_kind: str | None = None
    interval: str | None = None
    fixed_only: bool = False

    # Of a page.
    is_page: bool = False
    details: bool = False
    split: Sequence[str] | None = None  # the columns that tell the trials apart

    word: Callable[[str], str] = for_library  # a text with the marks that `jaxblock.errors` describes

    def given(self, *names: str) -> dict[str, Any]:
        """Those that are set, so that the defaults are the library's own."""
        found = {name: getattr(self, name) for name in names}
        return {name: value for name, value in found.items() if value is not None and value is not False}

    def explain(self, error: JaxblockError) -> str:
        return self.word(marked(error))
