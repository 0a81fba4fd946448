"""
Inverse modelling: which pulse came before?
===========================================

A cell has just been discharged, and all we have is half a minute of its relaxation. How strong was
the pulse, and how long? With many such snippets, fitting each would be wasteful. We train an
inverse surrogate once, and it then answers in milliseconds.

This is Example 4 of Kuhn et al., on synthetic data.
"""

# %%
# The simulator
# -------------
# PyBaMM's DFN model, with the current and the duration of the pulse as its parameters. Time counts
# from the end of the pulse. The priors are those of the authors' script.
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import loguniform

from skbattery import ActiveInverseSurrogate
from skbattery.features import SquareRootFit
from skbattery.models import Pulse, PybammSimulator
from skbattery.plots import CornerDisplay, CoverageDisplay

one_c = 0.6806  # A
pulse = Pulse("Current [A]", "Duration [s]", rest=300, origin="end")
cell = PybammSimulator("DFN", "Marquis2019", protocol=pulse)
prior = {"Current [A]": loguniform(0.02 * one_c, one_c), "Duration [s]": loguniform(10, 600)}
times, noise = np.arange(30.0)[:, None], 1e-4

# %%
# Training
# --------
# As in the paper, each snippet is reduced to the offset and slope of :math:`a + b \sqrt{t}`, fitted
# to its first half. The noise is that of the voltage; the surrogate carries it through the fit.
settings = {"max_evals": 192}
surrogate = ActiveInverseSurrogate(
    cell, prior, times, SquareRootFit(times, stop=14), noise, random_state=0, **settings
).fit()

# %%
# One snippet
# -----------
# The truth is 0.06 C for 80 s.
truth = {"Current [A]": 0.06 * one_c, "Duration [s]": 80.0}
snippet = cell(times, truth) + np.random.default_rng(0).normal(0, noise, len(times))

intervals = surrogate.predict_interval([snippet], level=0.95)[0]
for name, mean, (low, high) in zip(prior, surrogate.predict([snippet])[0], intervals, strict=True):
    print(f"{name}: {mean:.3g}, 95 % within {low:.3g} to {high:.3g} (truth {truth[name]:.3g})")

draws = surrogate.sample_posterior([snippet], 4000, random_state=0)[0]
CornerDisplay(draws, list(prior), surrogate.prior_.log_scale).plot(truth=truth)

# %%
# Checking the draws
# ------------------
# Simulating some draws completes the data: the pulse that we did not see, and the rest of the
# relaxation. The pulses differ, but the relaxations that follow can hardly be told apart.
n_draws = 24
rest = np.linspace(0, 300, 301)[:, None]
true_rest, gaps = cell(rest, truth), []
figure, (whole, zoom) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for current, duration in draws[:n_draws]:
    span = np.vstack([np.linspace(-duration, 0, 60)[1:-1, None], rest])
    voltage = cell(span, {"Current [A]": current, "Duration [s]": duration})
    gaps.append(1e3 * (voltage[-len(rest) :] - true_rest))
    (drawn,) = whole.plot(span, voltage, color="C1", alpha=0.4, linewidth=0.8)
    zoom.plot(rest, gaps[-1], color="C1", alpha=0.4, linewidth=0.8)
(measured,) = whole.plot(times, snippet, ".", color="C0")
zoom.plot(times, 1e3 * (snippet - true_rest[: len(times)]), ".", color="C0")
whole.legend([measured, drawn], ["Snippet", "Simulated draws"])
whole.set(xlabel="Time since the end of the pulse [s]", ylabel="Voltage [V]")
zoom.set(xlabel="Time since the end of the pulse [s]", ylabel="Gap to the true relaxation [mV]")
print(f"All draws relax within {np.abs(gaps).max():.2f} mV of the true curve.")

# %%
# Can the intervals be trusted?
# -----------------------------
# On fresh simulations from the whole prior, a 90 % interval should hold the truth 9 times in 10.
n_checks = 100
check = CoverageDisplay.from_estimator(surrogate, n_curves=n_checks, random_state=0).result
print(f"Coverage {check.coverage.round(2)}, where chance gives 0.9 ± {check.coverage_std:.2f}")
plt.show()
