"""
Ageing: which law does the SEI follow?
======================================

PyBaMM has several laws for the growth of the solid electrolyte interphase (SEI), and each can be
tuned to end at the measured loss. We rank three by the whole fade of LG M50T cells at two
temperatures, and then predict a third temperature.
"""

# %%
# Data
# ----
# Two cells in each chamber made 6,204 shallow cycles of about an hour, check-ups included.
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import loguniform, uniform
from sklearn.utils import Bunch

from skbattery import BasqModelSelector, SoberCalibrator, datasets
from skbattery.models import JointSimulator, PybammAgeing
from skbattery.noise import ModelError
from skbattery.plots import EvidenceDisplay


def synthetic(celsius):
    cycles = 517.0 * np.arange(1, 13)
    loss = 0.11 * np.sqrt(cycles * np.exp((celsius - 25) / 30))
    loss += np.random.default_rng(celsius).normal(0, 0.3, 12)
    return Bunch(X=cycles[:, None], y=loss, temperature=celsius)


try:
    chambers = {f"{celsius} °C": datasets.fetch_lgm50t_ageing(celsius) for celsius in (10, 25, 40)}
    print(chambers["25 °C"].credit)
except datasets.DatasetUnavailableError as error:
    chambers = {f"{celsius} °C": synthetic(celsius) for celsius in (10, 25, 40)}
    print(f"Using synthetic square-root fade. {error}")

# %%
# The simulator
# -------------
# Twenty simulated cycles stand for all of them, so a run takes a fraction of a second.
cycle = [
    "Discharge at 1C for 526 seconds",
    "Charge at 0.3C until 4.09 V",
    "Hold at 4.09 V for 36 minutes",
]
n_simulated = 20


def cell(law, chamber):
    campaign = {"cycle": cycle, "n_cycles": 6204, "n_simulated": n_simulated, "initial_soc": 0.85}
    celsius = chambers[chamber].temperature
    return PybammAgeing("SPM", "OKane2022", options={"SEI": law}, temperature=celsius, **campaign)


# %%
# Rank
# ----
# Each law has one rate and an activation energy. Their priors are equally wide, so that no law
# gains by a narrow one. The fastest rates wear the cell out, of which the fits warn.
rates = {
    "solvent-diffusion limited": "SEI solvent diffusivity [m2.s-1]",
    "interstitial-diffusion limited": "SEI lithium interstitial diffusivity [m2.s-1]",
    "reaction limited": "SEI reaction exchange current density [A.m-2]",
}
settings = {"random_state": 0}
seen, fits = ["25 °C", "40 °C"], []
for law, rate in rates.items():
    simulator = JointSimulator([(name, cell(law, name)) for name in seen])
    X, y = simulator.stack({name: (chambers[name].X, chambers[name].y) for name in seen})
    prior = {
        f"{rate} (factor)": loguniform(1e-2, 1e5),
        "SEI growth activation energy [J.mol-1]": uniform(0, 1e5),
    }
    fits.append((law, SoberCalibrator(simulator, prior, ModelError(), **settings)))

ranking = BasqModelSelector(fits).fit(X, y)
print(ranking.summary(), ranking.best_estimator_.summary(), sep="\n\n")
EvidenceDisplay.from_estimator(ranking)

# %%
# Predict the cold cells
# ----------------------
# All three laws slow down in the cold, but the real cells do not. Something else ages them there,
# and no evidence from the warm cells could have shown that.
grid = np.linspace(0, 6204, 100)[:, None]
figure, panels = plt.subplots(1, 3, figsize=(11, 4), sharey=True, layout="constrained")
for (name, data), ax in zip(chambers.items(), panels, strict=True):
    ax.plot(data.X, data.y, "k.", label="measured")
    for law, fit in zip(rates, ranking.estimators_, strict=True):
        ax.plot(grid, cell(law, name)(grid, fit.map_params_), label=law)
    ax.set(xlabel="Cycle", title=f"{name}, {'fitted' if name in seen else 'not fitted'}")
panels[0].set_ylabel("Loss of lithium inventory [%]")
panels[-1].legend(loc="lower right", fontsize="small")
plt.show()

# sphinx_gallery_thumbnail_number = 2
