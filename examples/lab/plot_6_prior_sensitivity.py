"""
How much does the prior matter?
===============================

A Bayes factor depends on the priors, and a referee will ask how much. A finished fit can answer
that without a single new simulation. We ask it of the verdict that a cell's fade has two knees.
"""

# %%
# A ranking
# ---------
# We begin with wide priors, since a fit can answer for narrower ones, but not for wider ones.
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import lognorm, loguniform

from skbattery import BasqModelSelector, SoberCalibrator, datasets
from skbattery.models import KneeModel

try:
    data = datasets.fetch_baumhofer2014(0)
    print(data.credit)
except datasets.DatasetUnavailableError as error:
    data = datasets.make_knee_curve(random_state=0)
    print(f"Using a synthetic cell with two knees. {error}")

one_knee = {
    "rate0": loguniform(1e-5, 1e-3),
    "knee1": loguniform(500, 1400),
    "rate1": loguniform(1e-5, 1e-2),
}
two_knees = one_knee | {"knee2": loguniform(1400, 2500), "rate2": loguniform(1e-7, 1e-1)}
ranking = BasqModelSelector(
    [
        ("One knee", SoberCalibrator(KneeModel(1), one_knee, random_state=0)),
        ("Two knees", SoberCalibrator(KneeModel(2), two_knees, random_state=0)),
    ]
).fit(data.X, data.y)
print(ranking.summary())

# %%
# Another shape
# -------------
# A new prior for a parameter that both models share moves both evidences alike.
print(ranking.evidence_under({"rate0": lognorm(0.8, scale=1e-4)}).round(2).to_string())

# %%
# Another width
# -------------
# What counts is the prior of what only one model has. Here that of the last rate shrinks around
# the value that the data ask for, which is the most that a prior could favour the second knee.
centre = ranking.estimators_[1].map_params_["rate2"]
decades = np.array([0.5, 1, 2, 3, 4])
tables = [
    ranking.evidence_under({"rate2": loguniform(centre / 10 ** (d / 2), centre * 10 ** (d / 2))})
    for d in decades
]
factors = [table.log_evidence.diff().iloc[-1] for table in tables]
errors = [2 * table.log_bayes_factor_std.max() for table in tables]

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
ax.errorbar(decades, factors, errors, fmt="o-", label="From the finished fits")
ax.plot(6, np.diff(ranking.log_evidence_), "ks", label="As fitted")
ax.set(xlabel="Width of the last rate's prior [decades]", ylabel="Log Bayes factor of two knees")
ax.legend()

# %%
# Where the runs do not reach
# ---------------------------
# Nothing was simulated beyond the fitted prior, so that question is refused.
try:
    ranking.evidence_under({"knee2": loguniform(1400, 5000)})
except ValueError as refusal:
    print(refusal)
plt.show()
