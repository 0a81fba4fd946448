"""The information of linear models in closed form, and that of others by brute force."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import entr, logsumexp, softmax
from scipy.stats import loguniform, norm, uniform

from skbattery import BasqModelSelector, SoberCalibrator
from skbattery.inspection import rank_tests


def linear(X: np.ndarray, params: dict[str, float]) -> np.ndarray:
    return X @ [params[f"a{i}"] for i in range(X.shape[1])]


def linear_errors(dim: int, is_fitted: bool, n_wanted: int, seed: int) -> tuple[Any, np.ndarray]:
    """The table of six tests of up to about 10 nats, and their exact information."""
    rng, names = np.random.default_rng(seed), [f"a{i}" for i in range(dim)]
    calibrator = SoberCalibrator(linear, dict.fromkeys(names, norm()), 1.0, random_state=seed)
    first = rng.normal(0, 0.4 * is_fitted, (12, dim))
    if is_fitted:
        calibrator.fit(first, rng.normal(size=12))
    precision, shape = np.eye(dim) + first.T @ first, np.geomspace(1, 0.1, dim)
    sizes = np.geomspace(0.02, np.exp(10 / dim) / (3 if dim == 1 else 1.4), 6)
    rows = [size * shape * rng.normal(size=(20, dim)) for size in sizes]
    tests = {i: (linear, X) for i, X in enumerate(rows)}
    table = rank_tests(calibrator, tests, params=names[:n_wanted], random_state=seed).sort_index()

    def entropy(matrix: np.ndarray) -> float:
        return np.linalg.slogdet(np.linalg.inv(matrix)[:n_wanted, :n_wanted])[1] / 2

    return table, np.array([entropy(precision) - entropy(precision + X.T @ X) for X in rows])


def cut_off(X: np.ndarray, params: dict[str, float]) -> np.ndarray:
    """A linear model, unless a further parameter sends it off a cliff."""
    return linear(X, params) if params["margin"] > 0 else np.full(len(X), -300.0)


def cliff_errors(dim: int, share: float, seed: int) -> tuple[Any, np.ndarray]:
    """A ``share`` of the prior lies beyond the cliff, where a test tells no more than that."""
    prior: dict[str, Any] = {f"a{i}": norm() for i in range(dim)}
    prior |= {"margin": uniform(-share, 1), "idle": norm()}
    rng = np.random.default_rng(seed)
    rows = [size * rng.normal(size=(20, dim)) for size in (0.1, 0.5, 2.5)]
    tests = {i: (cut_off, X) for i, X in enumerate(rows)}
    table = rank_tests(SoberCalibrator(cut_off, prior, 1.0), tests, random_state=seed)
    above = np.array([np.linalg.slogdet(np.eye(dim) + X.T @ X)[1] / 2 for X in rows])
    return table.sort_index(), entr([share, 1 - share]).sum() + (1 - share) * above


def decay(X: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    return params["size"] * np.exp(-X[:, 0] / params["tau"])


def power_law(X: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    return params["size"] / (1 + X[:, 0] / params["tau"])


def wave(X: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    """Its sign is lost, so that its posterior has two peaks."""
    return 8 * (params["size"] - 1) ** 2 * np.sin(X[:, 0] / params["tau"] ** 0.3)


PRIOR, NOISE = {"size": uniform(0.5, 1), "tau": loguniform(0.3, 10)}, 0.03
TIMES = {"early": [0.05, 0.1], "spread": [0.1, 1, 3, 8], "late": [8, 12], "one": [1.5]}


def _log_likelihoods(models: list[Any], X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of 1,000 outcomes of each model, under each: (true model, outcome, model, size, tau)."""
    levels = (np.arange(120) + 0.5) / 120
    grid = np.meshgrid(*(one.ppf(levels) for one in PRIOR.values()), indexing="ij")
    points = dict(zip(PRIOR, (one.reshape(-1, 1) for one in grid), strict=True))
    curves = np.array([model(X, points) for model in models]) / NOISE
    outcomes = curves[:, np.linspace(0, curves.shape[1] - 1, 1001).astype(int)[:-1]]
    outcomes = outcomes + rng.normal(size=outcomes.shape)
    products = np.einsum("tok,mgk->tomg", outcomes, curves, optimize=True)
    return (products - np.square(curves).sum(-1) / 2).reshape(*products.shape[:3], 120, 120)


def nonlinear(model: Any, params: list[str] | None, seed: int) -> tuple[Any, np.ndarray]:
    """The table, and the information by summing each posterior over a grid."""
    tests = {name: (model, np.array(times)[:, None]) for name, times in TIMES.items()}
    calibrator, truths = SoberCalibrator(model, PRIOR, NOISE), []
    for _, X in tests.values():
        log_likelihood = _log_likelihoods([model], X, np.random.default_rng(seed))[0, :, 0]
        posterior = softmax(log_likelihood, axis=(1, 2))
        posterior = posterior.sum(axis=1) if params == ["tau"] else posterior.reshape(1000, -1)
        truths.append(np.log(posterior.shape[1]) - entr(posterior).sum(axis=1).mean())
    table = rank_tests(calibrator, tests, params=params, random_state=seed)
    return table.loc[list(tests)], np.array(truths)


def two_models(seed: int) -> tuple[Any, np.ndarray]:
    models, truths = {"decay": decay, "power law": power_law}, []
    tests = {name: (models, np.array(times)[:, None]) for name, times in TIMES.items()}
    for _, X in tests.values():
        log_likelihood = _log_likelihoods(list(models.values()), X, np.random.default_rng(seed))
        shares = softmax(logsumexp(log_likelihood, axis=(3, 4)), axis=2)
        truths.append(np.log(2) - entr(shares).sum(axis=2).mean())
    selector = BasqModelSelector([(k, SoberCalibrator(v, PRIOR, NOISE)) for k, v in models.items()])
    return rank_tests(selector, tests, random_state=seed).loc[list(tests)], np.array(truths)


def against_exact_answers(seed: int) -> None:
    def report(title: str, table: Any, truths: np.ndarray) -> None:
        errors = table["information"].to_numpy() - truths
        print(
            f"{title}: {truths.round(2)} nats, missed by {errors.round(2)}, "
            f"with stated errors of {table['information_std'].to_numpy().round(2)}",
            flush=True,
        )

    for dim in (1, 2, 5, 10):
        for is_fitted in (False, True):
            for n_wanted in sorted({dim, min(dim, 2)}):
                title = f"linear, {n_wanted} of {dim}, {'fitted' if is_fitted else 'prior'}"
                report(title, *linear_errors(dim, is_fitted, n_wanted, seed))
    for dim in (2, 5):
        for share in (0.03, 0.25):
            report(f"{dim} parameters, {share:.0%} beyond a cliff", *cliff_errors(dim, share, seed))
    for model in (decay, wave):
        for params in (None, ["tau"]):
            report(f"{model.__name__}, {params or 'all'}", *nonlinear(model, params, seed))
    report("two models", *two_models(seed))
