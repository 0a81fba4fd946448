"""
A GITT of both electrodes
=========================

A galvanostatic intermittent titration (GITT) empties a cell in short pulses with rests between
them. With a reference electrode, one such test gives the open-circuit curve, the resistance and the
diffusion time of each electrode.
"""

# %%
# Data
# ----
# The cell was discharged in 40 pulses of 15 minutes. Its rests are too short to settle.
import matplotlib.pyplot as plt
import numpy as np

from skbattery import datasets, fit_gitt
from skbattery.io import CyclingData
from skbattery.models import PybammSimulator
from skbattery.plots import GittDisplay

n_pulses = 40


def measured(electrode):
    test = datasets.fetch_gitt_three_electrode(electrode)
    rows = np.cumsum(np.diff(1 * (test.current > 5e-4), prepend=0) > 0) <= n_pulses
    return CyclingData(test.time[rows], test.current[rows], test.voltage[rows])


def synthetic(electrode):
    time = np.arange(0, 1800.0 * n_pulses, 2)
    current = 0.45 * (np.abs(time % 1800 - 501) < 450)
    output = f"X-averaged {electrode} electrode surface potential difference [V]"
    cell = PybammSimulator("SPMe", "Chen2020", protocol=(time, current), output=output)
    noise = np.random.default_rng(0).normal(0, 1e-4, len(time))
    return CyclingData(time, current, cell(time[:, None], {}) + noise)


try:
    positive, negative = map(measured, ["positive", "negative"])
    print(datasets.fetch_gitt_three_electrode().credit)
except datasets.DatasetUnavailableError as error:
    print(f"Using a synthetic LG M50. {error}")
    positive, negative = map(synthetic, ["positive", "negative"])

figure, panels = plt.subplots(2, figsize=(8, 4.5), sharex=True, layout="constrained")
for ax, name, test in zip(panels, ["Positive", "Negative"], [positive, negative], strict=True):
    ax.plot((test.time - test.time[0]) / 3600, test.voltage)
    ax.set_ylabel(f"{name} [V]")
panels[1].set_xlabel("Time [h]")

# %%
# The positive electrode
# ----------------------
# The source states no particle size, so we assume a radius of 5 µm. The diffusivity is in
# proportion to its square.
table = fit_gitt(positive, radius=5e-6, random_state=0)
columns = ["SoC", "Open-circuit voltage [V]", "Resistance [Ohm]", "Diffusivity [m2.s-1]"]
print(table[columns].head().to_string())
GittDisplay(table).plot()

# %%
# The negative electrode
# ----------------------
# Without a radius, the last panel shows the diffusion time. On graphite's plateaus the potential
# does not follow the particle's surface, so no pulse can determine it there. Those are hollow.
table = fit_gitt(negative, random_state=0)
print(f"{table['determined'].sum()} of {len(table)} pulses determine the diffusion time.")
GittDisplay(table).plot()
plt.show()

# sphinx_gallery_thumbnail_number = 2
