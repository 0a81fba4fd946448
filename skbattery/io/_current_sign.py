"""Bringing a cycler's current to the convention that discharge is positive."""

import numpy as np
import pandas as pd

_DISCHARGING = r"^d$|^d[_ ]|dchg|dch\b|disch|entlad|放电"
_CHARGING = r"^c$|^c[_ ]|chg|^cha$|charg|^lade|充电"
_OPTION = "discharge='positive' or discharge='negative'"


def find_steps(current: np.ndarray) -> np.ndarray:
    """Whether the current switches between each row and the next."""
    change, magnitude = np.abs(np.diff(current)), np.abs(current)
    local = np.maximum(magnitude[1:], magnitude[:-1])
    return (change > 0.2 * local) & (change > 0.005 * magnitude.max())


def discharge_positive(
    current: np.ndarray,
    voltage: np.ndarray,
    state: pd.Series | None,
    discharge: str | None,
    notes: list[str],
) -> np.ndarray:
    """The current with discharge positive. ``discharge`` is its sign in the file, if stated."""
    if not current.any():
        return current
    sign = {"positive": 1, "negative": -1, None: 0}[discharge]
    if state is not None:
        current, sign_by_state = _apply_state(current, state)
        sign = sign or sign_by_state
    sign_by_voltage = _sign_by_voltage(current, voltage)
    if sign and sign_by_voltage == -sign:
        notes.append(
            "The voltage contradicts the sign of the current: it rises on discharge or falls on "
            f"charge. Check whether the file has {_OPTION}."
        )
    elif _runs_backward(current, voltage) and _runs_backward(-current, voltage):
        problem = (
            "The voltage both rises and falls under current of one sign, so the file seems to "
            "hold the current's magnitude only. Name the column that tells charge from "
            "discharge with columns={'state': ...}"
        )
        if not sign:
            raise ValueError(f"{problem}, or, if the current is signed, pass {_OPTION}.")
        notes.append(f"{problem}.")
    elif not sign and sign_by_voltage < 0:
        notes.append(
            "The voltage shows that discharge current is negative in this file, so its sign was "
            "reversed. Pass discharge='negative' to confirm this."
        )
    elif not sign and not sign_by_voltage:
        notes.append(
            "The voltage does not show which sign of the current is discharge. The sign was "
            f"kept, so positive counts as discharge. Pass {_OPTION}."
        )
    return (sign or sign_by_voltage or 1) * current + 0.0  # + 0.0 clears negative zeros


def _apply_state(current: np.ndarray, state: pd.Series) -> tuple[np.ndarray, int]:
    """The signed current, and the sign of discharge in it (0 if the states do not say)."""
    state = state.str.strip().str.lower()
    discharging = state.str.contains(_DISCHARGING).to_numpy(dtype=bool)
    charging = state.str.contains(_CHARGING).to_numpy(dtype=bool) & ~discharging
    on_discharge = int(np.sign(current[discharging].sum()))
    on_charge = int(np.sign(current[charging].sum()))
    if on_discharge and on_discharge == on_charge:  # magnitudes only, as Maccor writes them
        return np.where(charging, -current, current), on_discharge
    return current, on_discharge or -on_charge


def _sign_by_voltage(current: np.ndarray, voltage: np.ndarray) -> int:
    """The sign of current that lowers the voltage, or 0 if that is lost in the noise."""
    if len(current) < 2:
        return 0
    # Voltage jumps against a step of discharge current, and drifts down while it flows.
    cause = np.where(find_steps(current), np.diff(current), current[1:])
    drop = -cause @ np.diff(voltage) / np.abs(current).max()
    roughness = np.median(np.abs(np.diff(voltage, 2))) if len(voltage) > 9 else 0.0
    return int(np.sign(drop)) if abs(drop) > max(3 * roughness, 1e-3) else 0


def _runs_backward(current: np.ndarray, voltage: np.ndarray) -> bool:
    """Whether the voltage climbs far during a steady positive current, or the reverse."""
    starts = np.r_[True, find_steps(current)]
    stretch = np.cumsum(starts) - 1
    before = np.r_[0.0, current[:-1]][starts][stretch]
    # After a stronger current of the same sign, the voltage may well recover under load.
    counts = (np.abs(current) > 0.02 * np.abs(current).max()) & (before * current <= current**2)
    counts &= ~starts
    oriented = pd.Series(np.sign(current) * voltage)[counts]
    climb = oriented - oriented.groupby(stretch[counts]).cummin()
    return bool((climb > max(0.3, 0.08 * np.median(np.abs(voltage)))).any())
