"""
What does one pulse say about the electrolyte?
==============================================

Before running an experiment, we can ask what it would reveal. An inverse surrogate answers for the
whole prior at once, not only around one guess. Here the experiment is a 5 C pulse, read at eight
times, and the unknowns are four parameters of electrolyte transport.

This is Example 5 of Kuhn et al., on synthetic data.
"""

# %%
# The simulator
# -------------
# The thermodynamic factor (TDF), diffusivity and conductivity depend on the concentration. The
# keyword-only arguments of these functions become parameters. The cell is that of the authors'
# script, and the output is its overpotential.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pybamm
from scipy.stats import loguniform

from skbattery import ActiveInverseSurrogate
from skbattery.models import PybammSimulator
from skbattery.plots import ClusterDisplay, CorrelationDisplay, CoverageDisplay


def thermodynamic_factor(c, T, *, curvature):
    return 1 + curvature * (c / 1000) ** 2


def diffusivity(c, T, *, scaling, magnitude):
    return magnitude * pybamm.exp(-scaling * (c / 1000 - 1))


def conductivity(c, T, *, kappa):
    return kappa / (c / 1000) * pybamm.exp(-(pybamm.log(c / 1000) ** 2))


cell = PybammSimulator(
    "DFN",
    "Ramadass2004",
    protocol=5.0,
    output=lambda variables: variables["Voltage [V]"] - variables["Bulk open-circuit voltage [V]"],
    overrides={
        "Thermodynamic factor": thermodynamic_factor,
        "Electrolyte diffusivity [m2.s-1]": diffusivity,
        "Electrolyte conductivity [S.m-1]": conductivity,
    },
)
prior = {
    "curvature": loguniform(0.1, 4),
    "scaling": loguniform(0.2, 2),
    "magnitude": loguniform(3e-10, 1e-9),
    "kappa": loguniform(0.5, 2),
}
labels = {
    "curvature": "TDF curvature [-]",
    "scaling": "Diffusivity scaling [-]",
    "magnitude": "Diffusivity [m2.s-1]",
    "kappa": "Conductivity [S.m-1]",
}
times = np.logspace(-3, 2, 8)[:, None]

# %%
# Training
# --------
# What is identifiable depends on the noise. The authors' script adds 0.1 µV, which no cycler
# reaches, so we begin with 0.1 mV.
settings = {"max_evals": 256}
surrogate = ActiveInverseSurrogate(
    cell, prior, times, noise=1e-4, warm_start=True, random_state=0, **settings
).fit()
n_checks = 100
check = CoverageDisplay.from_estimator(surrogate, n_curves=n_checks, random_state=0, labels=labels)
print("Coverage of the 90 % intervals:", check.result.coverage.round(2))

# %%
# Four kinds of electrolyte
# -------------------------
# K-means groups the training parameters, and the surrogate infers each centre from its own curve.
result = surrogate.identifiability(n_clusters=4, random_state=0)
ClusterDisplay(result).plot(labels=labels)

# %%
# A correlation near 1 or -1 means that two parameters can stand in for each other.
figure, panels = plt.subplots(2, 2, figsize=(8, 7), sharex=True, sharey=True, layout="constrained")
for k, (correlation, ax) in enumerate(zip(result.correlations, panels.flat, strict=True)):
    display = CorrelationDisplay(correlation, result.names).plot(ax, labels=labels, colorbar=False)
    ax.set_title(f"Cluster {k + 1}")
figure.colorbar(display.im_, ax=panels, label="Correlation", shrink=0.6)

# %%
# Better and worse instruments
# ----------------------------
# The table gives the posterior's spread as a share of the prior's: near 1, the pulse says nothing.
# A warm start reuses the simulations, so another noise costs none. At 0.1 µV, the limit is no
# longer the instrument but the surrogate's own error. The intervals include it, and the fit warns.
original = {"curvature": 1.0, "scaling": 0.7, "magnitude": 7.5e-10, "kappa": 1.0}
curve = cell(times, original)
for noise in (1e-3, 1e-4, 1e-7):
    surrogate.set_params(noise=noise).fit()
    result = surrogate.identifiability(n_clusters=4, random_state=0)
    table = pd.DataFrame(result.std_ratios, [f"Cluster {k + 1}" for k in range(4)], list(prior))
    draws = np.log(surrogate.sample_posterior([curve], 4000, random_state=0)[0])
    table.loc["Original"] = draws.std(axis=0) / np.log(surrogate.prior_.sample(4000, 0)).std(axis=0)
    print(f"\nNoise {1e3 * noise:g} mV\n{table.round(3)}")
    print(f"Original, TDF against diffusivity: correlation {np.corrcoef(draws.T)[0, 2]:.2f}")
plt.show()
