"""What a user sees of the public names in a notebook."""

import inspect
import pickle
import subprocess
import sys
from importlib import import_module

import pytest
from scipy import stats
from sklearn.utils import estimator_html_repr

import skbattery
from skbattery import BasqModelSelector, SoberCalibrator
from skbattery.datasets import make_impedance
from skbattery.models import EquivalentCircuit, KneeModel

MODULES = [skbattery, *(import_module(f"skbattery.{name}") for name in skbattery._SUBMODULES)]
PUBLIC = [(module, name) for module in MODULES for name in module.__all__]


@pytest.mark.parametrize("module, name", PUBLIC, ids=[name for _, name in PUBLIC])
def test_its_source_is_found_and_pickles_use_its_public_name(module, name):
    definition = getattr(module, name)
    assert f" {name}" in inspect.getsource(definition)
    assert pickle.loads(data := pickle.dumps(definition)) is definition
    assert b"._" not in data.replace(b"skbattery._stored", b"") and module.__name__.encode() in data
    is_exception = isinstance(definition, type) and issubclass(definition, Exception)
    assert is_exception or "See Also\n" in definition.__doc__


class Own(KneeModel):
    pass


def test_a_users_subclass_keeps_its_own_name():
    assert type(pickle.loads(pickle.dumps(Own()))) is Own


def test_priors_print_as_the_calls_that_made_them():
    prior = {"a": stats.loguniform(1e-3, 2), "b": stats.norm(0, scale=0.5), "c": 1.5}
    calibrator = SoberCalibrator(None, prior, noise=stats.uniform(0, 1))
    selector = BasqModelSelector([("one", calibrator)])
    for shown in (repr(calibrator), repr(selector), estimator_html_repr(selector)):
        assert "loguniform(0.001, 2)" in shown and "norm(0, scale=0.5)" in shown
        assert "frozen" not in shown
    assert "frozen" not in estimator_html_repr(calibrator)
    assert calibrator.prior is prior and type(prior["a"]) is type(stats.norm())


def test_a_default_prior_prints_so_too_and_is_still_scipys():
    data = make_impedance(random_state=0)
    prior = pickle.loads(pickle.dumps(EquivalentCircuit("R0").default_prior(data.X, data.y)))
    low, high = prior["R0"].support()
    assert repr(prior) == f"{{'R0': loguniform({low:.4g}, {high:.4g})}}"
    assert isinstance(prior["R0"], type(stats.norm()))


def test_importing_gives_no_warning():
    script = "from skbattery import SoberCalibrator"
    subprocess.run([sys.executable, "-W", "error:`torch.jit", "-c", script], check=True)
