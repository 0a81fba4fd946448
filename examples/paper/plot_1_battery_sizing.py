"""
Battery sizing: how much extra capacity pays?
=============================================

A battery stores each day's solar energy for the night. Its solid electrolyte interphase (SEI) grows
fastest near full charge, so a battery that is larger than it needs to be lives longer. Which size
buys the most lifetime per extra capacity?

This is Example 1 of Kuhn et al. It is a pure simulation and uses no measurements.
"""

# %%
# The objective
# -------------
# Life ends at 80 % of the capacity. The SEI alone takes two centuries to get there, so we count
# lifetime in per cent of the smallest battery's. That does not move the optimum.
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import uniform

from skbattery import SoberOptimizer
from skbattery.models import SeiGrowth

print("Using the simulated SEI growth of von Kolzenberg et al. (2020), and no measurements.")
model = SeiGrowth()
shortest_life = model.end_of_life({"oversize": 1.0})


def extra_life(extra_capacity):
    """Both in per cent."""
    return 100 * (model.end_of_life({"oversize": 1 + extra_capacity / 100}) / shortest_life - 1)


def gain(params):
    return extra_life(params["extra capacity [%]"]) / params["extra capacity [%]"]


# %%
# Search
# ------
# The prior says where the optimum may lie: between 0 and 20 % of extra capacity.
prior = {"extra capacity [%]": uniform(0, 20)}
settings = {"max_evals": 32}
optimizer = SoberOptimizer(gain, prior, maximize=True, random_state=0, **settings).fit()
print(optimizer.summary())

# %%
# Check against a dense scan
# --------------------------
# With one parameter and a cheap model we can afford to look everywhere. With five we could not.
sizes = np.linspace(0.01, 20, 2000)
lives = np.array([extra_life(size) for size in sizes])
best = sizes[np.argmax(lives / sizes)]
print(f"A scan of {len(sizes)} sizes finds {best:.2f} %. The paper finds about 10 %.")

# %%
# The posterior is not the gain. It shows where the optimum may still lie, given the evaluations so
# far, and it narrows with every batch. It knows nothing of errors in the ageing model: the flat
# top of the gain says more about how much the exact size matters.
first_batch = SoberOptimizer(gain, prior, max_evals=8, random_state=0).fit()

figure, axes = plt.subplots(3, sharex=True, figsize=(6.5, 7.5), layout="constrained")
axes[0].plot(sizes, lives)
axes[0].set_ylabel("Extra lifetime [%]")

axes[1].plot(sizes, lives / sizes, label="Dense scan")
axes[1].plot(*optimizer.evaluations_.to_numpy().T, "k.", label="Evaluations")
axes[1].set_ylabel("Extra lifetime per\nextra capacity [% / %]")

for fit, colour in ((first_batch, "C1"), (optimizer, "C2")):
    draws = fit.sample_posterior(20_000, random_state=0)[:, 0]
    shares, edges = np.histogram(draws, bins=100, range=(0, 20))
    label = f"After {fit.n_evals_} evaluations"
    axes[2].stairs(shares / shares.max(), edges, fill=True, color=colour, alpha=0.7, label=label)
axes[2].set(xlabel="Extra capacity [%]", ylabel="Posterior of the optimum\n[relative to its peak]")

for ax in axes:
    ax.axvline(best, color="0.4", linestyle=":", label="Optimum of the scan")
axes[1].legend()
axes[2].legend()
plt.show()
