"""Warnings and errors that a program may want to filter or catch."""

__all__ = [
    "ExtrapolationWarning",
    "FailedSimulationWarning",
    "NoiseModelWarning",
    "SimulationError",
]


class ExtrapolationWarning(UserWarning):
    """A prediction lies beyond the conditions of the fitted tests, where its band may not hold."""


class NoiseModelWarning(UserWarning):
    """The residuals contradict the noise model, so intervals and evidence mislead."""


class FailedSimulationWarning(UserWarning):
    """Simulations failed where they affect the result."""


class SimulationError(ValueError, RuntimeError):
    """No simulation gave a usable output."""
