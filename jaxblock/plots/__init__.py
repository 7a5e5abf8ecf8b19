"""Pictures of trials, fits and studies. Each function takes `ax=` and returns its axes. They need the `plot` extra."""

from jaxblock.plots.adjusted_means import means
from jaxblock.plots.diagnostics import residuals
from jaxblock.plots.factors import genetic_correlations, performance
from jaxblock.plots.fitted_curves import curves
from jaxblock.plots.interactions import interaction
from jaxblock.plots.likelihood import profile
from jaxblock.plots.maps import field_map
from jaxblock.plots.power_curves import power
from jaxblock.plots.recovery import intra_vs_combined
from jaxblock.plots.scans import manhattan, quantiles
from jaxblock.plots.study_curves import study
from jaxblock.plots.trend import spatial
from jaxblock.plots.variograms import variogram

__all__ = [
    "curves",
    "field_map",
    "genetic_correlations",
    "interaction",
    "intra_vs_combined",
    "manhattan",
    "means",
    "performance",
    "power",
    "profile",
    "quantiles",
    "residuals",
    "spatial",
    "study",
    "variogram",
]
