"""The posterior and evidence of one simulator, by SOBER and BASQ.

Other methods build on what this module exports, and on nothing else of the folder.
"""

from .candidate import (
    Candidate,
    cautions,
    fitted_experiments,
    fitted_series,
    fitted_tests,
    halved_log_evidence,
    held_out_errors,
    log_evidence_ceiling,
    n_labellings,
    noise_estimates,
    output_moments,
    runs_of_test,
    score_terms,
)
from .direct.estimator import DirectCalibrator
from .estimator import SoberCalibrator
from .exchangeable import declared_groups
from .refitting import held_out_table
from .search import EvidenceSearch

__all__ = [
    "Candidate",
    "DirectCalibrator",
    "EvidenceSearch",
    "SoberCalibrator",
    "cautions",
    "declared_groups",
    "fitted_experiments",
    "fitted_series",
    "fitted_tests",
    "noise_estimates",
    "runs_of_test",
    "halved_log_evidence",
    "held_out_errors",
    "held_out_table",
    "log_evidence_ceiling",
    "n_labellings",
    "output_moments",
    "score_terms",
]
