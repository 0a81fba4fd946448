"""The ``predict`` of every calibrator."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._execution import Run, shared_workers
from .._experiments import ExperimentDescription, curves, experiments_of, from_labels, is_joint
from .._fingerprint import fingerprint
from .._numerics import solved_roughly
from .._prediction.band import Band, FittedNoise
from .._prediction.conditions import Conditions, routed
from .._prediction.correction import Transfer
from .._prediction.fitted_outputs import FittedOutputs, training_entries
from .._prediction.fitted_tests import FittedTests, Question
from .._prediction.held_out import HeldOutError, LinearResiduals, held_out_errors
from .._prediction.interpolation import Interpolation
from .._prediction.predictor import Prediction, Predictor
from .._prediction.simulator_state import identifies, is_unchanged, state_of
from .._statistics.noise_rules import Experiments, Series, labelled
from .._statistics.posterior import Posterior
from .._statistics.prior import latent_map
from ..exceptions import ExtrapolationWarning, FailedSimulationWarning, SimulationError
from ..noise import ModelError, PerExperiment
from . import validation
from .estimator import SimulatingEstimator, bind
from .moments import Simulate, Spread, interpolated_spread, stored_spread, weighted_spread
from .recent import recall, remember


class PredictingEstimator(SimulatingEstimator):
    """Keeps the training data, and predicts from runs at a few nodes of the posterior."""

    simulator: Any
    noise: Any
    posterior_: Posterior
    map_params_: dict[str, float]
    _X: np.ndarray
    _y: np.ndarray
    _nodes: np.ndarray
    _node_weights: np.ndarray

    # Fits stored by earlier releases may have none of these.
    _transfer: Transfer | None = None
    _held_out: list[HeldOutError] | None = None
    _has_asked_simulator = False
    _interpolation: Interpolation | None = None
    _outputs: FittedOutputs | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if (
            name == "simulator"
            and self._outputs is not None
            and not identifies(self._outputs.state)
        ):
            self._outputs = None  # No digest could tell that they are another simulator's.
        super().__setattr__(name, value)

    @abstractmethod
    def _fitted_noises(self) -> list[FittedNoise]:
        """Empty if the fit does not know the noise of its rows."""

    def _sites_of(self, X: np.ndarray) -> np.ndarray:
        """The part of the fit that each row's noise belongs to."""
        return np.full(len(X), "")

    def _experiments(
        self, X: np.ndarray, y: np.ndarray, params: Mapping[str, float] | None = None
    ) -> Experiments:
        """The tests of rows of the fit's own simulator."""
        return self._labelled(experiments_of(self.simulator, X, params), X, y)

    def _labelled(self, experiments: Experiments, X: np.ndarray, y: np.ndarray) -> Experiments:
        experiments = labelled(self.noise, experiments, X, y)
        if is_joint(experiments) or not self._was_stacked_by_guess():
            return experiments
        return from_labels(X, experiments[0]) or experiments

    def _was_stacked_by_guess(self) -> bool:
        """Earlier releases took some columns of ``X`` for labels, and their fits keep those."""
        if self._has_asked_simulator or not self.__sklearn_is_fitted__():
            return False
        return any(one.key[0] is not None for one in self._fitted_noises())

    def _continues_guess(self) -> bool:
        return bool(getattr(self, "warm_start", False)) and self._was_stacked_by_guess()

    def _learn_errors(
        self,
        X: np.ndarray,
        y: np.ndarray,
        series: Sequence[Series],
        points: np.ndarray,
        weights: np.ndarray,
        residuals: np.ndarray,
    ) -> None:
        """From these training rows less their outputs at weighted points of the posterior."""
        experiments = self._experiments(X, y, self.map_params_)
        self._transfer = Transfer.of(X, weights @ residuals, curves(experiments, y))
        if len(points) > points.shape[1] and all(one.stretch is not None for one in series):
            z = latent_map(self.posterior_.prior).to_latent(points)
            model = LinearResiduals(z, weights, residuals)
            conditions = Conditions.of(experiments, X, self.map_params_)
            self._held_out = held_out_errors(model, series, experiments, conditions, X, y)

    def _forget_errors(self) -> None:
        """Before a new result replaces the old one."""
        self._has_asked_simulator = not self._continues_guess()
        self._transfer, self._held_out = None, []
        self._interpolation = self._outputs = None

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        simulator: Callable[..., Any] | None = None,
        corrected: bool | str = "auto",
        include_noise: bool = True,
    ) -> Any:
        """The posterior predictive mean, from a dozen simulations or as many more as it needs.

        Training rows take none, and nor do rows that were among the last few asked for.

        A test counts as fitted or new by what it is, so its rows of a joint simulator and its own
        ``simulator`` give the same answer. Rows beyond the fitted temperatures, states of charge,
        currents or ages get a wider band, and an :class:`~.exceptions.ExtrapolationWarning`.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions)
        return_std : bool, default=False
            Also return the predictive standard deviation.
        simulator : callable, default=None
            The same cell in another test, as ``replay`` makes it. ``X`` then holds its rows.
        corrected : bool or "auto", default="auto"
            Add the model's error as learnt from the residuals, over the charge in the cell, the
            recent current and the temperature. "auto" corrects a new test under ``ModelError``, if
            that helps on the fitted tests when each is left out. False gives the plain model.
        include_noise : bool, default=True
            The deviation of a new measurement. Under ``ModelError`` it holds the model's error,
            which in a new test is as large as on the left-out ones. False gives that of the plain
            model's curve alone, as does a fit to features or with its own ``log_likelihood``. With
            a ``discrepancy``, it is the spread of 100 runs, with any noise that the simulator adds.

        Returns
        -------
        mean : ndarray of shape (n,) or (n, n_outputs)
        std : ndarray of the same shape, with ``return_std``
        """
        found = self._predict(X, simulator, corrected, bool(return_std and include_noise))
        if found.fault:
            raise ValueError(f"{found.fault} Pass include_noise=False.")
        for name, causes in found.beyond.items():
            warnings.warn(
                f"{f'The test {name!r}' if name else 'This test'} {' and '.join(causes.values())}. "
                "The band is wider on those rows, but the model may fail there in ways that no "
                "fitted test showed. Fit a test that reaches as far.",
                ExtrapolationWarning,
                stacklevel=2,
            )
        return (found.mean, found.std) if return_std else found.mean

    def _predict(self, X: Any, simulator: Any, corrected: Any, with_noise: bool) -> Prediction:
        check_is_fitted(self)
        is_auto = isinstance(corrected, str) and corrected == "auto"
        if not (is_auto or isinstance(corrected, bool | np.bool_)):
            raise TypeError(f"corrected must be True, False or 'auto'; got {corrected!r}.")
        if self._transfer is None and not is_auto and corrected:
            raise ValueError(
                "corrected=True needs residuals, which a likelihood-free fit lacks, as may one "
                "stored by an earlier release. For the latter, fit again with warm_start=True."
            )
        tests = self._fitted_tests()
        band = Band(tests, self.noise, self._fitted_noises(), self._sites_of)
        decision = (None if self._may_correct() else False) if is_auto else bool(corrected)
        with shared_workers():
            question = self._question(X, simulator, tests)[0]
            return Predictor(tests, band, self._transfer).predict(question, decision, with_noise)

    def _fitted_tests(self) -> FittedTests:
        params = self.map_params_
        experiments = self._experiments(self._X, self._y, params)
        return FittedTests(self.simulator, experiments, self._X, self._y, params, self._held_out)

    def _may_correct(self) -> bool:
        return self._transfer is not None

    def _question(self, X: Any, simulator: Any, tests: FittedTests) -> tuple[Question, Spread]:
        """Simulate the rows at the nodes."""
        simulator = self.simulator if simulator is None else simulator
        if simulator is self.simulator:
            X = validate_data(self, X, reset=False, dtype=np.float64)
        else:
            X = check_array(X, dtype=np.float64, input_name="X")
        if simulator is None:
            raise TypeError("predict runs the simulator, and this estimator has none.")
        is_own = simulator is self.simulator or (
            X.shape[1] == self._X.shape[1] and fingerprint(simulator) == fingerprint(self.simulator)
        )
        function, params = as_other_test(simulator, X, self.map_params_, None if is_own else tests)

        # Beside a model's error a solver's is small, and the interpolation measures it too.
        is_rough = isinstance(self.noise, ModelError) and self._interpolation is not None

        def simulate(rows: np.ndarray, points: np.ndarray) -> list[Run]:
            shape, bound = (len(rows), *self._y.shape[1:]) if is_own else None, bind(function, rows)
            if bound is not None and is_rough and points is not self._nodes:
                bound = partial(solved_roughly, bound)
            with self._runner(bound, self.posterior_, shape) as runner:
                return runner.run(points, range(len(points)))

        if (spread := recall(self.posterior_, simulator, X)) is None:
            before, entries = state_of(simulator), training_entries(tests, simulator, X)
            spread = self._spread(X, entries, simulate, partial(experiments_of, simulator))
            if is_own:
                spread = spread.reshaped((len(X), *self._y.shape[1:]))
            remember(self.posterior_, simulator, before, X, spread)
        mean, variance = spread.mean, spread.variance
        if mean.ndim not in (1, 2) or len(mean) != len(X):
            raise ValueError(f"The simulator gives shape {mean.shape} for {len(X)} rows of X.")
        experiments: Experiments = experiments_of(simulator, X, params)
        if is_own:
            experiments = self._labelled(experiments, X, mean)
        elif isinstance(self.noise, PerExperiment) and not is_joint(experiments):
            is_stacked = X.shape[1] == self._X.shape[1] and mean[0].size == 1
            experiments = (is_stacked and from_labels(X, experiments[0])) or experiments
        peak = np.array([[self.map_params_[name] for name in self.posterior_.names]])

        def at_peak(rows: np.ndarray) -> np.ndarray | None:
            if (key := rows.tobytes()) not in spread.at_peak:
                spread.at_peak[key] = simulate(rows, peak)[0].output
            return spread.at_peak[key]

        conditions = Conditions.of(experiments, X, self.map_params_)
        return Question(experiments, conditions, is_own, X, mean, variance, at_peak), spread

    def _spread(
        self,
        X: np.ndarray,
        entries: np.ndarray,
        simulate: Simulate,
        describe: Callable[[np.ndarray], Experiments],
    ) -> Spread:
        """``entries`` says where each row's values lie among the training data, if they do."""
        interpolation, outputs = self._interpolation, self._outputs
        is_stored = entries.min(axis=1) >= 0
        if outputs is None or not is_unchanged(outputs.state, self.simulator):
            is_stored[:] = False
        simulated = None
        if not is_stored.all():
            rows = X[~is_stored]
            if interpolation is not None:
                simulated = interpolated_spread(interpolation, simulate, rows, describe)
            simulated = simulated or weighted_spread(
                simulate(rows, self._nodes), self._node_weights, self.posterior_
            )
            if not is_stored.any():
                return simulated
        assert interpolation is not None and outputs is not None
        stored = stored_spread(
            interpolation, outputs, self._X, entries[is_stored], describe(X[is_stored])
        )
        return stored if simulated is None else stored.joined(simulated, is_stored)


