"""`ammi` and `gge`: principal components of a table of means."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxblock.argument_types import Table
from jaxblock.errors import JaxblockError, listing, unknown_name, warn
from jaxblock.plots.biplots import biplot
from jaxblock.plots.canvas import Axes
from jaxblock.series.table import empty_cells, two_way


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """The result of `ammi` or `gge`.

    Attributes
    ----------
    kind
        "AMMI" or "GGE".
    singular_values
        Of the centred table, the largest first.
    treatments
        Their scores on each component: singular vectors times the roots of the singular values.
    environments
        The same for the environments. The product of the two is the centred table.
    note
        Says so if the cells are means of plots. Otherwise it is empty.
    """

    kind: str
    singular_values: np.ndarray
    treatments: pd.DataFrame
    environments: pd.DataFrame
    note: str = ""

    @property
    def shares(self) -> np.ndarray:
        """Of the sum of squares, for each component."""
        return self.singular_values**2 / ((self.singular_values**2).sum() or 1)

    def __repr__(self) -> str:
        return (
            f"{self.kind}(the first two components hold {self.shares[:2].sum():.1%}{'; ' * bool(self.note)}{self.note})"
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """The biplot of the first two components.

        Parameters
        ----------
        ax
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            Treatments are points and environments are lines, on equal scales.

        Raises
        ------
        JaxblockError
            If matplotlib is not installed.

        Examples
        --------
        >>> import jaxblock as jb
        >>> means = {"gen": list("ABC") * 3, "env": list("PPPQQQRRR"), "estimate": [1, 2, 3, 2, 5, 6, 3, 6, 9]}
        >>> ax = jb.series.gge(means).plot()
        """
        names = [f"{self.kind} component {each + 1} ({self.shares[each]:.0%})" for each in range(2)]
        return biplot(self.treatments.iloc[:, :2], self.environments.iloc[:, :2], names, ax)


def ammi(
    data: Table,
    response: str = "estimate",
    treatment: str = "gen",
    environment: str | Sequence[str] = "env",
    *,
    trait: str | None = None,
    incomplete: str = "error",
) -> Components:
    """Additive main effects and multiplicative interaction: the components of the table less both of its margins.

    Parameters
    ----------
    data
        As for `stability`.
    response
        As for `stability`.
    treatment
        As for `stability`.
    environment
        As for `stability`.
    trait
        As for `stability`.
    incomplete
        For treatments with empty cells: "error", or "drop" with a warning. No cell is ever filled in.

    Returns
    -------
    Components
        With `singular_values`, `shares` and `plot()`.

    Raises
    ------
    JaxblockError
        If a cell is empty, or the table has several traits and none is chosen.

    Examples
    --------
    >>> import jaxblock as jb
    >>> means = {"gen": list("ABC") * 3, "env": list("PPPQQQRRR"), "estimate": [1, 2, 3, 2, 4, 6, 3, 6, 9]}
    >>> jb.series.ammi(means).shares.round(2).tolist()
    [1.0, 0.0]
    """
    table, note = two_way(data, response, treatment, environment, trait)
    table = _complete(table, incomplete)
    centred = table - table.mean()
    return _components("AMMI", centred.sub(centred.mean(axis=1), axis=0), min(table.shape) - 1, note)


def gge(
    data: Table,
    response: str = "estimate",
    treatment: str = "gen",
    environment: str | Sequence[str] = "env",
    *,
    trait: str | None = None,
    incomplete: str = "error",
) -> Components:
    """Genotype plus interaction: the components of the table less the means of its environments.

    Parameters
    ----------
    data
        As for `stability`.
    response
        As for `stability`.
    treatment
        As for `stability`.
    environment
        As for `stability`.
    trait
        As for `stability`.
    incomplete
        As for `ammi`.

    Returns
    -------
    Components
        With `singular_values`, `shares` and `plot()`.

    Raises
    ------
    JaxblockError
        If a cell is empty, or the table has several traits and none is chosen.

    Examples
    --------
    >>> import jaxblock as jb
    >>> means = {"gen": list("ABC") * 3, "env": list("PPPQQQRRR"), "estimate": [1, 2, 3, 2, 4, 6, 3, 6, 9]}
    >>> jb.series.gge(means).singular_values.round(2).tolist()
    [5.29, 0.0]
    """
    table, note = two_way(data, response, treatment, environment, trait)
    table = _complete(table, incomplete)
    return _components("GGE", table - table.mean(), min(len(table) - 1, table.shape[1]), note)


def _complete(table: pd.DataFrame, incomplete: str) -> pd.DataFrame:
    if incomplete not in ("error", "drop"):
        raise unknown_name("choice for incomplete treatments", incomplete, ("error", "drop"))
    lacking = table.isna().any(axis=1)
    if lacking.any() and (incomplete == "error" or (~lacking).sum() < 3):
        raise JaxblockError(
            f"The table lacks {empty_cells(table)}, and {(~lacking).sum()} treatments have every cell. With 3 or more, "
            '⟦incomplete="drop"⟧ keeps those. A factor-analytic model keeps all.'
        )
    if lacking.any():
        warn(f"{listing(table.index[lacking], 20)} lack some environments, and are left out.")
    return table[~lacking]


def _components(kind: str, centred: pd.DataFrame, rank: int, note: str) -> Components:
    left, values, right = np.linalg.svd(centred.to_numpy(), full_matrices=False)
    # The sign of a component is arbitrary, and libraries differ in it.
    signs = np.sign(right[np.arange(len(right)), np.abs(right).argmax(1)])
    names = [f"component{each + 1}" for each in range(rank)]
    scale = signs * np.sqrt(values)
    treatments = pd.DataFrame((left * scale)[:, :rank], centred.index, names)
    return Components(
        kind, values[:rank], treatments, pd.DataFrame((right.T * scale)[:, :rank], centred.columns, names), note
    )
