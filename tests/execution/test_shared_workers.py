"""Workers start once for a fit, a validation, a prediction or a whole ranking."""

import os

import numpy as np
import pytest
from scipy.stats import norm

from skbattery import BasqModelSelector, SoberCalibrator
from skbattery._execution import Runner, shared_workers

X = np.linspace(0, 1, 40)[:, None]
y = 0.8 * X[:, 0] ** 2 + np.random.default_rng(0).normal(0, 0.05, 40)


def test_runners_in_one_block_share_a_worker_but_keep_their_own_simulators(running):
    found = []
    with shared_workers():
        for gain in (1, 2):
            with Runner(lambda p, g=gain: [os.getpid(), g * p["a"]], ["a"], None, 1, 60) as runner:
                found.append(runner.run([[3.0]], [0])[0].output)
    (first, once), (second, twice) = found
    assert (once, twice) == (3, 6)
    assert first == second
    assert not running([first])


def test_a_ranking_starts_its_workers_once(tmp_path, running):
    def power(n):
        def simulator(X, params):
            (tmp_path / str(os.getpid())).touch()
            return params["a"] * X[:, 0] ** n

        return SoberCalibrator(simulator, {"a": norm(0, 1)}, n_jobs=2, random_state=0)

    def workers():
        found = [int(path.name) for path in tmp_path.iterdir()]
        for one in found:
            (tmp_path / str(one)).unlink()
        return found

    selector = BasqModelSelector([(str(n), power(n)) for n in (1.9, 2, 2.1)])
    for step in (lambda: selector.fit(X, y), selector.validate, lambda: selector.predict(X + 0.01)):
        step()
        assert 1 <= len(started := workers()) <= 2
        assert not running(started)
    alone = power(2).set_params(n_jobs=1).fit(X, y)
    assert selector.log_evidence_[1] == pytest.approx(alone.log_evidence_)
