"""Bayesian calibration and model selection for battery simulators."""

__version__ = "0.1.0"
