"""The models behind the problems, independent of ``skbattery.models``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy.special import expit

Params = Mapping[str, Any]

THERMAL_VOLTAGE = 0.025693  # RT/F at 25 °C, in V


def _numbered(params: Params, stem: str) -> list[int]:
    """The numbers i for which there is a parameter ``f"{stem}{i}"``."""
    return sorted(int(key.removeprefix(stem)) for key in params if key.startswith(stem))


def polynomial(X: np.ndarray, params: Params) -> np.ndarray:
    """``c0 + c1 x + c2 x**2 + ...``"""
    value = np.zeros(len(X))
    for power in _numbered(params, "c"):
        value = value + params[f"c{power}"] * X[:, 0] ** power
    return value


def relaxation(X: np.ndarray, params: Params) -> np.ndarray:
    """Voltage recovered during a rest (Köbbing et al. 2024); `X` is the time in s.

    ``dU - slope * artanh(tanh(dU / slope) * exp(-t / tau))``
    """
    elapsed = X[:, 0] / params["tau"]
    # The argument of artanh rounds to 1 early in the rest, so work with its distance from 1.
    one_minus_tanh = 2 * expit(-2 * params["dU"] / params["slope"])
    distance = one_minus_tanh * np.exp(-elapsed) - np.expm1(-elapsed)
    return params["dU"] - 0.5 * params["slope"] * np.log(2 / distance - 1)


def knees(X: np.ndarray, params: Params) -> np.ndarray:
    """Relative capacity whose rate of fade changes at each knee; `X` is the cycle number."""
    cycle = X[:, 0]
    lost = params["rate0"] * cycle
    for i in _numbered(params, "knee"):
        change = params[f"rate{i}"] - params[f"rate{i - 1}"]
        lost = lost + change * np.clip(cycle - params[f"knee{i}"], 0, None)
    return 1 - lost


@cache
def _chen2020() -> Any:
    from ..plain_pybamm import pybamm

    return import_module(f"{pybamm.__name__}.input.parameters.lithium_ion.Chen2020")


def balance(X: np.ndarray, params: Params) -> np.ndarray:
    """An LG M50's voltage from its electrode potentials, down to 2.5 V; `X` is the A·h drawn."""
    potentials, drawn = _chen2020(), X[:, 0]
    anode = potentials.graphite_LGM50_ocp_Chen2020(
        (params["x100"] - drawn / params["Qn"]).clip(0, 1)
    )
    cathode = potentials.nmc_LGM50_ocp_Chen2020((params["y100"] + drawn / params["Qp"]).clip(0, 1))
    return (cathode - anode - params["drop"]).clip(2.5)


def exponentials(X: np.ndarray, params: Params) -> np.ndarray:
    """A voltage that rises towards ``U`` during a rest; `X` is the time in s."""
    voltage = params["U"]
    for i in _numbered(params, "tau"):
        voltage = voltage - params[f"A{i}"] * np.exp(-X[:, 0] / params[f"tau{i}"])
    return voltage


def charge_steps(X: np.ndarray, params: Params) -> np.ndarray:
    """The A·h that logistic reactions give off above the voltage `X`."""
    charge = np.zeros(len(X))
    for i in _numbered(params, "U"):
        above = 2 * (params[f"U{i}"] - X[:, 0]) / params[f"w{i}"]
        charge = charge + params[f"Q{i}"] * expit(above)
    return charge


def randles(X: np.ndarray, params: Params) -> np.ndarray:
    """The circuit R0-p(R1,C1)-p(R2-Wo,C2); `X` is the frequency in Hz, and 1 if imaginary.

    With ``L`` it has an inductance, and with ``a1`` and ``a2`` constant-phase elements.
    """
    s = 2j * np.pi * X[:, 0]
    depth = np.sqrt(s * params["tau"])
    arms = params["R1"], params["R2"] + params["Rw"] / depth / np.tanh(depth)
    impedance = params["R0"] + s * params.get("L", 0.0)
    for i, arm in enumerate(arms, start=1):
        layer = params[f"C{i}"] * (s ** params[f"a{i}"] if f"a{i}" in params else s)
        impedance = impedance + arm / (1 + arm * layer)
    return np.where(X[:, 1], impedance.imag, impedance.real)


