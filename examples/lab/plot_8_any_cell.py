"""
A model of a cell that has no parameter set
===========================================

All we have of an A123 LFP cell is its own tests: a slow discharge, and drive profiles at four
temperatures. We fit a circuit to three of the profiles, and predict the fourth.
"""

# %%
# Data
# ----
# The files log no temperature, so each carries that of its chamber.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone

from skbattery import BasqModelSelector, SoberCalibrator, datasets
from skbattery.io import CyclingData
from skbattery.models import PybammSimulator, TheveninCircuit
from skbattery.noise import ModelError
from skbattery.plots import EvidenceDisplay, PredictiveDisplay

temperatures = [-15, 5, 25, 45]
seconds = 30_000


def start_of(test):
    rows = test.time < test.time[0] + seconds
    columns = test.time[rows], test.current[rows], test.voltage[rows]
    return CyclingData(*columns, temperature=test.temperature[rows])


def synthetic(time, current, celsius):
    ambient = {"Ambient temperature [K]": celsius + 273.15}
    cell = PybammSimulator("SPM", "Chen2020", protocol=(time, current), overrides=ambient)
    voltage = cell(time[:, None], {})
    return CyclingData(time, current, voltage, temperature=np.full(len(time), celsius))


try:
    slow = datasets.fetch_a123("slow discharge")
    profiles = {f"{t} °C": start_of(datasets.fetch_a123("profile", t)) for t in temperatures}
    print(slow.credit)
except datasets.DatasetUnavailableError as error:
    print(f"Using a synthetic LG M50. {error}")
    time = np.arange(0, seconds, 2.0)
    slow = synthetic(np.linspace(0, 73_000, 2000), np.full(2000, 0.25), 25)
    profiles = {f"{t} °C": synthetic(time, 2.5 * (time % 500 > 400), t) for t in temperatures}
unseen = profiles.pop("5 °C")

# %%
# Does the cell need a law of temperature?
# ----------------------------------------
# Both circuits have two RC pairs and diffusion. Only one lets them follow the temperature.
settings = {"random_state": 0}
cells, fits = {}, []
for name, arrhenius in [("constant", False), ("Arrhenius", True)]:
    cell = TheveninCircuit(2, ocv=slow, capacity="capacity", diffusion=True, arrhenius=arrhenius)
    circuit, X, y = cell.replay(profiles)
    cells[name] = cell
    prior = circuit.default_prior(X, y)
    fits.append((name, SoberCalibrator(circuit, prior, ModelError(), **settings)))

ranking = BasqModelSelector(fits).fit(X, y)
print(ranking.summary(), ranking.best_estimator_.summary(), sep="\n\n")
EvidenceDisplay.from_estimator(ranking)

# %%
# The resistances over the temperature
# ------------------------------------
# A circuit's table holds at the temperature that the circuit states.
fit, cell = ranking.estimators_[1], cells["Arrhenius"]
celsius = np.linspace(-15, 45, 13)
tables = [clone(cell).set_params(temperature=t).to_table(fit.map_params_) for t in celsius]
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for name in ("R0", "R1", "R2"):
    ax.semilogy(celsius, [table[f"{name} [Ohm]"].iloc[0] for table in tables], label=name)
ax.set(xlabel="Temperature [°C]", ylabel="Resistance [Ω]")
ax.legend()

# %%
# Predict the profile at 5 °C
# ---------------------------
# No fit has seen this temperature. The figure shows five minutes of the profile.
drive, X_new, y_new = cell.replay(unseen)
error = fit.predict(X_new, simulator=drive) - y_new
print(f"RMSE at 5 °C: {1000 * np.sqrt(np.mean(error**2)):.1f} mV")
rows = np.abs(X_new[:, 0] - unseen.time[0] - 3000) < 150
PredictiveDisplay.from_estimator(fit, X_new[rows], y_new[rows], simulator=drive, n_draws=None)
plt.show()

# sphinx_gallery_thumbnail_number = 3
