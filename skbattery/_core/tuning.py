"""The constants that tune the evidence search, by stage. ``doc/method.rst`` describes the stages.

The comments say what each is for. No value is derived: they were found to work on the benchmark
cases, so run ``benchmarks/accuracy.py`` after a change, and never tune on
``benchmarks/random_problems.py``. Any change alters a seed's proposals, by which checkpoints
resume.

An *error* is the emulator's predicted one, in noise deviations. A *misfit* is a sum of squared
whitened residuals. ``X_PER_DIM`` counts once for each parameter, on top of any ``X``.
"""

from typing import NamedTuple


class Pace(NamedTuple):
    """How much work a round does."""

    retune_growth: float  # Tuning is dear, so it waits for this rise in the runs.
    tries_fine_rate: bool  # Whether a restart also tries short lengths.
    late_share: float  # Of the local searches, once further modes have been sought in vain.
    fair_efficiency: float  # A round draws again if fewer are effective.
    reuses_slopes: bool  # On the way to a ridge.
    early_share: float  # Of a round's draws, while the posterior is mostly hidden,
    early_attempts: int  # and how often it may draw then.
    most_rivals: int  # Modes that earn further local searches. A long ridge passes for many.
    sampling_tol: float  # Of tol, for the integral's draws.


def pace(dim: int) -> Pace:
    """With many parameters the method's own time counts, and it takes short cuts."""
    return THOROUGH if dim <= FEW_PARAMS else QUICK


FEW_PARAMS = 10  # Further ones add neither local searches nor draws to a round.
THOROUGH = Pace(
    retune_growth=1.1,
    tries_fine_rate=True,
    late_share=1.0,
    fair_efficiency=0.1,
    reuses_slopes=False,
    early_share=1.0,
    early_attempts=2,
    most_rivals=64,
    sampling_tol=1 / 3,
)
QUICK = Pace(
    retune_growth=1.25,
    tries_fine_rate=False,
    late_share=0.25,
    fair_efficiency=0.04,
    reuses_slopes=True,
    early_share=0.5,
    early_attempts=1,
    most_rivals=6,
    sampling_tol=0.45,
)

# Principal components
MAX_COMPONENTS = 64  # Bounds the cost of a prediction.
TRUNCATION = 0.03  # The whitened residual that they may leave out: far below the noise.
POOR_MISFIT = 100  # A run this far above the best counts half, so that good runs set the basis.
N_FIRST_RUNS = 64  # These show how far runs ordinarily lie from the best,
TYPICAL_QUANTILE = 0.3  # at a quantile so low that most of them may diverge.
DIVERGED = 10  # Runs beyond this multiple of that distance are drawn in.
NOISE_RANKS = (0, 2, 6, 14)  # The noise's quadrature must serve these runs, not the best alone.

# The Gaussian process
CAPACITY_PER_DIM, CAPACITY_RANGE = 80, (400, 1000)  # Runs in the process, whose cost is cubic.
HELD_CAPACITIES = 2  # Most runs that it is offered, as after a warm start.
TUNED_RUNS, TUNED_RUNS_PER_DIM = 100, 14  # A subset fixes the hyperparameters well enough.
RESTART_GROWTH = 1.7  # The rise in the runs after which tuning tries other starts.
RETUNE_STEPS, RESTART_STEPS = 12, 30  # A warm start needs fewer.
RESTART_SHARE = 0.5  # Beyond this share of the subset, a fresh kernel no longer catches up.
FIRST_RATE, FIRST_NUGGET = 0.5, 1e-6  # Tuning starts from smooth interpolation,
FINE_RATE, SUSPECT_NOISE = 8.0, 0.1  # and also from short lengths if it finds this noise variance.
GATE, GATE_PER_DIM = 30.0, 6  # The rise in misfit that is near the posterior, tails included.
NUGGET_SHARE = 0.1  # Of its distance beyond that, by which a poor run may be missed.
MAX_NUGGET_FACTOR = 1e3  # The largest nugget, relative to the kernel's amplitude.
GUESSWORK = 3.0  # The error at which the emulated likelihood means nothing.
NATS_PER_ERROR = 1.5  # So much error of the log-likelihood counts as an error of one.
CORE_GATES, CORE_RUNS_PER_DIM = 0.5, 3  # Held-out errors mean little without these runs this near.
RELEVANT_MISFIT = 4  # Plus one per parameter: held-out errors fade over this rise in misfit.
MAX_SURPRISE = 25.0  # One held-out run's squared error over its variance counts up to this,
MAX_STRAY_NATS = 3.0  # and one draw or node up to this, lest it decide a mean error.
FEASIBILITY_POWER = 4  # How sharply the chance of success falls between a success and a failure.
MAX_LOG_FAILURE_ODDS = 4.0  # Odds are infinite at a failed run, and would swamp any weight.

