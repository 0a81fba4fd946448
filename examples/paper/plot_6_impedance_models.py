"""
Impedance: which model does a spectrum need?
============================================

A thin electrode should behave like a single particle. In a thick one the electrolyte matters, and
only the DFN resolves it. We ask the evidence whether the spectra agree, and then whether they can
tell the double layer of an anode from its solid electrolyte interphase (SEI).

This is Example 6 of Kuhn et al.
"""

# %%
# Data
# ----
# Günther et al. (2025) measured NMC electrodes of 17, 42 and 80 µm. Their spectrum 1 is at 89 %
# lithiation, and spectrum 12 at 45 %. Add to the two lists to compare more of them.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.constants import R, epsilon_0, physical_constants
from scipy.stats import loguniform, uniform

from skbattery import BasqModelSelector, SoberCalibrator, datasets
from skbattery.features import DistributionOfRelaxationTimes, DrtPeakDistance
from skbattery.models import PybammImpedance
from skbattery.noise import ModelError
from skbattery.plots import DrtDisplay, EvidenceDisplay, NyquistDisplay, ViolinDisplay

thicknesses = [80]
lithiations = [89]

DIFFUSIVITY = "Positive particle diffusivity [m2.s-1]"
# The size of the measured discs, for synthetic cells.
DISC = {"Electrode height [m]": 0.016, "Electrode width [m]": 0.016}
rng = np.random.default_rng(0)


def measured(spectrum):
    """The rows that the source fits, and the cell as arguments of ``PybammImpedance``."""
    low, high = spectrum.fit_window
    rows = (spectrum.frequency >= 0.99 * low) & (spectrum.frequency <= high)
    cell = datasets.load_cell(spectrum.cell, stoichiometry=spectrum.stoichiometry)
    return spectrum.X[rows], spectrum.y[rows], cell


def with_noise(y):
    return y + 0.02 * np.linalg.norm(y, axis=1, keepdims=True) * rng.normal(size=y.shape)


def real_electrode(thickness, lithiation):
    index = {89: 1, 45: 12}[lithiation]
    return measured(datasets.fetch_gunther2025(thickness, index, bins_per_decade=5))


def synthetic_electrode(thickness, lithiation):
    overrides = DISC | {
        "Positive electrode thickness [m]": thickness * 1e-6,
        "Initial concentration in positive electrode [mol.m-3]": 48230 * lithiation / 100,
    }
    cell = {
        "parameter_values": "Xu2019",
        "overrides": overrides,
        "options": {"working electrode": "positive"},
        "electrode": "positive",
        "reference_position": 1.0,
    }
    X = np.logspace(-4, 2, 30)[:, None]
    return X, with_noise(PybammImpedance("DFN", **cell)(X, {DIFFUSIVITY: 3e-15})), cell


conditions = [(thickness, lithiation) for lithiation in lithiations for thickness in thicknesses]
try:
    spectra = {condition: real_electrode(*condition) for condition in conditions}
    print("Using the real NMC spectra of Günther et al., J. Electrochem. Soc. 172, 030525 (2025).")
except (datasets.DatasetUnavailableError, ImportError) as error:
    spectra = {condition: synthetic_electrode(*condition) for condition in conditions}
    print(f"Using synthetic DFN spectra with 2 % of noise. {error}")

# %%
# SPM, SPMe and DFN
# -----------------
# The parameters are the paper's, of which the SPM has the first three. The ranges are wider:
# within the paper's, no model comes near five of the six spectra. The SPM has no ohmic resistance,
# which the paper's criterion does not see but a likelihood does. So it also runs with a resistor.
#
# A model misses a spectrum by a smooth curve, which ``ModelError`` allows for.
prior = {
    DIFFUSIVITY: loguniform(1e-17, 1e-12),
    "Positive electrode double-layer capacity [F.m-2]": loguniform(0.01, 5),
    "Positive electrode exchange-current density [A.m-2]": loguniform(0.01, 10),
    "Positive electrode Bruggeman coefficient (electrolyte)": uniform(1, 4),
    "Positive electrode conductivity [S.m-1]": loguniform(1e-3, 10),
    "Electrolyte diffusivity [m2.s-1]": loguniform(1e-11, 1e-8),
}
noise = ModelError()
models = ["SPM", "SPM + R", "SPMe", "DFN"]
settings = {"max_evals": 960, "batch_size": 48, "random_state": 0}


