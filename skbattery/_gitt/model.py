"""One pulse of a GITT as a Thevenin circuit with diffusion."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.stats import loguniform, norm

from ..models._arrhenius import REFERENCE
from ..models._base import Params
from ..models._thevenin.dynamics import DIFFUSION_TIME, Dynamics, State
from ..models._thevenin.knots import Knots
from .pulses import PulseRecord

# Seconds of r² / D.
_DIFFUSION_TIMES = (1.0, 1e6)
# Multiples of the voltage's range over the current.
_RESISTANCES = (1e-3, 2.0)
# An RC pair settles within this share of the pulse, or it could pass for the open-circuit curve.
_SLOWEST_PAIR = 0.2
# The curve's deviation from that through the rests, as shares of the largest step between the
# nearest rests and of the voltage's range in the pulse.
_OF_STEP, _OF_RANGE = 0.3, 0.01
# That of its curvature, as a share of the same. A slow surface runs several pulses ahead.
_OF_CURVATURE = 0.3
# The deviation of the share by which R0 changes during a pulse.
_DRIFT = 0.2
# The curve is tabulated at so many points from one rest to the next, for so many pulses each way.
_N_POINTS, _REACH = 32, 8
# The circuit is solved for so many time constants, between which a spline errs by a millionth.
_N_TIMES = 120


class PulseCircuit:
    """The circuit of ``TheveninCircuit(n_rc, diffusion=True)``, with a curve of its own.

    That curve passes through the ends of the rests, at the places that the surface has reached by
    then. The parameter ``shift`` moves it at the second rest, ``bend`` between the two, and
    ``curvature`` mostly beyond them. ``R0`` changes by the share ``drift`` from one to the other.
    ``X`` holds the indices of the bins.
    """

    def __init__(self, pulse: PulseRecord, n_rc: int) -> None:
        self.pulse = pulse
        self._pairs = [(f"tau{i}", f"R{i}") for i in range(1, n_rc + 1)]
        slowest = _SLOWEST_PAIR * (pulse.ends - pulse.begins)
        self._pair_times = min(pulse.time[0] - pulse.begins, slowest / 10), slowest

        charge, voltage = pulse.curve
        self._progress = np.linspace(-_REACH, _REACH + 1, (2 * _REACH + 1) * _N_POINTS + 1)
        drawn = pulse.before.charge + self._progress * pulse.charge
        curve, inside = PchipInterpolator(charge, voltage), drawn.clip(charge[0], charge[-1])
        self._voltage = curve(inside) + curve(inside, 1) * (drawn - inside)

        # The surface and a pair each depend on one time constant, so they are solved only once.
        diffusion, pair = (np.geomspace(*t, _N_TIMES) for t in (_DIFFUSION_TIMES, self._pair_times))
        params = {"R0": 0.0, "R1": 1.0, "tau1": pair[:, None], DIFFUSION_TIME: diffusion[:, None]}
        wanted = np.r_[pulse.time, pulse.before.time, pulse.after.time]
        found = Dynamics([("tau1", "R1")], Knots(None), params).follow(
            pulse.current, wanted, REFERENCE, pulse.charge, State(0.0)
        )
        first, last = found.surface[:, -2:-1], found.surface[:, -1:]
        places = np.c_[found.surface[:, :-2], np.broadcast_to(found.end.soc, last.shape)]
        self._places = CubicSpline(np.log(diffusion), (places - first) / (last - first))
        self._lag = CubicSpline(np.log(pair), found.overpotential)
        self._current = np.interp(wanted, pulse.current.time, pulse.current.current)

    @property
    def exchangeable(self) -> list[list[tuple[str, ...]]]:
        return [list(self._pairs)] if len(self._pairs) > 1 else []

    def prior(self) -> dict[str, Any]:
        span = self.pulse.span
        resistance = loguniform(*np.multiply(span / abs(self.pulse.amperes), _RESISTANCES))
        prior = {"R0": resistance, DIFFUSION_TIME: loguniform(*_DIFFUSION_TIMES)}
        for tau, name in self._pairs:
            prior |= {tau: loguniform(*self._pair_times), name: resistance}
        steps = np.diff(np.interp([-1, 0, 1, 2], self._progress, self._voltage))
        volts = _OF_STEP * np.abs(steps).max() + _OF_RANGE * span
        prior |= {"shift": norm(0, volts), "bend": norm(0, volts)}
        return prior | {"curvature": norm(0, _OF_CURVATURE * volts), "drift": norm(0, _DRIFT)}

    @property
    def is_flat(self) -> bool:
        """Whether the curve's step from rest to rest is within its own uncertainty."""
        step = abs(self.pulse.after.voltage - self.pulse.before.voltage)
        return step < _OF_RANGE * self.pulse.span

    def __call__(self, X: np.ndarray, params: Params) -> np.ndarray:
        return self._simulate(params)[0][..., X[:, 0].astype(int)]

    def open_circuit(self, params: Params) -> np.ndarray:
        """The voltage that the rest after the pulse would reach in the end."""
        return self._simulate(params)[1]

    def _simulate(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        def read(spline: CubicSpline, name: str) -> np.ndarray:
            return spline(np.log(np.atleast_1d(params[name])[..., 0]))

        progress, lost = read(self._places, DIFFUSION_TIME), params["R0"] * self._current
        for tau, resistance in self._pairs:
            lost = lost + params[resistance] * read(self._lag, tau)
        # What the pairs still hold at the rests is no part of the curve.
        before, after = lost[..., -2:-1], lost[..., -1:]
        curve = np.interp(progress, self._progress, self._voltage) + before
        curve = curve + (params["shift"] + after - before) * progress
        curve = curve + params["bend"] * np.sin(np.pi * progress) / np.pi
        curve = curve + params["curvature"] * progress * (progress - 1)
        drift = params["drift"] * params["R0"] * self._current[:-2] * (progress[..., :-1] - 1)
        return curve[..., :-1] - lost[..., :-2] - drift, curve[..., -1]