def interpolated_curves(
    fit: PredictingEstimator, X: np.ndarray, simulator: Any, n_draws: int, random_state: Any
) -> tuple[np.ndarray, np.ndarray] | None:
    """Posterior draws and their outputs, from the runs of ``predict``. None if they would err."""
    interpolation = fit._interpolation  # noqa: SLF001
    if interpolation is None:
        return None
    with shared_workers(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X does not have valid feature names")
        warnings.simplefilter("ignore", FailedSimulationWarning)  # The plot has its own.
        try:
            spread = fit._question(X, simulator, fit._fitted_tests())[1]  # noqa: SLF001
        except SimulationError:
            return None
    if not (spread.expansions and all(one.is_exact for _, one in spread.expansions)):
        return None
    rng = np.random.default_rng(validation.draw_seed(random_state))
    chosen = rng.choice(len(interpolation.draws), n_draws, replace=False)
    outputs = np.empty((n_draws, spread.mean.size))
    for entries, expansion in spread.expansions:
        outputs[:, entries] = interpolation.curves(expansion, chosen)
    return interpolation.draws[chosen], outputs.reshape(n_draws, *spread.mean.shape)


def as_other_test(
    simulator: Any, X: np.ndarray, params: Mapping[str, float], tests: FittedTests | None
) -> tuple[Any, Mapping[str, float]]:
    """The simulator as a function of all the fit's parameters, and those that it takes."""
    alone = None if tests is None else _as_part_of_fit(simulator, X, tests)
    if alone is not None:
        params = routed(alone, params)
    try:
        validation.check_names(simulator, X, params)
    except ValueError as error:
        if tests is not None and any(one.own_parameters for one in tests.experiments):
            error.add_note(
                "The fit has parameters of single experiments. Say which hold in this test, "
                "with simulator=lambda X, params: test(X, {...})."
            )
        raise
    return simulator if alone is None else partial(_run_alone, simulator, alone), params


def _as_part_of_fit(
    simulator: Any, X: np.ndarray, tests: FittedTests
) -> ExperimentDescription | None:
    """Which parameters a single test takes of a joint fit. None leaves that to the simulator."""
    if not any(one.own_parameters for one in tests.experiments):
        return None
    if is_joint(experiments := experiments_of(simulator, X)):
        return None
    if (index := tests.recognise(experiments[0])) is not None:
        return ExperimentDescription(own_parameters=tests.experiments[index].own_parameters)
    return ExperimentDescription() if hasattr(simulator, "describe_experiments") else None


def _run_alone(
    simulator: Any, experiment: ExperimentDescription, X: np.ndarray, params: Mapping[str, float]
) -> Any:
    return simulator(X, routed(experiment, params))
