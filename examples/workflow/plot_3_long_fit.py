"""
A long fit, with a checkpoint and Dask
======================================

A study with a slow simulator must outlive a crash, and should use every core within reach. Here a
quick DFN stands in for that simulator, and two local processes for the cluster.
"""

# %%
# The problem
# -----------
# ``checkpoint`` stores each simulation as soon as it finishes, and ``timeout`` ends one that hangs.
import tempfile
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
from distributed import Client, LocalCluster
from scipy.stats import loguniform
from sklearn.base import clone

import skbattery
from skbattery.datasets import make_discharge
from skbattery.plots import ConvergenceDisplay

model = "DFN"
prior = {
    "Negative particle diffusivity [m2.s-1]": loguniform(3e-15, 3e-13),
    "Positive particle diffusivity [m2.s-1]": loguniform(1e-15, 1e-13),
    "Contact resistance [Ohm]": loguniform(1e-3, 0.03),
}
truth = dict(zip(prior, [1e-14, 6e-15, 0.008], strict=True))


def study(folder):
    # This draw of the noise puts even the least-squares fit three deviations from the truth.
    data = make_discharge(model=model, params=truth, random_state=0)
    print(f"Using a synthetic {model} discharge with {truth}.")
    checkpoint = Path(folder, "discharge.ckpt")
    settings = {"timeout": 120, "checkpoint": checkpoint, "random_state": 0}

    # The first sitting ends too early, and warns of it. Here its budget runs out, but after Ctrl-C
    # or a power cut the file would serve just as well.
    first = skbattery.SoberCalibrator(data.simulator, prior, max_evals=24, **settings)
    first.fit(data.X, data.y)
    print(f"{first.n_evals_} simulations are in the checkpoint. Converged: {first.converged_}.")

    # A new estimator knows nothing but the file, and goes on from the simulations in it.
    return clone(first).set_params(max_evals=1000).fit(data.X, data.y)


# %%
# Run it on a cluster
# -------------------
# Inside joblib's Dask back end, a fit sends its batches to the cluster. For other machines, replace
# ``LocalCluster`` by one from dask-jobqueue, and give the checkpoint a folder that lasts. Dask's
# local workers import this script, hence the guard.
n_workers = 2
if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=n_workers, threads_per_worker=1, **local) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        calibrator = study(folder)
    print(calibrator.summary())
    ConvergenceDisplay.from_estimator(calibrator, labels={"rmse": "Best RMSE [V]"})
    plt.show()