def circuit(X: np.ndarray, params: Params) -> np.ndarray:
    """Real and imaginary impedance of a resistor and arcs in series; `X` is the frequency in Hz.

    An arc is an RC pair, or a resistor beside a constant-phase element if it has an ``alpha``.
    """
    impedance = params["R0"] + 0j
    for i in _numbered(params, "tau"):
        reduced = 2j * np.pi * X[:, 0] * params[f"tau{i}"]
        if f"alpha{i}" in params:
            reduced = reduced ** params[f"alpha{i}"]
        impedance = impedance + params[f"R{i}"] / (1 + reduced)
    return np.stack([impedance.real, impedance.imag], axis=-1)


# Start and end in s, and current in A (discharge is positive).
_PULSES = ((0, 60, 2.0), (240, 300, 10.0), (600, 720, -5.0), (1020, 1320, 5.0))


def thevenin(X: np.ndarray, params: Params) -> np.ndarray:
    """Voltage of a cell under four pulses; `X` is the time in s.

    A linear open-circuit voltage, a resistor, Butler-Volmer kinetics, two RC pairs and a
    hysteresis state that moves towards the sign of the current as charge passes.
    """
    time = X[:, 0]
    current = charge = hysteresis = polarization = np.zeros(len(X))
    for start, end, amperes in _PULSES:
        since_start, since_end = np.clip(time - start, 0, None), np.clip(time - end, 0, None)
        passed = amperes * (since_start - since_end) / 3600
        current = current + amperes * ((start <= time) & (time < end))
        charge = charge + passed
        approach = -np.expm1(-np.abs(passed) / params["Qh"])
        hysteresis = hysteresis + (np.sign(amperes) - hysteresis) * approach
        for i in _numbered(params, "tau"):
            tau = params[f"tau{i}"]
            filled = np.exp(-since_end / tau) - np.exp(-since_start / tau)
            polarization = polarization + amperes * params[f"R{i}"] * filled
    rest_voltage = params["U0"] - params["slope"] * charge - params["Uh"] * hysteresis
    kinetics = 2 * THERMAL_VOLTAGE * np.arcsinh(current / (2 * params["I0"]))
    return rest_voltage - params["R0"] * current - kinetics - polarization


def incremental_capacity(X: np.ndarray, params: Params) -> np.ndarray:
    """dQ/dV in Ah/V of reactions that each fill along a logistic curve; `X` is the voltage."""
    total = np.zeros(len(X))
    for i in _numbered(params, "U"):
        width = params[f"w{i}"]
        filled = expit((X[:, 0] - params[f"U{i}"]) / width)
        total = total + params[f"Q{i}"] / width * filled * (1 - filled)
    return total


_TOLERANCE = 1e-7
_PYBAMM_NAMES = {
    "Dn": "Negative particle diffusivity [m2.s-1]",
    "Dp": "Positive particle diffusivity [m2.s-1]",
    "De": "Electrolyte diffusivity [m2.s-1]",
    "t+": "Cation transference number",
    "Rc": "Contact resistance [Ohm]",
}


def _simulation(model: str, cell: Any, tolerance: float = _TOLERANCE) -> Any:
    from ..plain_pybamm import finite_volumes, pybamm

    equations = getattr(pybamm.lithium_ion, model)(options={"contact resistance": "true"})
    return pybamm.Simulation(
        equations,
        parameter_values=cell,
        solver=pybamm.IDAKLUSolver(
            rtol=tolerance, atol=tolerance / 10, output_variables=["Voltage [V]"]
        ),
        **finite_volumes(equations, kind=pybamm.Uniform1DSubMesh),  # That of the truths.
    )


@cache
def _pulse_simulation(model: str, amperes: float, pulse: float, free: frozenset[str]) -> Any:
    from ..plain_pybamm import pybamm

    cell = pybamm.ParameterValues("Chen2020")
    cell.set_initial_state(0.8)
    cell["Current function [A]"] = amperes * (pybamm.t < pulse)
    for name in free:
        cell[name] = "[input]"
    return _simulation(model, cell)


