"""
Train once, reuse for every cell
================================

An inverse surrogate is trained on one machine, stored with :mod:`pickle`, and then turns a whole
batch of measurements into parameters, without the simulator. The data here are synthetic.
"""

# %%
# Training
# --------
# The voltage of a pulse through a resistance and an RC element. Even a lambda can be stored.
import pickle
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import loguniform

from skbattery import ActiveInverseSurrogate
from skbattery.plots import CoverageDisplay

max_evals = 256
current, noise, times = 2.0, 5e-4, np.geomspace(0.1, 100, 20)[:, None]
prior = {
    "R0 [Ohm]": loguniform(0.01, 0.05),
    "R1 [Ohm]": loguniform(0.002, 0.05),
    "tau [s]": loguniform(1, 300),
}
trained = ActiveInverseSurrogate(
    lambda X, p: -current * (p["R0 [Ohm]"] - p["R1 [Ohm]"] * np.expm1(-X[:, 0] / p["tau [s]"])),
    prior,
    design=times,
    noise=noise,
    max_evals=max_evals,
    random_state=0,
).fit()

# %%
# Storing and loading
# -------------------
# A loaded surrogate opens its simulator only if asked to simulate, so one trained on PyBaMM
# predicts where PyBaMM is absent. As with any pickle, load only files that you trust.
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "surrogate.pkl"
    path.write_bytes(pickle.dumps(trained))
    print(f"{path.stat().st_size / 1e6:.1f} MB on disk")
    surrogate = pickle.loads(path.read_bytes())

# %%
# A batch of cells
# ----------------
# Three of the measurements have a spike from a loose contact. The surrogate picks them out.
n_cells = 1000
truth = trained.prior_.sample(n_cells, random_state=1)
curves = np.array([trained.simulator(times, dict(zip(prior, row, strict=True))) for row in truth])
curves += np.random.default_rng(2).normal(0, noise, curves.shape)
curves[[5, 42, 77], 10] -= 0.01

unfamiliar = surrogate.is_unfamiliar(curves)
print("Unlike anything in training:", np.flatnonzero(unfamiliar))
curves, truth = curves[~unfamiliar], truth[~unfamiliar]

start = time.perf_counter()
mean, std = surrogate.predict(curves, return_std=True)
print(f"{1e3 * (time.perf_counter() - start) / len(curves):.1f} ms per curve")

# %%
# Each curve has its own uncertainty. A time constant longer than the measurement, or one with a
# small resistance, is known poorly, and its error bar says so.
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
dots = left.scatter(truth[:, 2], 1e3 * truth[:, 1], 12, 100 * std[:, 2] / mean[:, 2], norm="log")
left.set(xscale="log", yscale="log", xlabel="True tau [s]", ylabel="True R1 [mΩ]")
figure.colorbar(dots, ax=left, label="Standard deviation of tau [%]")
CoverageDisplay.from_estimator(surrogate, curves, truth, ax=right)
plt.show()
