"""Experiments with parameters of their own, against the closed form of a linear model."""

import numpy as np
import pytest
from scipy import special, stats

from skbattery import DirectCalibrator
from skbattery._calibration.direct.blocks import BlockwiseIntegral
from skbattery.models import JointSimulator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.linspace(-1, 1, 25)[:, None]


def reference(X, p):
    return p["a"] + p["b"] * X[:, 0]


def silent(X, p):
    return 0.01 * reference(X, p)


def later(X, p):
    return reference(X, p) + p["c"] * (X[:, 0] + 1) ** 2 + p["d"] * np.sin(2 * X[:, 0])


@pytest.mark.parametrize(
    ("first", "noise", "is_blockwise"),
    [(reference, 0.1, True), (reference, stats.loguniform(0.01, 1), True), (silent, 0.1, False)],
)
def test_evidence_and_posterior_are_exact(first, noise, is_blockwise, monkeypatch):
    found, run = [], BlockwiseIntegral.run
    monkeypatch.setattr(BlockwiseIntegral, "run", lambda *a: found.append(run(*a)) or found[-1])
    names = ["first", *"pqrs"]
    joint = JointSimulator([("first", first), *((name, later) for name in names[1:])])
    prior = dict.fromkeys(["a", "b", *(f"{n}__{k}" for n in names[1:] for k in "cd")], stats.norm())
    X, _ = joint.stack(dict.fromkeys(names, (TIMES, TIMES[:, 0])))
    basis = np.array([joint(X, dict(zip(prior, row, strict=True))) for row in np.eye(10)]).T
    rng = np.random.default_rng(0)
    y = basis @ rng.standard_normal(10) + rng.normal(0, 0.1, len(X))
    fit = DirectCalibrator(joint, prior, noise, random_state=0).fit(X, y)

    scales = [noise] if isinstance(noise, float) else noise.ppf((np.arange(200) + 0.5) / 200)
    logs = [
        stats.multivariate_normal(cov=basis @ basis.T + s**2 * np.eye(len(y))).logpdf(y)
        for s in scales
    ]
    assert fit.converged_ and (found[0] is not None) == is_blockwise
    assert fit.log_evidence_ == pytest.approx(special.logsumexp(logs) - np.log(len(logs)), abs=0.08)
    variance = special.softmax(logs) @ np.square(scales)
    covariance = np.linalg.inv(np.eye(10) + basis.T @ basis / variance)
    mean, std = covariance @ basis.T @ y / variance, np.sqrt(np.diag(covariance))
    assert np.abs((fit.posterior_.mean - mean) / std).max() < 0.15
    assert np.abs(([*fit.map_params_.values()] - mean) / std).max() < 0.15
    np.testing.assert_allclose(fit.posterior_.std, std, rtol=0.1)
