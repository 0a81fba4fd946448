"""
Which circuit does a spectrum support?
======================================

A circuit with more elements always fits at least as well. The evidence says whether the spectrum
needs them. We rank five circuits on a Panasonic 18650PF cell at 0 °C, with no starting values.
"""

# %%
# Data
# ----
# For a file of your own, use :func:`skbattery.io.read_impedance`.
import matplotlib.pyplot as plt

from skbattery import BasqModelSelector, DirectCalibrator, datasets
from skbattery.models import EquivalentCircuit
from skbattery.noise import ModelError
from skbattery.plots import CornerDisplay, EvidenceDisplay, NyquistDisplay

try:
    data = datasets.fetch_panasonic_spectrum(0)
    print(data.credit)
except datasets.DatasetUnavailableError as error:
    data = datasets.make_impedance(random_state=0)
    print(f"Using a synthetic spectrum with two arcs. {error}")

# %%
# Rank
# ----
# The strings are in the notation of impedance.py. Each default prior spans all values at which an
# element could show in this spectrum.
strings = [
    "L0-R0-p(R1,C1)-W1",
    "L0-R0-p(R1,CPE1)-W1",
    "L0-R0-p(R1,C1)-p(R2-Wo1,C2)",
    "L0-R0-p(R1,CPE1)-p(R2,CPE2)-W1",
    "L0-R0-p(R1,CPE1)-p(R2-Wo1,CPE2)",
]
fits = []
for string in strings:
    circuit = EquivalentCircuit(string)
    prior = circuit.default_prior(data.X, data.y)
    fits.append((string, DirectCalibrator(circuit, prior, ModelError(), random_state=0)))

ranking = BasqModelSelector(fits).fit(data.X, data.y)
print(ranking.summary())
EvidenceDisplay.from_estimator(ranking)

# %%
# An evidence only ranks, so look at the fits too. Here are the worst and the best.
figure, panels = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
for i, ax in zip(ranking.log_evidence_.argsort()[[0, -1]], panels, strict=True):
    NyquistDisplay.from_estimator(ranking.estimators_[i], data.X, data.y, ax=ax)
    ax.set_title(ranking.names_[i])

# %%
# How well are the elements known?
# --------------------------------
# Two like branches could swap places. They are reported in the order of their capacitances.
best = ranking.best_estimator_
print(best.summary())
CornerDisplay.from_estimator(best, parameters=[n for n in best.prior if n.startswith("R")])
plt.show()

# sphinx_gallery_thumbnail_number = 2
