"""REML for block designs on JAX: one trial, or a million at once."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxblock import installation as _installation  # noqa: F401  # it notes the files before others are imported
from jaxblock.runtime import garbage as _garbage
from jaxblock.runtime import interrupts as _interrupts

if TYPE_CHECKING:
    from jaxblock.batches.results import BatchResult as BatchResult
    from jaxblock.classical.recovery import Recovery as Recovery
    from jaxblock.classical.recovery_fitting import recover as recover
    from jaxblock.covariance.structure import Parameter as Parameter
    from jaxblock.covariance.user import Structure as Structure
    from jaxblock.errors import JaxblockError as JaxblockError
    from jaxblock.errors import JaxblockWarning as JaxblockWarning
    from jaxblock.estimation.solution import Solution as Solution
    from jaxblock.estimation.solution import solve as solve
    from jaxblock.fitting.batch import fit_batch as fit_batch
    from jaxblock.fitting.comparison import compare as compare
    from jaxblock.fitting.cross_validation import cross_validate as cross_validate
    from jaxblock.fitting.each import fit_each as fit_each
    from jaxblock.fitting.fits import Fits as Fits
    from jaxblock.fitting.one import fit as fit
    from jaxblock.inference.effects import gls as gls
    from jaxblock.likelihood.any_family import loglik as loglik
    from jaxblock.likelihood.derivatives import information as information
    from jaxblock.likelihood.loglik import reml_loglik as reml_loglik
    from jaxblock.likelihood.loglik import score as score
    from jaxblock.likelihood.simulation import simulate as simulate
    from jaxblock.model.design import Design as Design
    from jaxblock.model.markers import genomic_kinship as genomic_kinship
    from jaxblock.model.pedigree import pedigree_kinship as pedigree_kinship
    from jaxblock.model.relationship import Relationship as Relationship
    from jaxblock.model.stacking import stack as stack
    from jaxblock.results.fit import Fit as Fit
    from jaxblock.runtime.cache import enable_cache as enable_cache
    from jaxblock.status import Status as Status
    from jaxblock.studies.results import Study as Study
    from jaxblock.studies.study import study as study
    from jaxblock.tables.reading import read_table as read_table

__version__ = "0.3.0"

# Names load on first use, so that `import jaxblock` costs nothing and starts no backend.
_HOMES = {
    "BatchResult": "batches.results",
    "Design": "model.design",
    "Fit": "results.fit",
    "Fits": "fitting.fits",
    "JaxblockError": "errors",
    "JaxblockWarning": "errors",
    "Parameter": "covariance.structure",
    "Recovery": "classical.recovery",
    "Relationship": "model.relationship",
    "Solution": "estimation.solution",
    "Status": "status",
    "Structure": "covariance.user",
    "Study": "studies.results",
    "compare": "fitting.comparison",
    "cross_validate": "fitting.cross_validation",
    "enable_cache": "runtime.cache",
    "fit": "fitting.one",
    "fit_batch": "fitting.batch",
    "fit_each": "fitting.each",
    "genomic_kinship": "model.markers",
    "gls": "inference.effects",
    "information": "likelihood.derivatives",
    "loglik": "likelihood.any_family",
    "pedigree_kinship": "model.pedigree",
    "read_table": "tables.reading",
    "recover": "classical.recovery_fitting",
    "reml_loglik": "likelihood.loglik",
    "score": "likelihood.loglik",
    "simulate": "likelihood.simulation",
    "solve": "estimation.solution",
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
