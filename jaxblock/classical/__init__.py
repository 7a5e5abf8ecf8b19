"""The methods of five papers on the recovery of inter-block information and on variance components."""

from jaxblock.classical.allen import whiten as whiten
from jaxblock.classical.breakdown import single_degrees as single_degrees
from jaxblock.classical.corsten import Lattice as Lattice
from jaxblock.classical.corsten import lattice as lattice
from jaxblock.classical.diagnosis import Diagnosis as Diagnosis
from jaxblock.classical.diagnosis import diagnose as diagnose
from jaxblock.classical.form_covariance import quadratic_covariance as quadratic_covariance
from jaxblock.classical.methods import estimate as estimate
from jaxblock.classical.moments import MomentEstimator as MomentEstimator
from jaxblock.classical.moments import compare_estimators as compare_estimators
from jaxblock.classical.patterson_thompson import scoring_cycles as scoring_cycles
from jaxblock.classical.recognition import DesignClass as DesignClass
from jaxblock.classical.recognition import recognise as recognise
from jaxblock.classical.shah_variance import ShahVerdict as ShahVerdict
from jaxblock.classical.shah_variance import shah_variance_ratio as shah_variance_ratio
from jaxblock.classical.shah_variance import shah_verdict as shah_verdict
