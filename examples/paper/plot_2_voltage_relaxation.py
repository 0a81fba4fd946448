"""
Voltage relaxation: which parameters do the data separate?
==========================================================

A silicon electrode's voltage creeps on for days after the current stops. We fit a three-parameter
law to one day of rest by expectation propagation (EP) over two time windows, and ask how well the
final voltage is known. Then we try the same law on a real cell.

This is Example 2 of Kuhn et al. Their measurement is not at hand, so the silicon data are
synthetic.
"""

# %%
# Data and prior
# --------------
# The prior is the paper's: log-normal, with its 95 % region touching these bounds.
import matplotlib.pyplot as plt
import numpy as np

from skbattery import EpCalibrator, SoberCalibrator
from skbattery.datasets import DatasetUnavailableError, fetch_lgm50_relaxation, make_relaxation
from skbattery.models import SiliconRelaxation
from skbattery.noise import ModelError
from skbattery.plots import CornerDisplay, CorrelationDisplay, PredictiveDisplay
from skbattery.priors import normal_from_bounds

silicon = make_relaxation(random_state=0)
print("Using synthetic silicon data, made with", silicon.params)
model = SiliconRelaxation()
bounds = {"dU": (0.01, 0.2), "slope": (0.001, 0.2), "tau": (1e3, 1e7)}
prior = normal_from_bounds(bounds, log=True)

labels = {"dU": "Final change [V]", "slope": "Log-slope [V]", "tau": "Time scale [s]"}
axis_names = {"xlabel": "Time at rest [s]", "ylabel": "Voltage change [V]", "log_x": True}

# %%
# EP over two windows
# -------------------
# The windows meet at 10,000 s. Dampening leaves about half of the likelihood out, which makes
# it less likely that the result closes in on the wrong place.
settings = {"max_evals": 1000, "random_state": 0}
paper_ep = {"windows": [1e4], "n_passes": 2, "final_dampening": 0.5}
ep = EpCalibrator(model, prior, silicon.noise, **paper_ep, **settings).fit(silicon.X, silicon.y)
print(ep.summary())

# %%
# There is one peak, but it is long and tilted: the parameters can stand in for each other.
CornerDisplay.from_estimator(ep, labels=labels, truth=silicon.params)
CorrelationDisplay.from_estimator(ep, labels=labels)

# %%
# EP's predictive posterior must still contain the data; ``fit`` warns if it does not. The curves
# agree over the measured day, and part beyond it.
month = np.geomspace(10, 3e6, 150)[:, None]
PredictiveDisplay.from_estimator(ep, silicon.X, silicon.y, X_model=month, **axis_names)

# %%
# The exact posterior
# -------------------
# EP's result is normal by construction, and it has warned us that the true one is not. As a
# ``proposal``, it shows a full calibration where to start. As a ``prior``, it would count the same
# data twice. The exact posterior is skewed: the data bound the final voltage from below only, and
# it is the prior on the time scale that ends the ridge.
exact = SoberCalibrator(model, prior, silicon.noise, proposal=ep.posterior_, **settings)
print(exact.fit(silicon.X, silicon.y).summary())
CornerDisplay.from_estimator(exact, labels=labels, truth=silicon.params)

# %%
# Could we have stopped after the first window?
early = silicon.time < 1e4
hasty = SoberCalibrator(model, prior, silicon.noise, **settings)
hasty.fit(silicon.X[early], silicon.y[early])
for name, fit in [("10,000 s", hasty), ("one day", exact), ("one day, by dampened EP", ep)]:
    low, high = 1e3 * fit.posterior_.interval(0.95)[0]
    print(f"Final change after {name}: {low:.1f} to {high:.1f} mV (95 %)")

# %%
# A real cell
# -----------
# An LG M50 rests for six hours after a full discharge (Kirkaldy et al. 2024). It recovers by 0.4 V,
# beyond the paper's prior, so the voltage bounds are ten times higher. The law misses such data by
# a smooth curve, which ``ModelError`` allows for. The law is one of the logarithm of time.
try:
    cell = fetch_lgm50_relaxation(max_points=None)
except (DatasetUnavailableError, ImportError) as error:
    print(f"Using a synthetic six-hour rest. {error}")
    like_m50 = {"dU": 0.42, "slope": 0.14, "tau": 2e4}
    rest = make_relaxation(60, duration=21600, params=like_m50, random_state=0)
    X, y = rest.X, rest.y
else:
    print("Using the real LG M50 rest.", cell.credit)
    resting = cell.time > cell.rest_start  # This leaves out the ohmic step, as the law does.
    time, voltage = cell.time[resting] - cell.rest_start, cell.voltage[resting]
    X, y = time[time >= 10, None], voltage[time >= 10] - voltage[0]

wide = normal_from_bounds({**bounds, "dU": (0.1, 2.0), "slope": (0.01, 2.0)}, log=True)
real = EpCalibrator(model, wide, ModelError(log=True), **paper_ep, **settings).fit(X, y)
print(real.summary())

# %%
# Each window infers its own noise. On the real cell, the law follows the late one closely, and
# misses the early one by up to 20 mV, which the band allows for.
CornerDisplay.from_estimator(real, labels=labels)
PredictiveDisplay.from_estimator(real, X, y, X_model=month[month[:, 0] < 3e5], **axis_names)
plt.show()
