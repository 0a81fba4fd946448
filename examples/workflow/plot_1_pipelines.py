"""
Pipelines, cross-validation and grid search
===========================================

A calibrator is a scikit-learn regressor whose score is a log-evidence. So scikit-learn's tools can
prepare its input, test it on rows that it has not seen, and choose between models.
"""

# %%
# Data
# ----
# A synthetic pulse and rest from an SPMe, in a table such as a cycler writes.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import loguniform
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skbattery import SoberCalibrator
from skbattery.models import Pulse, PybammSimulator
from skbattery.plots import PredictiveDisplay

DIFFUSIVITY = "Positive particle diffusivity [m2.s-1]"
cell = PybammSimulator("SPMe", "Chen2020", protocol=Pulse(5.0, 300, rest=300), initial_soc=0.8)
table = pd.DataFrame({"Time [min]": np.linspace(0.1, 9.9, 40), "Temperature [°C]": 25.0})
voltage = cell(60 * table[["Time [min]"]].to_numpy(), {DIFFUSIVITY: 6e-15})
voltage += np.random.default_rng(0).normal(0, 0.002, len(voltage))
print("Using a synthetic SPMe pulse with 2 mV of noise and a diffusivity of 6e-15 m²/s.")

# %%
# A pipeline
# ----------
# The simulator wants seconds in its first column. Convert units here, but never standardise: the
# simulator reads ``X`` as physical times.
to_seconds = make_column_transformer((FunctionTransformer(lambda t: 60 * t), ["Time [min]"]))
calibrator = SoberCalibrator(cell, {DIFFUSIVITY: loguniform(1e-15, 1e-13)}, random_state=0)
pipeline = Pipeline([("seconds", to_seconds), ("calibrator", calibrator)])
print(pipeline.fit(table, voltage)[-1].summary())

# %%
# Cross-validation
# ----------------
# The score of held-out rows is their joint log predictive density, in nats. The simulator owns the
# current, so it follows the whole pulse whichever rows a fold reads out. Any other scoring works
# too, such as this error in volts.
n_folds = 3
folds = KFold(n_folds, shuffle=True, random_state=0)
errors = -cross_val_score(pipeline, table, voltage, cv=folds, scoring="neg_root_mean_squared_error")
print("Held-out error [mV]:", (1000 * errors).round(1))

# %%
# Grid search
# -----------
# Nested names reach the simulator's settings. The SPM lacks the electrolyte, and its fits rightly
# warn that their residuals are no noise. To rank models on all rows with one fit each, use
# :class:`~skbattery.BasqModelSelector`.
models = ["SPM", "SPMe"]
grid = {"calibrator__simulator__model": models}
search = GridSearchCV(pipeline, grid, cv=folds, error_score="raise").fit(table, voltage)
scores = np.array([search.cv_results_[f"split{i}_test_score"] for i in range(n_folds)])
print(pd.DataFrame(scores, columns=models).rename_axis("fold").round(1))
print("Best:", search.best_params_)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 4.5), layout="constrained", width_ratios=[1, 2.5]
)
left.plot(models, scores.T, "o-", label=[f"Fold {i}" for i in range(n_folds)])
left.set(ylabel="Log-evidence of the held-out rows [nat]", xmargin=0.3)
left.legend()
best = search.best_estimator_
labels = {"xlabel": "Time [s]", "ylabel": "Voltage [V]"}
display = PredictiveDisplay.from_estimator(
    best[-1], best[:-1].transform(table), voltage, ax=right, **labels
)
display.ax_.set_title(best[-1].simulator.model)
plt.show()
