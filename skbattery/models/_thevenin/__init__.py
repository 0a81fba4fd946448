"""Thevenin circuits in the time domain."""

from skbattery.models._thevenin.model import UNSTATED_SOC, TheveninCircuit, operating_points

__all__ = ["UNSTATED_SOC", "TheveninCircuit", "operating_points"]
