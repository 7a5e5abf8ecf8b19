"""The field three times: as measured, its fitted trend, and what is left."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.residuals.spatial import trend_and_noise
from jaxblock.argument_types import Table
from jaxblock.errors import JaxblockError
from jaxblock.plots import canvas
from jaxblock.plots.canvas import Axes
from jaxblock.plots.field import read_field
from jaxblock.plots.maps import field_map
from jaxblock.plots.selection import Where


def spatial(
    fit: Fit,
    data: Table | None = None,
    *,
    row: str = "row",
    col: str = "col",
    where: Where = None,
    ax: Sequence[Axes] | None = None,
) -> np.ndarray:
    """Maps of the response, the fitted spatial trend and the residuals, side by side.

    The trend is every term in the rows and columns, splines included, and the smooth part of correlated residuals.

    Parameters
    ----------
    fit
        The result of `jb.fit`.
    data
        The table that was fitted. It is needed only if the model does not use the row and column.
    row
        The column of positions down the maps.
    col
        The same across them.
    where
        The part to draw, such as {"site": "A"}.
    ax
        Three axes to draw on.

    Returns
    -------
    numpy.ndarray
        The three axes.

    Raises
    ------
    JaxblockError
        If two plots lie at one position, or the positions are on no grid.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxblock as jb
    >>> row, col = np.divmod(np.arange(24), 4)
    >>> field = {"row": row, "col": col, "y": np.sin(row) + np.arange(24) % 5}
    >>> jb.plots.spatial(jb.fit("y ~ (1 | row)", field), field).shape
    (3,)
    """
    canvas.require(fit, Fit, "jb.fit")
    if ax is not None and np.asarray(ax, object).shape != (3,):
        raise JaxblockError("This picture has three maps. Give three axes in ⟦ax=⟧, or leave it out.")
    specification = fit._analysis.specification
    table = specification.frame if data is None else data
    field = read_field(table, fit, row, col, where)  # refuses before a figure is made
    trend, noise = trend_and_noise(fit._analysis, row, col)
    panels: list[tuple[str, np.ndarray, float | None]] = [(canvas.response_name(fit), specification.response, None)]
    panels += [("Spatial trend", trend, 0), ("Residuals", noise, 0)]
    height = float(np.clip(3.2 * field.rows.size / field.columns.size, 2.4, 6))
    axes = canvas.new_axes((12, height + 0.8), 1, 3) if ax is None else np.asarray(ax)
    for each, (title, values, centre) in zip(axes, panels, strict=True):
        series = pd.Series(values, specification.frame.index, name="")
        field_map(table, series, row=row, col=col, where=where, centre=centre, ax=each)
        each.set_title(title, loc="left", **canvas.LITERAL)
    return axes