def candidates(names, cell, **criterion):
    for name in names:
        model, _, resistor = name.partition(" + ")
        own_prior = dict(list(prior.items())[: 3 if model == "SPM" else 6])
        if resistor:
            own_prior["Series resistance [Ohm]"] = loguniform(0.1, 100)
        simulator = PybammImpedance(model, **cell)
        yield name, SoberCalibrator(simulator, own_prior, **criterion, **settings)


def tabulate(selector, X, y):
    """The ranking, with the root mean square of |ΔZ| / |Z| at each posterior's peak."""
    errors = [fit.simulator(X, fit.map_params_) - y for fit in selector.estimators_]
    misfit = np.sqrt(np.mean(np.square(errors).sum(2) / np.square(y).sum(1), axis=1))
    table = selector.results_.filter(regex="evidence|converged|n_evals|epsilon")
    return table.assign(misfit_percent=100 * misfit).round(2).to_string()


selectors = {}
for (thickness, lithiation), (X, y, cell) in spectra.items():
    selector = BasqModelSelector(list(candidates(models, cell, noise=noise))).fit(X, y)
    selectors[thickness, lithiation] = selector
    print(f"\n{thickness} µm at {lithiation} %: {selector.summary().splitlines()[0]}")
    print(tabulate(selector, X, y), flush=True)


def panels_by_condition(height):
    size = (1.5 + 4.5 * len(thicknesses), height * len(lithiations))
    options = {"figsize": size, "layout": "constrained", "squeeze": False}
    axes = plt.subplots(len(lithiations), len(thicknesses), **options)[1].ravel()
    for (thickness, lithiation), ax in zip(conditions, axes, strict=True):
        ax.set_title(f"{thickness} µm, {lithiation} % lithiated")
    return zip(conditions, axes, strict=True)


for condition, ax in panels_by_condition(2.4):
    EvidenceDisplay.from_estimator(selectors[condition], ax=ax)

# %%
# An evidence only ranks. Whether the winner is any good shows in its spectra.
for condition, ax in panels_by_condition(3.6):
    X, y, _ = spectra[condition]
    NyquistDisplay.from_estimator(selectors[condition], X, y, ax=ax)
    ax.set_title(f"{ax.get_title()}: {selectors[condition].best_name_}")
    ax.legend(loc="upper left")

# %%
# Diffusivity
# -----------
# The material is the same, so its diffusivity should not depend on the thickness. The paper finds
# that the spectra fix it only to within a factor of ten.
size = (5.5 * len(lithiations), 4)
figure, axes = plt.subplots(1, len(lithiations), figsize=size, layout="constrained", sharey=True)
for lithiation, ax in zip(lithiations, np.ravel(axes), strict=True):
    fits = {
        thickness: dict(zip(models, selectors[thickness, lithiation].estimators_, strict=True))
        for thickness in thicknesses
    }
    xlabel = f"Thickness [µm], at {lithiation} % lithiation"
    ViolinDisplay.from_estimators(fits, DIFFUSIVITY, ax=ax, xlabel=xlabel)
    for thickness in thicknesses:
        low, high = fits[thickness]["DFN"].posterior_.quantile([0.025, 0.975])[:, 0]
        print(f"DFN, {thickness} µm at {lithiation} %: {low:.1e} to {high:.1e} m²/s (95 %)")

# %%
# The paper's pseudo-evidence
# ---------------------------
# The paper has no likelihood. It compares the peaks of the distributions of relaxation times
# (DRT), and asks which share of the prior comes within a distance epsilon of the data. That share
# compares with others at the same epsilon, and never with a true evidence. We allow one decade for
# each measured peak, and compare the SPM with the DFN at 89 %.
pseudo = {}
for thickness in thicknesses:
    X, y, cell = spectra[thickness, 89]
    n_peaks = len(DistributionOfRelaxationTimes(X[:, 0]).fit([y]).peaks([y])[0])
    by_peaks = candidates(["SPM", "DFN"], cell, discrepancy=DrtPeakDistance(X), epsilon=n_peaks)
    pseudo[thickness] = BasqModelSelector(list(by_peaks), dimension_correction=True).fit(X, y)
    print(f"\n{thickness} µm at 89 %, by DRT peaks: {pseudo[thickness].summary().splitlines()[0]}")
    print(tabulate(pseudo[thickness], X, y), flush=True)

# %%
# The two criteria side by side, on the thickest electrode. Peaks at about the right place still
# leave the spectrum wide open.
X, y, _ = spectra[80, 89]
rankings = {"likelihood": selectors[80, 89], "DRT peaks": pseudo[80]}
parts = plt.figure(figsize=(12, 6), layout="constrained").subfigures(2, 2, height_ratios=[1, 1.8])
for (criterion, selector), (upper, lower) in zip(rankings.items(), parts.T, strict=True):
    EvidenceDisplay.from_estimator(selector, ax=upper.subplots()).ax_.set_title(f"By {criterion}")
    ax = lower.subplots()
    DrtDisplay.from_estimator(selector.estimators_[-1], X, y, ax=ax)
    ax.set_title(f"DFN, fitted by {criterion}")
    ax.legend(loc="upper left")