# Candidate modes
MODE_STARTS, MODE_STARTS_PER_DIM = 16, 2  # Local searches from the prior, and as many from runs,
START_RANK_POWER = 1.5  # among which this favours the better ones.
STARTS_PER_MODE, RIVAL_NATS = 4, 3  # More from the prior for each mode this near the heaviest.
MODE_STEPS = 21  # A search that is cut short goes on in the next round.
MAX_MODES = 64  # Bounds the cost on a rough landscape.
RELEVANT_NATS = 10  # Lighter modes get no draws. Laplace's method may be off by several nats,
LAPLACE_TEMPERATURE = 3  # so it must not starve the others either.
EXPLORED_ERROR = 1.0  # Below the noise, a place needs no more runs.
SPIKE_MISFIT, SPIKE_NATS = 0.5, 0.5  # Saving this share of misfit for so many extra nats,
SPIKE_ERROR = 1.5  # a mode counts as this unsure, however sure the emulator is.
NEGLIGIBLE_PARTS = 3  # Several candidates may each hold a part of the negligible share.
REACH_PER_NAT = 0.2  # The poorer a candidate, the further its true optimum may lie,
REACH_PRECISION = 4.0  # but within about half the prior's deviation.
N_PROBES = 8  # Points in that reach at which the optimistic bound is taken.
BOUND_DEVIATIONS = 2  # The bound's radius, beyond that of a typical error.
NATS_ABOVE_RUN, NATS_ABOVE_MODE = 2, 1  # A bound may beat the best run and mode by these.
MAX_EXTRA_LOG_VOLUME = 2  # Over the best candidate's: an unexplored one's own says little.
LUCK_POWER = 0.5  # A bound is divided by this power of 1 + error, which rarely falls just right.

# Non-implausible points, and the end of the search
POINT_STARTS, POINT_STEPS = 32, 9  # Local searches and their steps: rough optima will do.
ERROR_INFLATION = 2.0  # Far from its runs, the emulator errs by about twice what it predicts.
IMPLAUSIBLE_EXCESS = 10  # Of the squared implausibility over its mean, the number of components.
UNVISITED_ERROR = 3.0  # With less, the emulator's mean would show a mode.
SEARCHED_RUNS_PER_DIM = 12  # With fewer runs, the prior never counts as searched.
MISSING_SHARE = 2  # Trials go on until the chance of a further mode is so many negligible shares,
TRIALS_PER_DIM = 6  # and until there are this many since the last discovery.
DISCOVERY_NATS = 4  # A confirmed mode that is lighter than this is no discovery.

# Sampling the posterior
VAGUE_ERROR, N_MODES_JUDGED = 3.0, 3  # Sampling is wasted while the best few are all this unsure.
DRAWS, DRAWS_PER_DIM, MAX_MIXTURE = 400, 30, 12  # Per round, and the components split from them.
DRAWING_ATTEMPTS = 2  # In one round.
MOSTLY_HIDDEN = 0.5  # With a larger hidden share, the draws only show where to simulate next.
NEW_MODES_SHARE = 0.4  # Of the draws, for modes that the last round's mixture lacks.
MAX_FORGIVEN = 4.0  # Nats. With more, every unvisited place would pass for part of the posterior.
LIGHTEST_DRAW = 1e-4  # Of the mean weight: the emulator's error at lighter draws is of no interest.
MAX_HIDDEN_SHARE = 0.99  # Keeps the nats that it stands for finite.

# Batches
MIN_FIRST_DESIGN, FIRST_DESIGN_PER_DIM = 32, 8  # Enough to tune a first emulator.
MIN_BATCH, BATCH_GROWTH = 8, 1 / 12  # Batches grow with the runs, so that rounds stay few.
EARLY_EXPLORATION_SHARE, EXPLORATION_SHARE = 1 / 8, 1 / 16  # Before and after the first sample.
SEARCH_SHARE, REFINED_SEARCH_SHARE = 1 / 2, 15 / 16  # For modes: more, once the posterior is known.
POINT_SHARE = 1 / 8  # Kept for non-implausible points, which candidate modes would crowd out.
RUNS_PER_MODE, MIN_RUNS_PER_MODE = 3, 2  # Its optimum, and neighbours that pin down the slope.
MIN_AROUND, AROUND_PER_RUN = 16, 4  # Draws around each mode, from which those are chosen.
MIN_DESIGN, DESIGN_PER_RUN = 256, 32  # Prior draws from which exploration points are chosen,
OPTIMISTIC_SHARE = 1 / 8  # among this share with the highest optimistic bound.
MIN_REFINING, REFINING_PER_RUN = 200, 3  # Draws and hotter draws, each, to refine among.
HOT_TEMPERATURE = 3.0  # Runs just outside the posterior pin down its edge.
MAX_STD_QUANTILE = 0.9  # Caps the weights, or a few very unsure points would take the batch.
MAX_ODDS, MAX_REFINING_ODDS = 1.0, 10.0  # Of failure. Refining risks more, to find the edge.
FAILURE_PENALTY = 1e6  # Nats that rank exploration points last if they will probably fail.
UCB_WIDTH = 2.0  # The paper's beta, in deviations.
INTEGRATED_POINTS = 128  # Draws over which the variance removed by a run is averaged.
MIN_LANDMARKS, LANDMARKS_PER_FEATURE = 96, 3  # Nyström's method gets only its leading ones right.
N_MIRRORED = 16  # Of the best runs, the first that has a mirror image tests a symmetry.

