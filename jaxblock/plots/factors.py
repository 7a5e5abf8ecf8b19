"""Pictures of a factor-analytic model."""

import numpy as np

from jaxblock.analysis.random.factor_analysis import FactorAnalysis
from jaxblock.errors import JaxblockError
from jaxblock.plots import canvas
from jaxblock.plots.canvas import Axes


def genetic_correlations(analysis: FactorAnalysis, *, ax: Axes | None = None) -> Axes:
    """A heat map of the genetic correlations, with environments that rank the genotypes alike side by side.

    Parameters
    ----------
    analysis
        The result of `Fit.factor_analysis`.
    ax
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With a colour bar from -1 to 1.

    Raises
    ------
    JaxblockError
        If `analysis` is anything else.

    Examples
    --------
    >>> import jaxblock as jb
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> gen, env = np.divmod(np.arange(200) // 2, 5)
    >>> data = {"gen": gen, "env": env, "y": (1 + env) * rng.normal(size=20)[gen] + rng.normal(size=200)}
    >>> fit = jb.fit("y ~ env + (0 + env | gen)", data, factors="env", covariance={"gen": "fa(1)"})
    >>> ax = jb.plots.genetic_correlations(fit.factor_analysis("gen"))
    """
    from scipy.cluster import hierarchy

    canvas.require(analysis, FactorAnalysis, "fit.factor_analysis")
    table = analysis.correlations
    count = len(analysis.correlations)
    distances = np.maximum(1 - table.fillna(0).to_numpy()[np.triu_indices(count, 1)], 0)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
    side = float(np.clip(0.11 * count, 5, 14))
    ax = canvas.axes(ax, (side + 1, side))
    canvas.colour_bar(ax, ax.imshow(table.iloc[order, order], cmap="RdBu_r", vmin=-1, vmax=1), "genetic correlation")
    text = {"fontsize": min(canvas.SMALL, 0.9 * canvas.size_in_points(ax).min() / count), **canvas.LITERAL}
    ax.set_xticks(range(count), table.index[order], rotation=90, **text)
    ax.set_yticks(range(count), table.index[order], **text)
    return ax


def performance(analysis: FactorAnalysis, *, named: int = 10, ax: Axes | None = None) -> Axes:
    """Overall performance against RMSD. The best and most stable genotypes are at the top left.

    Parameters
    ----------
    analysis
        The result of `Fit.factor_analysis`, with two or more factors.
    named
        How many of the best to name.
    ax
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With a point for each genotype.

    Raises
    ------
    JaxblockError
        If there is one factor, which leaves every RMSD at zero.

    Examples
    --------
    >>> import jaxblock as jb
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> gen, env = np.divmod(np.arange(200) // 2, 5)
    >>> y = 3 * rng.normal(size=20)[gen] + (env - 2) * rng.normal(size=20)[gen] + rng.normal(size=200)
    >>> fit = jb.fit("y ~ env + (0 + env | gen)", {"gen": gen, "env": env, "y": y}, "env", covariance={"gen": "fa(2)"})
    >>> ax = jb.plots.performance(fit.factor_analysis("gen"))
    """
    canvas.require(analysis, FactorAnalysis, "fit.factor_analysis")
    canvas.require_count("named", named, 0)
    if analysis.loadings.shape[1] < 2:
        raise JaxblockError('With one factor every RMSD is zero. Fit "fa(2)", or rank by the overall performance.')
    points = analysis.scores[["rmsd", "overall_performance"]]
    ax = canvas.axes(ax)
    ax.axhline(0, **canvas.GUIDE)
    ax.scatter(points["rmsd"], points["overall_performance"], s=canvas.dot_area(len(points)), color=canvas.BLUE)
    best = points.nlargest(named, "overall_performance")
    canvas.name_points(ax, best.to_numpy(), list(map(str, best.index)), [1] * len(best))
    canvas.name_axes(ax, "RMSD (less is more stable)", "overall performance")
    return ax
