"""
Which test next?
================

One discharge rarely determines a cell. We ask which parameters the usual tests can see at all, fit
one discharge, and then let the fit choose two more tests. The cell is synthetic, so that we can run
them and see whether the advice was good.
"""

# %%
# The candidates
# --------------
# Each is an SPMe of a 5 A·h cell under one protocol, with the times at which it would be logged.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import loguniform

from skbattery import SoberCalibrator
from skbattery.inspection import rank_tests
from skbattery.models import JointSimulator, Pulse, PybammSimulator
from skbattery.plots import InformationDisplay


def over_time(c_rate, load, rest, soc):
    protocol = Pulse(5.0 * c_rate, load, rest=rest)
    cell = PybammSimulator("SPMe", "Chen2020", protocol=protocol, initial_soc=soc)
    return cell, np.linspace(0, load + rest, 61)[1:, None] - 0.1


tests = {
    "C/2": over_time(0.5, 1800, 0, 0.9),
    "C/5": over_time(0.2, 14_400, 0, 1.0),
    "1.5C": over_time(1.5, 1400, 0, 1.0),
    "charge": over_time(-1, 1500, 0, 0.1),
    "long rest": over_time(1, 900, 2700, 0.6),
    "pulse at 50 %": over_time(2, 20, 40, 0.5),
    "pulse at 15 %": over_time(2, 20, 40, 0.15),
}
labels = {
    "Negative particle diffusivity [m2.s-1] (factor)": "Negative diffusivity",
    "Positive particle diffusivity [m2.s-1] (factor)": "Positive diffusivity",
    "Negative electrode exchange-current density [A.m-2] (factor)": "Negative kinetics",
    "Positive electrode exchange-current density [A.m-2] (factor)": "Positive kinetics",
    "Negative electrode conductivity [S.m-1] (factor)": "Negative conductivity",
}
prior = dict.fromkeys(labels, loguniform(0.3, 3))
noise = 2e-3
n_runs = 128

# %%
# Before any measurement
# ----------------------
# No test sees the conductivity of the negative electrode, so we hold it fixed from here on.
unfitted = SoberCalibrator(None, prior, noise)
table = rank_tests(unfitted, tests, max_evals=n_runs, random_state=0)
InformationDisplay(table).plot(labels=labels)
del prior["Negative electrode conductivity [S.m-1] (factor)"]

# %%
# After one discharge
# -------------------
# The second test is chosen for what it adds to the first.
rng = np.random.default_rng(0)
truth = dict(zip(prior, [0.6, 1.8, 1.3, 0.7], strict=True))
settings = {"random_state": 0}


def fitted_to(names):
    joint = JointSimulator([(name, tests[name][0]) for name in names])
    X, y = joint.stack({name: (tests[name][1], measured[name]) for name in names})
    return SoberCalibrator(joint, prior, noise, **settings).fit(X, y)


measured = {name: rng.normal(cell(X, truth), noise) for name, (cell, X) in tests.items()}
first = fitted_to(["C/2"])
table = rank_tests(first, tests, n_tests=2, max_evals=n_runs, random_state=0)
print(table[["information", "information_per_hour", "cause"]])
InformationDisplay(table).plot(labels=labels)

# %%
# Run them
# --------
# The intervals shrink by about as much as was expected.
second = fitted_to(["C/2", *table.index])
before, after = (
    np.log(fit.posterior_.to_dataframe(random_state=0)).std() for fit in (first, second)
)
expected = {name: table[f"{name} (width)"].iloc[-1] for name in prior}
print(pd.DataFrame({"expected": expected, "found": after / before}).rename(labels).round(2))
plt.show()
