import collections
import dataclasses
import functools
import types

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

from skbattery._fingerprint import _pickled, fingerprint
from skbattery.models import TheveninCircuit


def defined(source, **scope):
    """The `function` of a notebook cell."""
    scope = {"__name__": "__main__", "np": np, "functools": functools, **scope}
    exec(source, scope)
    return scope["function"]


class Model:
    def __init__(self, scale):
        self.scale = scale

    def get_params(self, deep=True):
        return {"scale": self.scale}

    def predict(self, x):
        return self.scale * x

    def slope(self, x):
        return self.scale


@dataclasses.dataclass(slots=True)
class Settings:
    scale: float


def test_different_values_differ():
    x = np.arange(6.0)
    values = [
        *(None, True, 1, 1.5, 1 + 2j, "1", b"1", 10**5000, float("nan"), float("inf")),
        *([], {}, set(), [1, 2], [2, 1], [[1], 2], ["a", "bc"], ["ab", "c"], {1, 2}),
        *({"a": 1, "b": 2}, {"b": 2, "a": 1}, {"a": 2, "b": 1}),
        *(x, x.reshape(2, 3), x.reshape(3, 2), x[::-1], np.nextafter(x, 9), x + 0j, x[:0]),
        *(np.ma.masked_less(x, 1), np.ma.masked_less(x, 2), np.array(["a"]), np.array(["b"])),
        *(pd.DataFrame({"a": x}), pd.DataFrame({"b": x}), pd.Series(x + 1), pd.Series(x + 2)),
        *(stats.norm(0, 1), stats.norm(1, 1), stats.norm(0, 2), stats.uniform(0, 1)),
        *(stats.loguniform(1, 2), stats.loguniform(1, 3), stats.beta(1, 2), stats.beta(2, 1)),
        *(stats.rv_histogram(([1, n], [0, 1, 2]))() for n in (1, 2)),
        *(stats.multivariate_normal([0, 0], [[1, r], [r, 1]]) for r in (0.1, 0.2)),
        *(interpolate.CubicSpline(x, x**n) for n in (2, 3)),
        *(interpolate.interp1d(x, x**n) for n in (2, 3)),
        *(Model(1), Model(2), Model(1).predict, Model(2).predict, Model(1).slope),
        *(Settings(1), Settings(2), types.SimpleNamespace(a=1), types.SimpleNamespace(a=2)),
        *(types.MappingProxyType({"a": n}) for n in (1, 2)),
        *({"a": n}.values() for n in (1, 2)),
        *(np.sin, np.cos, np.interp, np.sum, np.mean, abs, max, x.dot, (x + 1).dot),
        *(functools.partial(np.interp, 1), functools.partial(np.interp, 2)),
        *(functools.partial(np.sum, axis=0), functools.partial(np.sum, axis=1)),
        *(np.vectorize(lambda t: t + 1), np.vectorize(lambda t: t + 2)),
    ]
    groups = collections.defaultdict(list)
    for position, value in enumerate(values):
        groups[fingerprint(value)].append(position)
    assert [group for group in groups.values() if len(group) > 1] == []


def test_spelling_and_memory_layout_do_not_count():
    x = np.arange(6.0).reshape(2, 3)
    sampled = stats.norm(loc=0.0, scale=2.0)
    sampled.random_state = np.random.default_rng(0)
    sampled.rvs(3)
    fitted = Model(np.float64(2))
    fitted.cache_ = [1, 2]
    for one, other in [
        (x, np.asfortranarray(x)),
        (x, x.astype(">f8")),
        (stats.norm(0, 2), sampled),
        (stats.beta(1, 2), stats.beta(b=2, a=1, loc=0)),
        (Model(2), fitted),
        ([x, x], [x, x.copy()]),
    ]:
        assert fingerprint(one) == fingerprint(other)


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")
def test_scipys_newer_distributions_count_without_their_caches():
    def distributions():
        families = [
            lambda k: stats.Normal(mu=0, sigma=k),
            lambda k: stats.truncate(stats.Normal(), 0, k),
            lambda k: stats.exp(stats.Uniform(a=1, b=k)),
            lambda k: stats.log(stats.Uniform(a=1, b=k)),
            lambda k: k * stats.Normal() + 1,
            lambda k: stats.make_distribution(stats.gamma)(a=k),
            lambda k: stats.make_distribution(stats.invgamma)(a=k),
            lambda k: stats.Mixture([stats.Normal()] * 2, weights=[1 / k, 1 - 1 / k]),
        ]
        return [family(k) for family in families for k in (2, 3)]

    used = distributions()
    for distribution in used:
        distribution.icdf(0.3)
        distribution.mean()
    digests = list(map(fingerprint, distributions()))
    assert list(map(fingerprint, used)) == digests
    assert len(set(digests)) == len(digests)


CHANGES = {
    "constant": "function = lambda x: VALUE * x",
    "nested constant": "function = lambda x: [VALUE * i for i in x]",
    "keyword": "function = lambda x: np.sum(x, kVALUE=0)",
    "attribute": "function = lambda x: np.logVALUE(x)",
    "default": "function = lambda x, k=VALUE: k * x",
    "keyword default": "function = lambda x, *, k=VALUE: k * x",
    "captured": "function = (lambda k: lambda x: k * x)(np.array([VALUE]))",
    "global": "K = {'a': VALUE}\nfunction = lambda x: K['a'] * x",
    "helper": "helper = lambda x: VALUE * x\nfunction = lambda x: helper(x)",
    "recursive": "function = lambda x: function(x - 1) if x else VALUE",
    "wrapped": "import contextlib\n@contextlib.contextmanager\ndef function(x): yield VALUE",
    "method": "class S:\n def __call__(self, x): return VALUE * x\nfunction = S()",
    "setter": """
class S:
    def set(self, k): self.k = k
    def __call__(self, x): return self.k * x
function = S()
function.set(VALUE)""",
}


@pytest.mark.parametrize("source", CHANGES.values(), ids=CHANGES)
def test_a_changed_function_is_told_from_the_same_one(source):
    same, again, other = (defined(source.replace("VALUE", value)) for value in "112")
    assert fingerprint(same) == fingerprint(again) != fingerprint(other)


@pytest.mark.parametrize("source", CHANGES.values(), ids=CHANGES)
def test_a_function_is_the_same_after_pickling(source):
    function = defined(source.replace("VALUE", "2"))
    assert fingerprint(cloudpickle.loads(cloudpickle.dumps(function))) == fingerprint(function)


def test_deep_nesting_is_followed_to_the_end():
    one, other = (functools.reduce(lambda inner, _: [inner], range(3000), n) for n in (1, 2))
    assert fingerprint(one) != fingerprint(other)


def test_cycles_end():
    one, other = [1], [2]
    one.append(one)
    other.append(other)
    assert fingerprint(one) != fingerprint(other)


def test_an_argument_at_its_default_is_no_part_of_the_state():
    circuit = TheveninCircuit(2)
    digest = fingerprint(circuit, by_state=True)
    assert dict(_pickled(circuit)[1]) == {"n_rc": 2}
    assert fingerprint(circuit.set_params(hysteresis=True), by_state=True) != digest