# %%
# Double layer or SEI: which is faster?
# -------------------------------------
# Between 10 Hz and 10 kHz, the anode of an LG MJ1 shows two overlapping arcs. The paper assigns
# them by two sets of priors, which suit an electrode 291 times as large as the sample. We fit the
# two time constants instead, one on each side of the window's middle, so that the two orders differ
# in nothing else. The capacitance and the permittivity follow from them.
SEI = {"SEI thickness [m]": 2e-7, "SEI ionic conductivity [S.m-1]": 0.02, "SEI porosity": 0.08}
EXCHANGE = "Negative electrode exchange-current density [A.m-2]"
BRUGGEMAN = "SEI Bruggeman coefficient"
THERMAL_VOLTAGE = R * 298.15 / physical_constants["Faraday constant"][0]


def to_pybamm(params):
    params = dict(params)
    capacity = params.pop("Double-layer time [s]") * params[EXCHANGE] / THERMAL_VOLTAGE
    conductivity = SEI["SEI ionic conductivity [S.m-1]"] * SEI["SEI porosity"] ** params[BRUGGEMAN]
    permittivity = params.pop("SEI time [s]") * conductivity / epsilon_0
    return params | {
        "Negative electrode double-layer capacity [F.m-2]": capacity,
        "SEI relative permittivity": permittivity,
    }


def anode(X, params):
    return anode_model(X, to_pybamm(params))


try:
    X, y, cell = measured(datasets.fetch_kuhn2026(3))
    anode_model = PybammImpedance("DFN", **cell, sei=True, overrides=SEI)
    print("\nUsing the real anode of Kuhn et al., Digital Discovery (2026).")
except (datasets.DatasetUnavailableError, ImportError) as error:
    electrolyte = {
        "Anion transference number in SEI": 0.9,
        "Mass density of electrolyte [kg.m-3]": 1300,
        "Mass density of cations in electrolyte [kg.m-3]": 70,
        "Molar mass of electrolyte solvent [kg.mol-1]": 0.09,
        "Solvent concentration [mol.m-3]": 13000,
        "Partial molar volume of electrolyte solvent [m3.mol-1]": 7.5e-5,
    }
    overrides = DISC | SEI | electrolyte
    anode_model = PybammImpedance(
        "DFN", "Chen2020", electrode="negative", sei=True, overrides=overrides
    )
    truth = {"Double-layer time [s]": 1e-4, "SEI time [s]": 3e-3, EXCHANGE: 3, BRUGGEMAN: 2.8}
    X = np.logspace(1, 4, 25)[:, None]
    y = with_noise(anode(X, truth | {"Series resistance [Ohm]": 0.8}))
    print(f"\nUsing a synthetic anode with a fast double layer. {error}")

fast, slow = loguniform(5e-6, 5e-4), loguniform(5e-4, 5e-2)
shared = {
    EXCHANGE: loguniform(0.1, 100),
    BRUGGEMAN: uniform(1.5, 3.5),
    "Series resistance [Ohm]": uniform(0, 3),
}
orders = {
    "Double layer faster": {"Double-layer time [s]": fast, "SEI time [s]": slow} | shared,
    "SEI faster": {"Double-layer time [s]": slow, "SEI time [s]": fast} | shared,
}
ordering = BasqModelSelector(
    [(name, SoberCalibrator(anode, one, noise, **settings)) for name, one in orders.items()]
).fit(X, y)
print(ordering.summary().splitlines()[0])
print(tabulate(ordering, X, y))

# %%
# Before believing the order, look at what each implies. A double layer has about 0.1 F/m², and the
# salts of an SEI have a relative permittivity near 10.
implied = [to_pybamm(fit.map_params_) for fit in ordering.estimators_]
print(pd.DataFrame(implied, index=list(orders)).T.to_string(float_format="{:.3g}".format))

upper, lower = plt.figure(figsize=(11, 5), layout="constrained").subfigures(2, height_ratios=[2, 1])
for name, fit, ax in zip(orders, ordering.estimators_, upper.subplots(1, 2), strict=True):
    NyquistDisplay.from_estimator(fit, X, y, ax=ax).ax_.set_title(name)
EvidenceDisplay.from_estimator(ordering, ax=lower.subplots())
plt.show()
