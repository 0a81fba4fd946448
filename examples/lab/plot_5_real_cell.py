"""
A real cell: four rates in, a drive cycle out
=============================================

We calibrate an SPM, an SPMe and a DFN on four whole discharges of a 12.5 A·h NMC pouch cell, and
ask the evidence which model they need. Then each predicts a drive cycle that no fit has seen.
"""

# %%
# Data
# ----
# About:Energy published these tests with a parameter set for the cell.
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import loguniform

from skbattery import BasqModelSelector, SoberCalibrator, datasets
from skbattery.io import CyclingData
from skbattery.models import PybammSimulator
from skbattery.noise import ModelError
from skbattery.plots import EvidenceDisplay, PredictiveDisplay, ValidationDisplay

rates = {"C/20": 0.05, "C/2": 0.5, "1C": 1.0, "2C": 2.0}
duration = 8400  # Of the drive cycle, in s.


def synthetic(seconds, c_rate):
    """A stand-in from a DFN whose particles are slower than its parameter set says."""
    time = np.linspace(0, seconds, 1000)
    current = 5.0 * c_rate(time) * (time > 0)
    dfn = PybammSimulator("DFN", "Chen2020", protocol=(time, current), initial_soc=1.0)
    voltage = dfn(time[:, None], {"Negative particle diffusivity [m2.s-1] (factor)": 0.5})
    return CyclingData(time, current, voltage + np.random.default_rng(0).normal(0, 1e-3, 1000))


try:
    found = {name: datasets.fetch_about_energy("NMC", name) for name in [*rates, "drive cycle"]}
except datasets.DatasetUnavailableError as error:
    print(f"Using a synthetic LG M50. {error}")
    tests = {name: synthetic(3200 / rate, lambda t, c=rate: c) for name, rate in rates.items()}
    drive_cycle, parameter_set = synthetic(4000, lambda t: 0.7 + np.sin(t / 50)), "Chen2020"
else:
    print("Using the real NMC cell.", found["2C"].credit)
    tests = {name: CyclingData(one.time, one.current, one.voltage) for name, one in found.items()}
    drive_cycle, parameter_set = tests.pop("drive cycle"), found["2C"].parameter_values
drive_cycle = drive_cycle.select(time=(0, duration))

# %%
# Calibrate and rank
# ------------------
# ``replay`` turns the tests into one simulator and its rows, every one of them, down to the
# cut-off. A ``(factor)`` multiplies the set's entry, whether that is a number or a function.
# ``ModelError`` allows for none of the three models being exact.
prior = {
    "Negative particle diffusivity [m2.s-1] (factor)": loguniform(0.1, 10),
    "Positive particle diffusivity [m2.s-1] (factor)": loguniform(0.1, 10),
    "Negative electrode exchange-current density [A.m-2] (factor)": loguniform(0.2, 5),
    "Negative electrode active material volume fraction (factor)": loguniform(0.93, 1.07),
    "Contact resistance [Ohm]": loguniform(1e-4, 1e-2),
}
settings = {"random_state": 0}
cells = {name: PybammSimulator(name, parameter_set) for name in ("SPM", "SPMe", "DFN")}
candidates = []
for name, cell in cells.items():
    simulator, X, y = cell.replay(tests)
    candidates.append((name, SoberCalibrator(simulator, prior, ModelError(), **settings)))

selector = BasqModelSelector(candidates).fit(X, y)
print(selector.summary(), selector.best_estimator_.summary(), sep="\n\n")
EvidenceDisplay.from_estimator(selector)

# %%
# Leave out each test
# -------------------
# How far can the SPMe be trusted? Each rate is predicted by a fit to the other three, which reuses
# the runs that are already made.
held_out = selector.estimators_[1].validate()
print(held_out.round(4).to_string())
ValidationDisplay(held_out).plot(unit="V")

# %%
# Predict the drive cycle
# -----------------------
# First each model at its best parameters.
for (name, cell), fit in zip(cells.items(), selector.estimators_, strict=True):
    drive, X_new, y_new = cell.replay(drive_cycle)
    print(f"{name}: {1000 * np.sqrt(np.mean((drive(X_new, fit.map_params_) - y_new) ** 2)):.1f} mV")

# %%
# Now the SPMe's band. Both panels share a dozen simulations. The band holds the uncertainty of the
# parameters and the model's error. Part of that error is the same in every test, such as that of
# the open-circuit curves. By default, ``predict`` takes it out if that helps on left-out tests.
drive, X_new, y_new = cells["SPMe"].replay(drive_cycle)
options = {"simulator": drive, "n_draws": None}
figure = plt.figure(figsize=(12, 5), layout="constrained")
panels = figure.subplots(2, 2, sharey="row", height_ratios=[5, 2]).T
for (title, corrected), axes in zip([("Plain", False), ("Corrected", True)], panels, strict=True):
    display = PredictiveDisplay.from_estimator(
        selector.estimators_[1], X_new, y_new, corrected=corrected, ax=axes, **options
    )
    error = y_new - display.mean
    rmse, inside = np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.96 * display.std)
    display.ax_.set_title(f"{title} SPMe: {1000 * rmse:.1f} mV, {inside:.0%} in the band")
plt.show()

# sphinx_gallery_thumbnail_number = 3
