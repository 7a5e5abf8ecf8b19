"""REML for block designs on JAX: one trial, or a million at once."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxblock import installation as _installation  # noqa: F401  # it notes the files before others are imported
from jaxblock.runtime import garbage as _garbage
from jaxblock.runtime import interrupts as _interrupts

if TYPE_CHECKING:
    from jaxblock import classical as classical
    from jaxblock import layouts as layouts
    from jaxblock import plots as plots
    from jaxblock import series as series
    from jaxblock.analysis.batch.fit_batch import fit_batch as fit_batch
    from jaxblock.analysis.comparison import compare as compare
    from jaxblock.analysis.cross_validation import cross_validate as cross_validate
    from jaxblock.analysis.each.choice import choose as choose
    from jaxblock.analysis.each.fit_each import fit_each as fit_each
    from jaxblock.analysis.each.fits import Fits as Fits
    from jaxblock.analysis.fit import Fit as Fit
    from jaxblock.analysis.fitting import fit as fit
    from jaxblock.analysis.pure.likelihood import gls as gls
    from jaxblock.analysis.pure.likelihood import information as information
    from jaxblock.analysis.pure.likelihood import loglik as loglik
    from jaxblock.analysis.pure.likelihood import reml_loglik as reml_loglik
    from jaxblock.analysis.pure.likelihood import score as score
    from jaxblock.analysis.pure.simulate import simulate as simulate
    from jaxblock.analysis.pure.solve import Solution as Solution
    from jaxblock.analysis.pure.solve import solve as solve
    from jaxblock.analysis.storage.load import load as load
    from jaxblock.batches.results import BatchResult as BatchResult
    from jaxblock.classical.recovery import Recovery as Recovery
    from jaxblock.classical.recovery_fitting import recover as recover
    from jaxblock.core.covariance.structure import Parameter as Parameter
    from jaxblock.core.covariance.user import Structure as Structure
    from jaxblock.core.families.user import Family as Family
    from jaxblock.errors import JaxblockError as JaxblockError
    from jaxblock.errors import JaxblockWarning as JaxblockWarning
    from jaxblock.model.design import Design as Design
    from jaxblock.model.relatives.markers import genomic_kinship as genomic_kinship
    from jaxblock.model.relatives.pedigree import pedigree_kinship as pedigree_kinship
    from jaxblock.model.relatives.relationship import Relationship as Relationship
    from jaxblock.model.stacking import stack as stack
    from jaxblock.runtime.cache import enable_cache as enable_cache
    from jaxblock.status import Status as Status
    from jaxblock.studies.power.power import power as power
    from jaxblock.studies.power.results import Power as Power
    from jaxblock.studies.results import Study as Study
    from jaxblock.studies.scan.results import Scan as Scan
    from jaxblock.studies.scan.scan import scan as scan
    from jaxblock.studies.study import study as study
    from jaxblock.tables.reading import read_table as read_table

__version__ = "0.4.0"

# Names load on first use, so that `import jaxblock` costs nothing and starts no backend.
_HOMES = {
    "BatchResult": "batches.results",
    "Design": "model.design",
    "Family": "core.families.user",
    "Fit": "analysis.fit",
    "Fits": "analysis.each.fits",
    "JaxblockError": "errors",
    "JaxblockWarning": "errors",
    "Parameter": "core.covariance.structure",
    "Power": "studies.power.results",
    "Recovery": "classical.recovery",
    "Relationship": "model.relatives.relationship",
    "Scan": "studies.scan.results",
    "Solution": "analysis.pure.solve",
    "Status": "status",
    "Structure": "core.covariance.user",
    "Study": "studies.results",
    "choose": "analysis.each.choice",
    "compare": "analysis.comparison",
    "cross_validate": "analysis.cross_validation",
    "enable_cache": "runtime.cache",
    "fit": "analysis.fitting",
    "fit_batch": "analysis.batch.fit_batch",
    "fit_each": "analysis.each.fit_each",
    "genomic_kinship": "model.relatives.markers",
    "gls": "analysis.pure.likelihood",
    "information": "analysis.pure.likelihood",
    "load": "analysis.storage.load",
    "loglik": "analysis.pure.likelihood",
    "pedigree_kinship": "model.relatives.pedigree",
    "power": "studies.power.power",
    "read_table": "tables.reading",
    "recover": "classical.recovery_fitting",
    "reml_loglik": "analysis.pure.likelihood",
    "scan": "studies.scan.scan",
    "score": "analysis.pure.likelihood",
    "simulate": "analysis.pure.simulate",
    "solve": "analysis.pure.solve",
    "stack": "model.stacking",
    "study": "studies.study",
}
_PACKAGES = ("classical", "layouts", "plots", "series")
__all__ = [*_HOMES, "classical", "layouts", "series"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES and name not in _PACKAGES:
        raise AttributeError(f"module 'jaxblock' has no attribute {name!r}")
    with _interrupts.postponed(), _garbage.collector_paused():
        module = importlib.import_module(f"jaxblock.{_HOMES.get(name, name)}")
    value = globals()[name] = module if name in _PACKAGES else getattr(module, name)
    return value


def __dir__() -> list[str]:
    return sorted({*_HOMES, *_PACKAGES, "__version__"})
