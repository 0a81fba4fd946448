"""Public measurements, and synthetic ones that need no download."""

from .._stored import publish
from ._a123 import fetch_a123
from ._about_energy import fetch_about_energy
from ._ageing import fetch_baumhofer2014, fetch_lgm50t_ageing
from ._cells import load_cell
from ._download import DatasetUnavailableError
from ._generators import make_discharge, make_impedance, make_knee_curve, make_relaxation
from ._gitt import fetch_gitt_three_electrode
from ._lgm50 import (
    fetch_lgm50_discharge,
    fetch_lgm50_ocv,
    fetch_lgm50_pulse,
    fetch_lgm50_relaxation,
)
from ._p45b import fetch_p45b_ageing
from ._panasonic import fetch_panasonic_spectrum, fetch_panasonic_test
from ._spectra import fetch_gunther2025, fetch_kuhn2026

__all__ = [
    "DatasetUnavailableError",
    "fetch_a123",
    "fetch_about_energy",
    "fetch_baumhofer2014",
    "fetch_gitt_three_electrode",
    "fetch_gunther2025",
    "fetch_kuhn2026",
    "fetch_lgm50_discharge",
    "fetch_lgm50_ocv",
    "fetch_lgm50_pulse",
    "fetch_lgm50_relaxation",
    "fetch_lgm50t_ageing",
    "fetch_p45b_ageing",
    "fetch_panasonic_spectrum",
    "fetch_panasonic_test",
    "load_cell",
    "make_discharge",
    "make_impedance",
    "make_knee_curve",
    "make_relaxation",
]
publish(__name__)
