"""Transformers that align curves and spectra, or reduce them to a few numbers."""

from .._stored import publish
from ._aligner import CurveAligner
from ._drt import DistributionOfRelaxationTimes
from ._peak_distance import DrtPeakDistance
from ._square_root import SquareRootFit

__all__ = ["CurveAligner", "DistributionOfRelaxationTimes", "DrtPeakDistance", "SquareRootFit"]
publish(__name__)
