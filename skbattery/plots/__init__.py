"""Displays of posteriors, predictions and evidence, on matplotlib.

Each is made by ``from_estimator(..., ax=)`` or from a table. It keeps ``figure_`` and ``ax_``, and
never shows or saves the figure itself.
"""

from .._stored import publish
from ._convergence import ConvergenceDisplay
from ._corner import CornerDisplay
from ._correlation import CorrelationDisplay
from ._evidence import EvidenceDisplay
from ._impedance import BodeDisplay, DrtDisplay, NyquistDisplay
from ._inverse import ClusterDisplay, CoverageDisplay
from ._population import PopulationDisplay
from ._predictive import PredictiveDisplay
from ._tables.gitt import GittDisplay
from ._tables.information import InformationDisplay
from ._tables.validation import ValidationDisplay
from ._violin import ViolinDisplay

__all__ = [
    "BodeDisplay",
    "ClusterDisplay",
    "ConvergenceDisplay",
    "CornerDisplay",
    "CorrelationDisplay",
    "CoverageDisplay",
    "DrtDisplay",
    "EvidenceDisplay",
    "GittDisplay",
    "InformationDisplay",
    "NyquistDisplay",
    "PopulationDisplay",
    "PredictiveDisplay",
    "ValidationDisplay",
    "ViolinDisplay",
]
publish(__name__)
