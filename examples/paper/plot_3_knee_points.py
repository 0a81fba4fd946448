"""
Knee points: how many does a cell have?
=======================================

A cell loses capacity slowly, and then fast. Does it slow down again near the end? A line with two
knees always fits at least as well as a line with one, so the misfit cannot tell. The evidence can,
because it charges a model for every parameter value that does *not* fit.

This is Example 3 of Kuhn et al.
"""

# %%
# Data
# ----
# Baumhöfer et al. (2014) aged 48 cells of one type in the same way.
import matplotlib.pyplot as plt
import pandas as pd

from skbattery import BasqModelSelector, SoberCalibrator
from skbattery.datasets import DatasetUnavailableError, fetch_baumhofer2014, make_knee_curve
from skbattery.models import KneeModel
from skbattery.plots import CornerDisplay, EvidenceDisplay, PredictiveDisplay
from skbattery.priors import normal_from_bounds

other_cells = [24]
try:
    cells = [fetch_baumhofer2014(i) for i in [0, *other_cells]]
    print("Using the real cells.", cells[0].credit)
except DatasetUnavailableError as error:
    cells = [make_knee_curve(random_state=i) for i in [0, *other_cells]]
    print(f"Using synthetic cells with two knees. {error}")
X, y = cells[0].X, cells[0].y

# %%
# One knee against two
# --------------------
# The priors are the paper's. We do not know the noise, so it is inferred, under the same prior for
# every model.
bounds = {
    "rate0": (1e-5, 1e-3),
    "knee1": (200, 2000),
    "rate1": (1e-5, 1e-2),
    "knee2": (700, 2500),
    "rate2": (1e-5, 1e-2),
}
titles = ["No knee", "One knee", "Two knees"]
settings = {"max_evals": 1000}


def compare(knee_counts, X, y, noise=None):
    candidates = []
    for n_knees in knee_counts:
        model = KneeModel(n_knees)
        prior = normal_from_bounds({name: bounds[name] for name in model.parameter_names}, log=True)
        calibrator = SoberCalibrator(model, prior, noise, random_state=0, **settings)
        candidates.append((titles[n_knees], calibrator))
    return BasqModelSelector(candidates).fit(X, y)


selector = compare([1, 2], X, y)
print(selector.summary())
EvidenceDisplay.from_estimator(selector)

# %%
# The model with one knee has to call more of the data noise, which widens its band.
figure, panels = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
cycles = [[cycle] for cycle in range(0, int(X.max()) + 50, 10)]
axis_names = {"xlabel": "Cycle", "ylabel": "Capacity [fraction]"}
for name, fit, ax in zip(selector.names_, selector.estimators_, panels, strict=True):
    display = PredictiveDisplay.from_estimator(fit, X, y, X_model=cycles, ax=ax, **axis_names)
    display.ax_.set_title(name)

# %%
# Where the two knees lie:
labels = {"knee1": "First knee [cycle]", "knee2": "Second knee [cycle]"}
CornerDisplay.from_estimator(selector.estimators_[1], parameters=list(labels), labels=labels)

# %%
# Other cells
# -----------
# A log Bayes factor above 0 favours two knees, and above 3 it does so strongly.
comparisons = [selector, *(compare([1, 2], cell.X, cell.y) for cell in cells[1:])]
table = {
    "cell": [0, *other_cells],
    "log Bayes factor": [one.log_evidence_[1] - one.log_evidence_[0] for one in comparisons],
    "error": [one.log_bayes_factors_std_.max() for one in comparisons],
    "decided": [one.decided_ for one in comparisons],
}
print(pd.DataFrame(table).round(2).to_string(index=False))

# %%
# Seeing the knee arrive
# ----------------------
# Now we follow the first cell as its check-ups come in, and take their noise to be 1 % of the
# capacity. Every point that a model predicts well raises its evidence. That of the straight line
# turns and falls once the cell passes its knee, and from then on the fit rightly warns that its
# residuals are no noise.
counts = range(3, 10)
looks = [compare([0, 1], X[:n], y[:n], noise=0.01) for n in counts]
latest = [X[n - 1, 0] for n in counts]

figure, (upper, lower) = plt.subplots(2, sharex=True, figsize=(6, 5.5), layout="constrained")
for i, name in enumerate(looks[0].names_):
    upper.plot(latest, [look.log_evidence_[i] for look in looks], "o-", label=name)
upper.set_ylabel("Log-evidence [nat]")
upper.legend()
lower.plot(latest, [100 * look.probabilities_[0] for look in looks], "o-")
lower.set(
    xlabel="Cycle of the latest check-up", ylabel="Probability of no knee [%]", ylim=(-5, 105)
)
plt.show()
