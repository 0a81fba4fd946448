"""Fits that earlier releases stored, whose PyBaMM simulators solved in another way."""

import lzma
import pickle
import runpy
import shutil
import warnings
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from skbattery.models import PybammSimulator
from skbattery.models._pybamm.library import pybamm

STORED = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parent / "fixtures" / "make_solver_fixtures.py"))
)
X, CONTACT = STORED.X, STORED.CONTACT
CASES = pytest.mark.parametrize(
    ("release", "name"), [(r, n) for r in ("4ecb48c", "cd8f271") for n in ("noisy", "slow")]
)
pytestmark = pytest.mark.skipif(
    not pybamm.__version__.startswith("26.12"), reason="The fixtures are those of PyBaMM 26.12."
)


@cache
def evidence(name, legacy=False):
    """The voltage is linear in the resistance, so one run gives the likelihood on a grid."""
    cal, y = STORED.problem(name)
    curve = cal.simulator.set_params(legacy=legacy)(X, {CONTACT: 0.0})
    ohms = np.geomspace(1e-4, 0.5, 20_001)
    heights = stats.norm.logpdf(y, curve - 5 * ohms[:, None], cal.noise).sum(axis=1)
    return logsumexp(heights + cal.prior.logpdf(ohms[:, None]), b=np.gradient(ohms))


def said_by(cal, y):
    with warnings.catch_warnings(record=True, action="always") as caught:
        cal.fit(X, y)
    return " ".join(str(one.message) for one in caught)


@CASES
def test_a_checkpoint_resumes_and_says_how(release, name, tmp_path):
    cal, y = STORED.problem(name)
    path = shutil.copy(STORED.FOLDER / f"{release}_{name}.ckpt", tmp_path)
    said = said_by(cal.set_params(checkpoint=path), y)
    assert ("only guide a new search" in said) == (name == "slow")
    # There, PyBaMM's own polynomials are as near to our mesh as a solver's scatter.
    assert ("its runs are used" in said) == (name == "noisy" and release != "4ecb48c")
    assert cal.converged_ and cal.log_evidence_ == pytest.approx(evidence(name), abs=0.1)
    if name == "slow":  # The outdated runs do not come back.
        assert "numerics" not in said_by(cal, y)
        assert cal.log_evidence_ == pytest.approx(evidence(name), abs=0.1)


def test_so_does_that_of_a_wrapped_simulator(tmp_path):
    cal, y = STORED.problem("slow")
    path = shutil.copy(STORED.FOLDER / "cd8f271_slow.ckpt", tmp_path)
    cal.set_params(simulator=partial(cal.simulator), checkpoint=path)
    assert "only guide a new search" in said_by(cal, y)


@CASES
def test_a_checkpoint_of_another_model_is_refused(release, name, tmp_path):
    cal, y = STORED.problem(name, "SPMe")
    path = shutil.copy(STORED.FOLDER / f"{release}_{name}.ckpt", tmp_path)
    with pytest.raises(ValueError, match="different simulator"):
        cal.set_params(checkpoint=path).fit(X, y)


@CASES
def test_a_pickle_keeps_its_mesh_and_goes_on(release, name):
    cal = pickle.loads(
        lzma.decompress((STORED.FOLDER / f"{release}_{name}.pickle.xz").read_bytes())
    )
    assert cal.simulator.legacy and not PybammSimulator().legacy and cal.summary()
    if release == "cd8f271":
        run = cal._runs[0]
        assert cal.simulator(X, {CONTACT: run["params"][0]}) == pytest.approx(
            run["output"], abs=1e-5
        )
    said = said_by(cal.set_params(warm_start=True, max_evals=400), cal._y)
    assert cal.converged_ and cal.log_evidence_ == pytest.approx(evidence(name, True), abs=0.1)
    assert ("At twice the resolution" in said) == (name == "slow")
    assert ("mesh with more points" in cal.summary()) == (name == "slow")
