"""Summaries of a table of means, genotypes by environments."""

from jaxblock.series.components import Components, ammi, gge
from jaxblock.series.regression import stability

__all__ = ["Components", "ammi", "gge", "stability"]
