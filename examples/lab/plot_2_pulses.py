"""
A pulse test in, a circuit for PyBaMM out
=========================================

A battery management system runs on a table of resistances over the state of charge. We fit such
circuits to a whole pulse test of a Panasonic 18650PF cell, let the evidence choose one, and try it
on a drive cycle that no fit has seen.
"""

# %%
# Data
# ----
# A slow discharge gives the open-circuit voltage. The pulse test has 67 pulses of 10 s.
import matplotlib.pyplot as plt
import numpy as np

from skbattery import BasqModelSelector, SoberCalibrator, datasets
from skbattery.io import CyclingData
from skbattery.models import PybammSimulator, TheveninCircuit
from skbattery.noise import ModelError
from skbattery.plots import EvidenceDisplay, PredictiveDisplay


def synthetic(time, current):
    cell = PybammSimulator("SPMe", "Chen2020", protocol=(time, current), initial_soc=1.0)
    return CyclingData(time, current, cell(time[:, None], {}))


try:
    slow, pulses, drive_cycle = map(datasets.fetch_panasonic_test, ["C/20", "pulses", "US06"])
    print(pulses.credit)
except datasets.DatasetUnavailableError as error:
    print(f"Using a synthetic LG M50. {error}")
    time = np.arange(0, 20_000.0)
    slow = synthetic(3.6 * time, np.full(len(time), 0.25))
    pulses = synthetic(time, 8.0 * (time % 300 >= 270))
    drive_cycle = synthetic(time[:4000], (time[:4000] > 0) * (3 + 4 * np.sin(time[:4000] / 30)))

# %%
# Rank
# ----
# Each circuit has some RC pairs, and either constant elements or knots between which they vary.
# The capacity is fitted too, since the slow test was made two months after the pulses.
shapes = {"1 RC": (1, None), "2 RC": (2, None), "1 RC over SOC": (1, 3), "2 RC over SOC": (2, 3)}
settings = {"random_state": 0}
cells, fits = {}, []
for name, (n_rc, knots) in shapes.items():
    cells[name] = TheveninCircuit(n_rc, ocv=slow, capacity="capacity", soc_knots=knots)
    circuit, X, y = cells[name].replay(pulses)
    prior = circuit.default_prior(X, y)
    fits.append((name, SoberCalibrator(circuit, prior, ModelError(), **settings)))

ranking = BasqModelSelector(fits).fit(X, y)
best = ranking.best_estimator_
print(ranking.summary(), best.summary(), sep="\n\n")
EvidenceDisplay.from_estimator(ranking)

# %%
# The elements over the state of charge
# -------------------------------------
# Each thin line is one draw from the posterior. ``to_simulation`` hands the same table to
# PyBaMM's own equivalent-circuit model.
table = best.simulator.to_table(best.map_params_)
draws = best.posterior_.to_dataframe(40, random_state=0).to_dict("records")
resistances = table.filter(like="[Ohm]").columns
figure, panels = plt.subplots(1, len(resistances), figsize=(11, 3.5), layout="constrained")
for drawn in map(best.simulator.to_table, draws):
    for name, ax in zip(resistances, panels, strict=True):
        ax.plot(drawn["SoC"], drawn[name], color="C0", alpha=0.25, linewidth=0.8)
for name, ax in zip(resistances, panels, strict=True):
    ax.plot(table["SoC"], table[name], color="black")
    ax.set(xlabel="State of charge", ylabel=name, yscale="log")

# %%
# Predict the drive cycle
# -----------------------
# First each circuit at its best parameters, as it would be exported.
for (name, cell), fit in zip(cells.items(), ranking.estimators_, strict=True):
    drive, X_new, y_new = cell.replay(drive_cycle)
    print(f"{name}: {1000 * np.sqrt(np.mean((drive(X_new, fit.map_params_) - y_new) ** 2)):.1f} mV")

# %%
# Five minutes of it, with the band of the best circuit.
drive, X_new, y_new = cells[ranking.best_name_].replay(drive_cycle)
rows = (X_new[:, 0] > 2400) & (X_new[:, 0] < 2700)
PredictiveDisplay.from_estimator(best, X_new[rows], y_new[rows], simulator=drive, n_draws=None)
plt.show()

# sphinx_gallery_thumbnail_number = 3
