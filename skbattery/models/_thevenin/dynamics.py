"""How the states of a circuit answer a current: all but its open-circuit curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skbattery.models._arrhenius import ENERGY, coldness
from skbattery.models._base import Params, check_positive
from skbattery.models._protocols import Stretch
from skbattery.models._thevenin.knots import Knots
from skbattery.models._thevenin.stepping import Steps, reversals

DIFFUSION_TIME, HYSTERESIS_RATE = "tau_diffusion", "hysteresis_rate"
# Contacts and current collectors hardly feel the temperature.
CONSTANT_SHARE = "R0 (constant share)"
# Under a steady current, a sphere's surface is ahead of its mean by this share of r² / D.
STEADY_LEAD = 1 / 15
# That lead builds up in modes of rate λ² D / r² and share 10 / λ², where tan λ = λ. These eight are
# a least-squares fit to the whole series, whose first eight would lack a tenth of the lead.
MODE_RATES = (20.24, 65.31, 192.4, 652.3, 2604.0, 13060.0, 96900.0, 1939000.0)
MODE_SHARES = (0.49909, 0.201716, 0.130696, 0.080786, 0.046162, 0.024632, 0.011816, 0.005102)
# Elements that vary are followed in steps of this share of the capacity, and of so many kelvin.
SOC_STEP, _KELVIN_STEP = 0.001, 0.25

# In K: one value, or times and the values at them.
Temperature = float | tuple[np.ndarray, np.ndarray]


class State(NamedTuple):
    """The state of charge, the one of hysteresis, and the lags of the RC pairs and the modes."""

    soc: Any
    hysteresis: Any = 0.0
    pairs: Sequence[Any] = ()
    modes: Sequence[Any] = (0.0,) * len(MODE_RATES)


class Response(NamedTuple):
    """At the wanted times: where the open-circuit curve is read, and the volts lost besides."""

    surface: np.ndarray
    hysteresis: Any
    overpotential: np.ndarray
    end: State


@dataclass(frozen=True)
class Dynamics:
    """The elements of a circuit with their values, which may be columns of runs.

    A term is on if ``params`` holds its parameter.
    """

    pairs: Sequence[tuple[str, ...]]
    knots: Knots
    params: Params

    def elements(self, soc: np.ndarray, kelvin: Any) -> Callable[[str], Any]:
        """Return a function that gives an element's values under these conditions."""
        at_reference, cold = self.knots.at(soc, self.params), coldness(kelvin)

        def values(element: str) -> Any:
            if not element.startswith("R"):
                check_positive(element, self.params[element])
            if (energy := self.energy(element)) is None:
                return at_reference(element)
            share = self.constant_share if element == "R0" else 0.0
            return at_reference(element) * (share + (1 - share) * np.exp(energy * cold))

        return values

    def energy(self, element: str) -> Any:
        """Return its activation energy or None. A pair keeps its capacitance, and so has one."""
        owner = next((pair[1] for pair in self.pairs if element in pair), element)
        return self.params.get(owner + ENERGY)

    @property
    def constant_share(self) -> Any:
        share = self.params[CONSTANT_SHARE]
        if not np.all((share >= 0) & (share <= 1)):
            raise ValueError(f"{CONSTANT_SHARE!r} must lie between 0 and 1, got {share!r}.")
        return share

    def follow(
        self,
        stretch: Stretch,
        wanted: np.ndarray,
        temperature: Temperature,
        capacity: Any,
        start: State,
    ) -> Response:
        """``capacity`` is in A·h. The last of the wanted times is the latest."""
        steps, coulombs = self._steps(stretch, wanted, temperature, capacity), 3600 * capacity
        soc = start.soc - steps.drawn / coulombs
        is_logged = isinstance(temperature, tuple)
        kelvin = np.interp(steps.time, *temperature) if is_logged else temperature  # type: ignore[misc]
        element = self.elements(soc, kelvin)

        pairs = [
            steps.lags(element(tau), element(resistance), [volts], [1.0])[0]
            for (tau, resistance), volts in zip(
                self.pairs, start.pairs or [0.0] * len(self.pairs), strict=True
            )
        ]
        overpotential = sum(pairs, (element("R0") * steps.current)[..., steps.wanted])
        surface, modes = soc[..., steps.wanted], []
        if DIFFUSION_TIME in self.params:
            tau = element(DIFFUSION_TIME)
            modes = steps.lags(tau, STEADY_LEAD * tau / coulombs, start.modes, MODE_RATES)
            surface = surface - sum(w * lag for w, lag in zip(MODE_SHARES, modes, strict=True))
        hysteresis = np.zeros(1)
        if (rate := self.params.get(HYSTERESIS_RATE)) is not None:
            check_positive(HYSTERESIS_RATE, rate)
            hysteresis = steps.hysteresis(rate / coulombs, start.hysteresis)
        end = State(
            soc[..., -1:],
            hysteresis[..., -1],
            *([lag[..., -1] for lag in lags] for lags in (pairs, modes)),
        )
        return Response(surface, hysteresis, overpotential, end)

    def _steps(
        self, stretch: Stretch, wanted: np.ndarray, temperature: Temperature, capacity: Any
    ) -> Steps:
        stops = [reversals(stretch)] if HYSTERESIS_RATE in self.params else []
        if isinstance(temperature, tuple):
            time, kelvin = temperature
            counts = np.ceil(np.abs(np.diff(kelvin)) / _KELVIN_STEP).clip(min=1)
            places = np.append(0, counts.cumsum())
            stops.append(np.interp(np.arange(places[-1] + 1), places, time))
        coulombs = 3600 * SOC_STEP * np.min(capacity) if self.knots else np.inf
        return Steps(stretch, wanted, coulombs, stops)
