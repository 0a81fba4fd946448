"""Warnings and errors that a program may want to filter or catch."""

__all__ = ["FailedSimulationWarning", "NoiseModelWarning", "SimulationError"]


class NoiseModelWarning(UserWarning):
    """The residuals contradict the noise model, so intervals and evidence mislead."""


class FailedSimulationWarning(UserWarning):
    """Simulations failed where they affect the result."""


class SimulationError(ValueError, RuntimeError):
    """No simulation gave a usable output."""
