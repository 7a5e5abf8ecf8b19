"""One trait of one trial, fitted or not."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxblock.analysis.fit import Fit
from jaxblock.status import Status


@dataclass(eq=False)
class Entry:
    """One trait of one trial."""

    trial: tuple[Any, ...]
    trait: str
    rows: np.ndarray | None = None  # of the whole table
    places: dict[str, np.ndarray] = field(default_factory=dict)  # of those rows, in the field
    fit: Fit | None = None
    error: Exception | None = None
    failure: Status | None = None
    warnings: list[Warning] = field(default_factory=list)
    choice: dict[str, Any] = field(default_factory=dict)  # after `choose`, the name of its model

    @property
    def key(self) -> Any:
        return (*self.trial, self.trait) if self.trial else self.trait

    @property
    def status(self) -> str:
        if self.fit:
            return str(self.fit.status)
        return "error" if self.failure is None else str(self.failure)
