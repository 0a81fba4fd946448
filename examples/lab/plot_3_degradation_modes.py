"""
Degradation modes: what has the cell lost?
==========================================

A cell fades because it loses lithium (LLI), or active material of either electrode (LAM). Each
loss shifts the two half-cell curves against each other in its own way. We read them off slow
charges of a Molicel P45B, and ask whether the data need each mode at all.
"""

# %%
# Data
# ----
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skbattery import BasqModelSelector, DirectCalibrator, datasets
from skbattery.io import CyclingData
from skbattery.models import ElectrodeBalance
from skbattery.noise import ModelError

modes = ["LLI [%]", "LAM negative [%]", "LAM positive [%]"]


def synthetic(*losses):
    charge = np.linspace(0, 4.3 - 0.05 * losses[0], 500)
    new = dict(zip(cell.parameter_names, [5.0, 5.0, 4.5, 0.01], strict=True))
    voltage = cell(charge[:, None], new | dict(zip(modes, losses, strict=True)))
    voltage += np.random.default_rng(losses).normal(0, 0.003, 500)
    return CyclingData(charge * 3600 / 0.15, np.full(500, -0.15), voltage)


try:
    p45b = datasets.fetch_p45b_ageing()
    cell, check_ups = ElectrodeBalance(p45b.negative, p45b.positive), p45b.check_ups
    print(p45b.credit)
except datasets.DatasetUnavailableError as error:
    print(f"Using a synthetic cell. {error}")
    cell = ElectrodeBalance(
        lambda x: 0.12 + np.exp(-30 * x) - 0.03 * np.tanh(30 * x - 15),
        lambda y: 4.25 - 0.8 * y - 0.05 * np.tanh(20 * y - 6),
    )
    losses = {"new": (0, 0, 0), "400 cycles": (10, 4, 0), "800 cycles": (18, 12, 3)}
    check_ups = {name: synthetic(*lost) for name, lost in losses.items()}

# %%
# Fit, with and without each mode
# -------------------------------
# Each aged check-up is fitted together with the new cell's. A number in the prior holds its
# parameter fixed, so a zero takes a mode away.
ages = ["400 cycles", "800 cycles"]
settings = {"tol": 0.1, "random_state": 0}
rankings = {}
for age in ages:
    simulator, X, y = cell.replay({"new": check_ups["new"], age: check_ups[age]})
    prior = simulator.default_prior(X, y)
    priors = {"all modes": prior} | {mode: prior | {f"{age}__{mode}": 0} for mode in modes}
    fits = [
        (k, DirectCalibrator(simulator, v, ModelError(), **settings)) for k, v in priors.items()
    ]
    rankings[age] = BasqModelSelector(fits).fit(X, y)

full = rankings[ages[-1]].estimators_[0]
print(full.summary())

# %%
# Is each mode present?
# ---------------------
# The table has the log Bayes factor of all three modes over the two others. Above 3, the data
# need that mode. Below 0, they favour the cell without it.
support = {age: one.log_evidence_[0] - one.log_evidence_[1:] for age, one in rankings.items()}
print(pd.DataFrame(support, index=modes).round(1))

# %%
# The modes, with their 90 % intervals, and how closely the last fit follows its two curves:
figure, axes = plt.subplot_mosaic("ab;ac", figsize=(11, 4.5), layout="constrained")
draws = [one.estimators_[0].posterior_.to_dataframe(random_state=0) for one in rankings.values()]
for offset, mode in zip([-0.06, 0, 0.06], modes, strict=True):
    values = [table[f"{age}__{mode}"] for age, table in zip(ages, draws, strict=True)]
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=1)
    places = np.arange(len(ages)) + offset
    axes["a"].errorbar(places, median, [median - low, high - median], fmt="o", label=mode[:-4])
axes["a"].set_xticks(range(len(ages)), ages)
axes["a"].set(ylabel="Loss [%]", xmargin=0.4, ylim=(0, None))
axes["a"].legend()

for index, name in enumerate(["new", ages[-1]]):
    rows = X[:, -1] == index
    axes["b"].plot(X[rows, 0], y[rows], color=f"C{3 + index}", label=name)
    axes["c"].plot(X[rows, 0], 1000 * full.residuals_[rows], color=f"C{3 + index}")
axes["b"].set(ylabel="Voltage [V]")
axes["b"].legend()
axes["c"].set(xlabel="Charge [A·h]", ylabel="Residual [mV]")
plt.show()
