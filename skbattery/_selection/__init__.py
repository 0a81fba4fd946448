"""Simulators ranked by their evidence."""

from .estimator import BasqModelSelector, rivals

__all__ = ["BasqModelSelector", "rivals"]
