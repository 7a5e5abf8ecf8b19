"""The methods of five papers on the recovery of inter-block information and on variance components."""

from jaxblock.classical.breakdown import single_degrees as single_degrees
from jaxblock.classical.diagnosis import Diagnosis as Diagnosis
from jaxblock.classical.diagnosis import diagnose as diagnose
from jaxblock.classical.form_covariance import quadratic_covariance as quadratic_covariance
from jaxblock.classical.moments import MomentEstimator as MomentEstimator
from jaxblock.classical.moments import compare_estimators as compare_estimators
