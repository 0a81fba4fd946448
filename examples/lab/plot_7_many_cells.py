"""
Many like cells: how much do they differ?
=========================================

Baumhöfer et al. (2014) aged 48 cells of one type in the same way. We ask what a typical cell is
like and how far the cells spread, and we forecast the life of a young cell from the others.
"""

# %%
# Data
# ----
# Each cell has check-ups at its own cycles. The first one is set aside, to be the young cell.
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import loguniform
from sklearn.pipeline import make_pipeline

from skbattery import ActiveInverseSurrogate, DirectCalibrator, PopulationCalibrator, datasets
from skbattery.features import CurveAligner
from skbattery.models import KneeModel
from skbattery.noise import ModelError
from skbattery.plots import PopulationDisplay

n_cells = 48
try:
    young, *cells = [datasets.fetch_baumhofer2014(i) for i in range(n_cells)]
    print(young.credit)
except datasets.DatasetUnavailableError as error:
    print(f"Using synthetic cells. {error}")
    usual = {"rate0": 1.5e-4, "knee1": 1100, "rate1": 6.5e-4, "knee2": 1750, "rate2": 3.5e-4}
    rng = np.random.default_rng(0)
    truths = [{k: v * rng.lognormal(0, 0.08) for k, v in usual.items()} for _ in range(n_cells)]
    young, *cells = [datasets.make_knee_curve(params=one, random_state=rng) for one in truths]

model = KneeModel(2)
prior = {
    "rate0": loguniform(3e-5, 1e-3),
    "knee1": loguniform(500, 1500),
    "rate1": loguniform(3e-5, 3e-3),
    "knee2": loguniform(1300, 2500),
    "rate2": loguniform(3e-5, 3e-3),
}

# %%
# The population
# --------------
# The rows of all cells are stacked, and ``groups`` says whose each is.
X, y = np.vstack([cell.X for cell in cells]), np.concatenate([cell.y for cell in cells])
groups = np.repeat(range(len(cells)), [len(cell.y) for cell in cells])
calibrator = DirectCalibrator(model, prior, ModelError())
population = PopulationCalibrator(calibrator, random_state=0).fit(X, y, groups=groups)
print(population.summary())

# %%
# A cell whose own curve leaves a parameter open borrows from the others.
PopulationDisplay.from_estimator(population, params=["rate0", "knee1", "knee2"])

# %%
# The life of a young cell
# ------------------------
# Its check-ups up to cycle 820 show no knee. But cells that fade faster at first reach their knee
# earlier, and the population has learnt that.
early = young.X[:, 0] <= 820
forecast = DirectCalibrator(model, population.population_, ModelError(), random_state=0)
forecast.fit(young.X[early], young.y[early])
cycles = np.arange(0.0, 2401, 5)[:, None]
draws = forecast.posterior_.to_dataframe(500, random_state=0)
futures = np.array([model(cycles, row) for row in draws.to_dict("records")])
lives = cycles[(futures < 0.7).argmax(axis=1), 0]
print("Cycles to 70 %, with a 90 % interval:", np.quantile(lives, [0.05, 0.5, 0.95]).round())

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.fill_between(
    cycles[:, 0], *np.quantile(futures, [0.05, 0.95], axis=0), alpha=0.3, label="Forecast"
)
ax.plot(young.X[early], young.y[early], "ko", label="Known")
ax.plot(young.X[~early], young.y[~early], "ko", fillstyle="none", label="Measured later")
ax.set(xlabel="Cycle", ylabel="Relative capacity")
ax.legend()

# %%
# All cells from one set of simulations
# -------------------------------------
# If the model were slow, a fit of each cell would take too long. An inverse surrogate lets the
# measured curves steer one set of simulations, and then gives each cell's own posterior.
design = np.unique(X, axis=0)
inverse = ActiveInverseSurrogate(model, prior, design, noise=ModelError(), random_state=0)
pipeline = make_pipeline(CurveAligner(design), inverse).set_output(transform="pandas")
estimates = pipeline.fit_transform(cells)
print(inverse.summary(), estimates.head(), sep="\n\n")
plt.show()
