"""The methods of five papers on the recovery of inter-block information and on variance components."""

from jaxblock.classical.allen import whiten
from jaxblock.classical.breakdown import single_degrees
from jaxblock.classical.corsten import Lattice, lattice
from jaxblock.classical.diagnosis import Diagnosis, diagnose
from jaxblock.classical.form_covariance import quadratic_covariance
from jaxblock.classical.moments import MomentEstimator, compare_estimators
from jaxblock.classical.patterson_thompson import scoring_cycles
from jaxblock.classical.recognition import DesignClass, recognise
from jaxblock.classical.shah_variance import ShahVerdict, shah_variance_ratio, shah_verdict
from jaxblock.classical.variances import estimate

__all__ = [
    "DesignClass",
    "Diagnosis",
    "Lattice",
    "MomentEstimator",
    "ShahVerdict",
    "compare_estimators",
    "diagnose",
    "estimate",
    "lattice",
    "quadratic_covariance",
    "recognise",
    "scoring_cycles",
    "shah_variance_ratio",
    "shah_verdict",
    "single_degrees",
    "whiten",
]


def __dir__() -> list[str]:
    return __all__