# The check
CHECK_SIZE, CHECK_BUDGET_SHARE = 32, 1 / 4  # First nodes, unless they take more of the budget.
MIN_CHECK_SIZE = 8  # The scatter of fewer says too little to pass.
MIN_RECHECK_BUDGET = 16  # With less left, another check would be worse than the last.
CHECK_TOL = 0.8  # Of tol, for the nodes.
CHECK_SHARE, EXTENSION_SHARE = 0.35, 0.4  # Of the runs so far: nodes expected, and nodes added.
LAST_CHANCE = 1.5  # A check is due anyway once the budget is down to this multiple of its nodes.
HIDDEN_MARGIN = 2  # The integral's draws may show this multiple of the negligible share as hidden.
DRAWS_PER_PROBE = 500  # Runs at hidden draws are of no use if more than one in so many hide mass.
RECHECK_GROWTH = 1.03  # The growth in the runs that is awaited after a failed check.
MAX_RECOMBINED, CHECK_CANDIDATES = 64, 768  # Nodes at a time, as the cost grows fast, from so many.
UNTILTED_SHARE, TILTED_SHARE = 0.7, 0.3  # The first bounds the weight of any node.
MAX_TILT_NATS = 5.0  # The tilt is exponential, so one wild point would take all of it.
MAX_MISMATCH = 1.0  # Root mean square nats between emulator and simulator that pass the check.
GROSS_MISMATCH = 2  # Nats beyond which the emulator is wrong throughout, not at a stray node.
MIN_EFFECTIVE_SHARE = 1 / 3  # A check is heavy-tailed if the ratios leave fewer nodes effective,
MAX_LOG_RATIO, MAX_RATIO_DEVIATIONS = 1.0, 3.5  # if a node is underrated by more than both,
MAX_DRAW_WEIGHT = 0.02  # or if one importance draw weighs more.
FAILED_CHECK_SHARE = 0.5  # Of a failed check's mismatch, which its scatter does not cover.
MAX_GUESSED_SHARE = 0.5  # Dropping more guesswork than this would leave no posterior.
NEGLIGIBLE_TOL, LOOSEST_TOL = 1 / 4, 0.2  # The share not pursued: little of tol, and at most 5 %.

# Predictions
TELLING_VALUES = 400  # Of the fitted ones, which show how the output varies over the posterior.

# The direct route
SAMPLING_TOL = 1 / 3  # Of tol, for the integral's draws.
WAVE_STARTS, WAVE_STARTS_PER_DIM = 16, 3  # Local searches from the prior, and as many more
DRAWS_PER_START, WAVE_STEPS = 32, 50  # from the best of so many draws each, with their steps.
TRADES_PER_DIM = 3  # Further ones from the best optimum, with values of like parameters swapped.
MIN_WAVES, MAX_WAVES = 3, 12  # The fewest can show that a mode was found only once.
NOISE_REFITS, NOISE_SETTLED = 6, 1.1  # Optima are polished anew while the noise falls by more.
RESERVED_DRAWS, FAILURE_DRAWS = 4000, 256  # Kept back for a rough integral and the failed share,
DESCRIBING_RUNS, NODE_RUNS = 6000, 4400  # and for the peak and, of those, for predictions' nodes.
KEPT_RUNS = 100  # Draws among which the nodes for the training rows are chosen.

# Refits that leave out a test, or that count fewer readings
REFIT_TOL = 0.3  # They need a posterior, and no precise evidence.
REFIT_NODE_SHARE = 0.45  # Of a refit's runs, for its prediction.
MAX_REFIT_RUNS = 600  # For each, where the fit itself took the direct route's many.
REFIT_HIDDEN_SHARE = 0.5  # With more of its posterior beyond the runs, it has not converged.
OTHER_READINGS_PRECISION = 0.1  # Nats, beside the emulator's own error.
