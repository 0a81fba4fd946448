"""Fit an SPMe with 17 parameters to seven impedance spectra of an LG M50LT cell at once.

Data: Hallemans, Courtier, Please, Planden, Dhoot, Timms, Chapman, Howey and Duncan, "Physics-based
battery model parametrisation from impedance data", arXiv:2412.10896, with electrode potentials by
About:Energy Ltd. Copies from PyBOP (BSD-3-Clause). Their particle swarm reaches 1.81 mΩ.
"""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d
from scipy.stats import loguniform, uniform

from skbattery import SoberCalibrator, noise
from skbattery.datasets._download import RemoteFile, fetch_file
from skbattery.models import JointSimulator, PybammImpedance

from .compare import hardware

_FOLDER = (
    "https://raw.githubusercontent.com/pybop-team/PyBOP/1f3fb2baa240b4329471c5f8bca4d9943a511f84/"
    "papers/Hallemans%20et%20al/Data/LGM50LT"
)
_FILES = {
    "impedanceLGM50LT_Hybrid_4h_3mVrms.mat": (
        "5f06cf0b495eeb2d5704b41a6e3c93b8e480e977b71809d5b8f5e39c643ad8c5"
    ),
    "OCP_LGM50LT.mat": "9fd8293724ae5da5ad101a142875e8b6ed2c68c0f916bd6d80c13652b33d1233",
}
# From About:Energy's note: the stoichiometries of the empty and the full cell, and the thicknesses.
_WINDOWS = {"Negative": (0.00144, 0.88632), "Positive": (0.983, 0.1898)}
_THICKNESSES = {"Negative": 82.8e-6, "Positive": 55.6e-6}
_MAX_CONCENTRATIONS = {"Negative": 33133.0, "Positive": 63104.0}  # Those of Chen2020.
# A spectrum follows the potentials' slopes, so their noise is smoothed over this stoichiometry.
_SMOOTHING = 0.005

PRIOR = {
    "Series resistance [Ohm]": uniform(0.01, 0.006),
    **{
        f"{side} {entry} (factor)": one
        for side in _WINDOWS
        for entry, one in {
            "particle diffusivity [m2.s-1]": loguniform(0.02, 50),
            "electrode exchange-current density [A.m-2]": loguniform(0.5, 200),
            "electrode double-layer capacity [F.m-2]": loguniform(0.05, 50),
            "electrode active material volume fraction": uniform(0.4, 0.8),
            "electrode porosity": uniform(0.7, 0.6),
        }.items()
    },
    "Separator porosity (factor)": uniform(0.7, 0.6),
    "Electrolyte diffusivity [m2.s-1] (factor)": loguniform(0.1, 10),
    "Electrolyte conductivity [S.m-1] (factor)": loguniform(0.5, 10),
    "Thermodynamic factor": loguniform(0.25, 4),
    "Cation transference number": uniform(0.2, 0.4),
    "Positive electrode conductivity [S.m-1]": loguniform(0.1, 10),
}


def study(download: bool = False) -> tuple[JointSimulator, np.ndarray, np.ndarray]:
    """The simulator, and the rows of the spectra from 20 to 80 % charge."""
    spectra, potentials = (
        loadmat(
            fetch_file(
                RemoteFile(f"lgm50lt_eis_drive/{name}", f"{_FOLDER}/{name}", sha256), None, download
            ),
            simplify_cells=True,
        )
        for name, sha256 in _FILES.items()
    )
    grid, cell = np.linspace(0, 1, 1001), {"Electrode width [m]": 0.11878 / 0.065}
    for side, thickness in _THICKNESSES.items():
        measured = (potentials[f"{symbol}_{side[:3].lower()}"] for symbol in "xU")
        smooth = gaussian_filter1d(np.interp(grid, *measured), _SMOOTHING / grid[1], mode="nearest")
        cell[f"{side} electrode OCP [V]"] = {"x": grid, "y": smooth}
        cell[f"{side} electrode thickness [m]"] = thickness
    simulators, data = [], {}
    for percent, impedance in list(zip(spectra["SOC"], spectra["Z"].T, strict=True))[1:-1]:
        state: dict[str, Any] = {
            f"Initial concentration in {side.lower()} electrode [mol.m-3]": (
                np.interp(percent, [0, 100], window) * _MAX_CONCENTRATIONS[side]
            )
            for side, window in _WINDOWS.items()
        }
        name = f"{percent} %"
        simulators.append((name, PybammImpedance("SPMe", "Chen2020", overrides=cell | state)))
        data[name] = spectra["f"][:, None], np.column_stack([impedance.real, impedance.imag])
    joint = JointSimulator(simulators)
    return joint, *joint.stack(data)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.joint_spectra", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-evals", type=int, default=2000)
    parser.add_argument("--model-error", action="store_true", help="in place of independent noise")
    parser.add_argument("--download", action="store_true", help="fetch missing measurements")
    options = parser.parse_args()
    print(hardware())
    began = time.perf_counter()
    simulator, X, y = study(options.download)
    errors = noise.ModelError() if options.model_error else loguniform(1e-5, 1e-2)
    fit = SoberCalibrator(simulator, PRIOR, errors, max_evals=options.max_evals)
    with warnings.catch_warnings(action="ignore"):
        fit.set_params(random_state=options.seed).fit(X, y)
    print(fit.summary())
    # Each point has two rows, its real and its imaginary part.
    print(f"RMS of |Z - fit|: {1000 * np.sqrt(2 * np.mean(fit.residuals_**2)):.2f} mΩ")
    print(f"{(time.perf_counter() - began) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
