"""Candidate tests as a table, the most informative first."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from .._base import validation
from .._base.loop import one_thread
from .._calibration import SoberCalibrator, fitted_series
from .._execution import shared_workers
from .._selection import BasqModelSelector, rivals
from .belief import Belief
from .information import ModelGain, ParameterGain
from .marks import Outline, is_repeat
from .noise import ExpectedNoise
from .response import Response
from .trial import Trial

if TYPE_CHECKING:
    import pandas as pd

# A model errs nearly alike in a repeat. At a correlation r, it adds (1 - r) / (1 + r) of a test.
_REPEAT_CORRELATION = 0.9
# Beside the two likeliest, a model of less probability is not simulated.
_NEGLIGIBLE = 1e-3
_USUAL_RUNS = 128


def rank_tests(
    estimator: Any,
    tests: Mapping[Any, Sequence[Any]],
    *,
    params: Sequence[str] | None = None,
    n_tests: int | None = None,
    scale: float | None = None,
    max_evals: int | None = None,
    random_state: Any = None,
) -> pd.DataFrame:
    """Rank tests that have not been run by how much they are expected to teach.

    The information is the expected fall in the entropy of the posterior. One nat narrows one
    parameter's interval by a factor of e. See :doc:`/howto/next_test`.

    Parameters
    ----------
    estimator : SoberCalibrator, DirectCalibrator or BasqModelSelector
        Its noise model, ``n_jobs`` and ``timeout`` are used, and it stays unchanged. If it is not
        fitted, its prior takes the place of the posterior. A selector ranks the tests by how well
        they tell its models apart.
    tests : dict of name to (simulator, X) or (simulator, X, noise)
        Each candidate, with the rows that it would log. For a selector, ``simulator`` is a dict
        with one for each model. ``noise`` replaces the estimator's for that test.
    params : list of str, default=None
        Count only the information about these parameters, while the others stay uncertain.
    n_tests : int, default=None
        Pick so many tests that complement each other. Each row then has the information that its
        test adds to those above it, and the widths that remain after them all.
    scale : float, default=None
        The size of the errors in the units of ``y``, where the noise model leaves it open. None
        takes that of the fitted curves in the same unit. Without any, it takes 10 mV under
        ``ModelError`` and 1 mV otherwise, or a few per cent of a curve that is no voltage.
    max_evals : int, default=None
        Simulations of each test, which a selector's models share. None is 128, or more where that
        would leave fewer than four for each parameter.
    random_state : int, Generator, RandomState or None, default=None

    Returns
    -------
    DataFrame
        Indexed by name, the best first. ``information`` is in nats, and ``information_std`` is its
        numerical error. A test over time has ``hours`` and ``information_per_hour``. ``noise`` is
        the assumed size of the errors of its first curve. ``beyond`` says that it lies beyond the
        fitted range, and ``cause`` in what. ``cut_off`` says that the cell may reach a cut-off, and
        ``repeats`` that a fitted or a picked test is the same.

        Each parameter has a column ``"<name> (width)"``, with the expected width of its interval
        over the present one. A selector has ``log_bayes_factor`` instead, which is the typical
        lead that the test gives to the true model.

    See Also
    --------
    skbattery.plots.InformationDisplay : Draws the table.

    References
    ----------
    Lindley, *On a measure of the information provided by an experiment*, Ann. Math. Statist. 27,
    986 (1956).

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> from skbattery import SoberCalibrator
    >>> def line(X, params):
    ...     return params["slope"] * X[:, 0]
    >>> calibrator = SoberCalibrator(line, {"slope": norm(0, 1)}, noise=1.0)
    >>> tests = {"near": (line, [[1.0]]), "far": (line, [[20.0]])}
    >>> rank_tests(calibrator, tests, random_state=0)["information"].round().to_dict()
    {'far': 3.0, 'near': 0.0}
    """
    import pandas as pd

    calibrators, probabilities = _models(estimator)
    is_selector, seed = isinstance(estimator, BasqModelSelector), validation.draw_seed(random_state)
    candidates = _checked(tests, list(calibrators), is_selector)
    if n_tests is not None:
        validation.check_integer("n_tests", n_tests, 1, len(candidates))
    if scale is not None:
        validation.check_positive("scale", scale)
    with one_thread():
        beliefs = [Belief(one, np.random.default_rng(seed)) for one in calibrators.values()]
        names = beliefs[0].distribution.names
        wanted = _columns(params, names, is_selector)
        gain: Any = (
            ModelGain(beliefs, probabilities, seed)
            if is_selector
            else ParameterGain(beliefs[0], wanted, seed)
        )
    fewest = 2 * len(beliefs) * max(len(one.distribution.names) + 1 for one in beliefs)
    max_evals = max(_USUAL_RUNS, 2 * fewest) if max_evals is None else max_evals
    validation.check_integer("max_evals", max_evals, fewest, 1024 * len(beliefs))

    if not all(getattr(one, "converged_", True) for one in calibrators.values()):
        message = "The fit has not converged, so the ranking rests on a rough posterior."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    noise, trials = ExpectedNoise(beliefs[0], scale), {}
    with shared_workers():
        for name, test in candidates.items():
            try:
                trials[name] = Trial(name, beliefs, test, noise, max_evals // len(beliefs))
            except Exception as error:
                error.add_note(f"This happened with the test {name!r}.")
                raise
    details = ["log_bayes_factor"] if is_selector else [f"{name} (width)" for name in names]
    with one_thread():
        rows = _rows(trials, gain, details, _fitted_outlines(beliefs[0]), n_tests)
    index = pd.Index(list(rows), name="test", tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), index=index)
    table.insert(3, "information_per_hour", table["information"] / table["hours"])
    return table


def _rows(
    trials: Mapping[Any, Trial],
    gain: Any,
    details: Sequence[str],
    done: list[Outline],
    n_tests: int | None,
) -> dict[Any, dict[str, Any]]:
    """All tests by their own gain, or ``n_tests`` that each add the most to the earlier ones."""
    picked: list[tuple[Trial, bool]] = []
    rows: dict[Any, dict[str, Any]] = {}

    def row(trial: Trial) -> dict[str, Any]:
        repeats = is_repeat(trial.outlines, done)
        each = [*picked, (trial, repeats)]
        found = gain(*(_together(each, kind) for kind in ("responses", "cautious")))
        added = max(found.information - sum(one["information"] for one in rows.values()), 0.0)
        figures = {"information": round(added, 3), "information_std": found.error}
        return (
            figures
            | trial.marks
            | {"repeats": repeats, **dict(zip(details, found.details, strict=True))}
        )

    for _ in range(n_tests or 1):
        scored = {name: row(trial) for name, trial in trials.items() if name not in rows}
        # Tests that are all sure to tell two models apart still differ in their margin.
        order = sorted(
            scored, key=lambda n: (-scored[n]["information"], -scored[n].get("log_bayes_factor", 0))
        )
        if n_tests is None:
            return {name: scored[name] for name in order}
        rows[order[0]] = scored[order[0]]
        picked.append((trials[order[0]], scored[order[0]]["repeats"]))
        done += trials[order[0]].outlines
    return rows


def _together(trials: Sequence[tuple[Trial, bool]], kind: str) -> list[Response]:
    """For each model, the readings of several tests, of which some are repeats."""
    share = np.sqrt((1 - _REPEAT_CORRELATION) / (1 + _REPEAT_CORRELATION))

    def response(model: int, z: Tensor) -> Tensor:
        parts = [getattr(one, kind)[model](z) * (share if again else 1) for one, again in trials]
        return torch.cat(parts, -1)

    return [partial(response, model) for model in range(len(trials[0][0].responses))]


def _fitted_outlines(belief: Belief) -> list[Outline]:
    if belief.fitted is None or (residuals := belief.calibrator.residuals_) is None:
        return []
    return [
        Outline.of(one, belief.fitted.y - residuals) for one in fitted_series(belief.calibrator)
    ]


def _models(estimator: Any) -> tuple[dict[str, SoberCalibrator], np.ndarray]:
    """The calibrators that matter, the likeliest first, and their probabilities."""
    if isinstance(estimator, BasqModelSelector):
        calibrators, shares = rivals(estimator)
        if len(calibrators) < 2:
            raise ValueError("The selector has one model, so there is nothing to tell apart.")
    elif isinstance(estimator, SoberCalibrator):
        calibrators, shares = {"": estimator}, np.ones(1)
    else:
        raise TypeError(
            f"rank_tests needs a SoberCalibrator, a DirectCalibrator or a BasqModelSelector; got "
            f"{type(estimator).__name__}. Of a Pipeline, pass the last step."
        )
    if any(one.discrepancy or one.log_likelihood for one in calibrators.values()):
        raise ValueError(
            "rank_tests needs a noise model, and a fit with a discrepancy or its own "
            "log_likelihood has none."
        )
    order = np.argsort(-shares, kind="stable")[: max(2, int((shares > _NEGLIGIBLE).sum()))]
    pairs = list(calibrators.items())
    return dict(pairs[i] for i in order), shares[order] / shares[order].sum()


def _checked(tests: Any, models: Sequence[str], is_selector: bool) -> dict[Any, Any]:
    """Each test as its simulators, its rows and a list that may hold its noise."""
    if not (isinstance(tests, Mapping) and tests):
        raise TypeError(f"tests must be a dict from names to (simulator, X); got {tests!r:.80}.")
    checked = {}
    for name, test in tests.items():
        if not (isinstance(test, tuple | list) and len(test) in (2, 3)):
            raise TypeError(f"The test {name!r} must be (simulator, X); got {test!r:.80}.")
        given, X, *noise = test
        by_model = (
            given if is_selector and isinstance(given, Mapping) else dict.fromkeys(models, given)
        )
        if lacking := [model for model in models if not callable(by_model.get(model))]:
            owners = f" for {lacking}" if is_selector else ""
            raise TypeError(f"The test {name!r} lacks a callable simulator{owners}.")
        checked[name] = [by_model[model] for model in models], X, noise
    return checked


def _columns(params: Any, names: Sequence[str], is_selector: bool) -> list[int]:
    if params is None:
        return list(range(len(names)))
    if is_selector:
        raise ValueError("params is for a calibrator. Pass the selector's best_estimator_.")
    wanted = [params] if isinstance(params, str) else list(params)
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"params must be some of {list(names)}; got {wanted}.")
    return [names.index(name) for name in wanted]