def _pulse_and_rest(
    X: np.ndarray, params: Params, model: str, amperes: float, pulse: float, end: float
) -> np.ndarray:
    inputs = {_PYBAMM_NAMES[key]: float(params[key]) for key in sorted(params)}
    simulation = _pulse_simulation(model, amperes, pulse, frozenset(inputs))
    solution = simulation.solve([0, end], inputs=inputs, t_interp=np.unique(X[:, 0]))
    # After a voltage cut-off the last voltage is held, which fits no data.
    return np.interp(X[:, 0], solution.t, solution["Voltage [V]"].entries)


def spme(X: np.ndarray, params: Params) -> np.ndarray:
    """SPMe voltage of an LG M50 cell from 80 % charge: 5 A for 600 s, then rest until 1800 s."""
    return _pulse_and_rest(X, params, "SPMe", amperes=5.0, pulse=600, end=1800)


def dfn(X: np.ndarray, params: Params) -> np.ndarray:
    """DFN voltage of an LG M50 cell from 80 % charge: 5 A for 120 s, then rest until 300 s."""
    return _pulse_and_rest(X, params, "DFN", amperes=5.0, pulse=120, end=300)


# Each parameter is a factor on this entry of the set, but the contact resistance is in ohm.
_FACTORS = {
    **{key: name for key, name in _PYBAMM_NAMES.items() if key != "Rc"},
    "kappa": "Electrolyte conductivity [S.m-1]",
    "tdf": "Thermodynamic factor",
    "sigma_p": "Positive electrode conductivity [S.m-1]",
    "j_n": "Negative electrode exchange-current density [A.m-2]",
    "j_p": "Positive electrode exchange-current density [A.m-2]",
    "eps_n": "Negative electrode porosity",
    "eps_s": "Separator porosity",
    "eps_p": "Positive electrode porosity",
    "active_n": "Negative electrode active material volume fraction",
    "active_p": "Positive electrode active material volume fraction",
    "b_n": "Negative electrode Bruggeman coefficient (electrolyte)",
    "b_s": "Separator Bruggeman coefficient (electrolyte)",
    "b_p": "Positive electrode Bruggeman coefficient (electrolyte)",
    "c_n": "Initial concentration in negative electrode [mol.m-3]",
    "c_p": "Initial concentration in positive electrode [mol.m-3]",
}


@cache
def pulse_train_simulation(tolerance: float = _TOLERANCE) -> Any:
    """An SPMe of the LG M50 under the four pulses, whose inputs are those of `spme_factors`."""
    from ..plain_pybamm import pybamm

    def scaled(entry: Any, factor: Any) -> Any:
        return (lambda *state: factor * entry(*state)) if callable(entry) else factor * entry

    cell = pybamm.ParameterValues("Chen2020")
    cell.set_initial_state(0.6)
    for key, name in _FACTORS.items():
        cell[name] = scaled(cell[name], pybamm.InputParameter(key))
    cell[_PYBAMM_NAMES["Rc"]] = pybamm.InputParameter("Rc")
    cell["Current function [A]"] = sum(
        amperes * (pybamm.t >= start) * (pybamm.t < end) if start else amperes * (pybamm.t < end)
        for start, end, amperes in _PULSES
    )
    cell.update({"Lower voltage cut-off [V]": 2.0, "Upper voltage cut-off [V]": 4.6})
    return _simulation("SPMe", cell, tolerance)


def spme_factors(X: np.ndarray, params: Params, tolerance: float = _TOLERANCE) -> np.ndarray:
    """SPMe voltage from about 60 % charge under four pulses, with 20 parameters."""
    inputs = {key: float(params[key]) for key in sorted(params)}
    simulation = pulse_train_simulation(tolerance)
    solution = simulation.solve([0, 1800], inputs=inputs, t_interp=np.unique(X[:, 0]))
    return np.interp(X[:, 0], solution.t, solution["Voltage [V]"].entries)


# Each simulator, and whether it broadcasts over parameter values.
SIMULATORS: dict[str, tuple[Callable[[np.ndarray, Params], np.ndarray], bool]] = {
    simulator.__name__: (simulator, simulator not in (spme, dfn, spme_factors))
    for simulator in (
        polynomial,
        relaxation,
        knees,
        balance,
        exponentials,
        charge_steps,
        randles,
        circuit,
        thevenin,
        incremental_capacity,
        spme,
        dfn,
        spme_factors,
    )
}
