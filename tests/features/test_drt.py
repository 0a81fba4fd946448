import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbattery.features import DistributionOfRelaxationTimes as Drt
from skbattery.features import DrtPeakDistance

F = np.logspace(-2, 4, 60)
S = 2j * np.pi * F
PAIRS = np.array([[3e-3, 0.01], [0.5, 0.02]])


def spectrum(pairs=PAIRS, series=0.015):
    return series + sum(resistance / (1 + S * tau) for tau, resistance in pairs) + 0 * S


def noisy(z, level, seed):
    return z * (1 + level * np.random.default_rng(seed).normal(size=(len(z), 2)) @ [1, 1j])


def parts(z):
    return np.column_stack([z.real, z.imag])


@pytest.mark.parametrize("seed", range(20))
def test_noisy_two_rc_spectrum(seed):
    z = [noisy(spectrum(), 0.01, seed)]
    drt = Drt(F).fit(z)
    peaks = drt.peaks(z)[0]
    main = peaks[:, 1] > 0.1 * peaks[:, 1].sum()
    assert_allclose(peaks[main], PAIRS, rtol=0.1)
    assert drt.resistances(z).sum() == pytest.approx(0.045, rel=0.02)
    assert (drt.transform(z) >= 0).all()


def test_depressed_arc_has_the_cole_cole_distribution():
    alpha, tau = 0.7, 0.05
    z = [1 + 2 / (1 + (S * tau) ** alpha)]
    drt = Drt(F).fit(z)
    x = alpha * np.log(drt.time_constants_ / tau)
    exact = np.sin(alpha * np.pi) / np.pi / (np.cosh(x) + np.cos(alpha * np.pi))
    inside = np.abs(x) < 3
    assert_allclose(drt.transform(z)[0, inside], exact[inside], atol=0.02 * exact.max())


def test_series_inductance_and_capacitance_make_no_peaks():
    z = [spectrum() + S * 2e-7 + 1 / (S * 500)]
    drt = Drt(F).fit(z)
    assert_allclose(drt.peaks(z)[0], PAIRS, rtol=0.02)
    assert_allclose(drt.resistances(z), [[0.015, 0.03]], rtol=0.01)
    assert_allclose(drt.reconstruct(z), z, rtol=2e-3)


def test_strength_follows_the_noise_but_not_the_scale():
    strengths = [Drt(F).fit([noisy(spectrum(), level, 0)]).strength_ for level in (2e-3, 5e-2)]
    assert strengths[1] > 10 * strengths[0]
    z = noisy(spectrum(), 0.01, 0)[None]
    assert_allclose(Drt(F).fit_transform(1e6 * z), 1e6 * Drt(F).fit_transform(z), atol=1e-3)


def test_layouts_and_orders_agree():
    z = np.array([noisy(spectrum(), 0.01, seed) for seed in range(3)])
    expected = Drt(F).fit_transform(z)
    stacked = np.stack([z.real, z.imag], axis=-1)
    order = np.random.default_rng(0).permutation(len(F))
    for frequencies, X in [
        (F, stacked),
        (F[:, None], stacked.reshape(3, -1)),
        (F[order], z[:, order]),
    ]:
        assert_allclose(Drt(frequencies).fit_transform(X), expected, atol=1e-9)


def test_dense_spectrum_gives_the_same_distribution():
    z = noisy(spectrum(), 0.01, 0)[None]
    dense = Drt(np.tile(F, 4), strength=1e-4).fit_transform(np.tile(z, 4))
    assert_allclose(dense, Drt(F, strength=1e-4).fit_transform(z), atol=1e-9)


def test_pipeline_clone_and_pickle():
    X = [spectrum(), spectrum(2 * PAIRS)]
    with pytest.raises(NotFittedError):
        Drt(F).transform(X)
    pipeline = clone(make_pipeline(Drt(F), StandardScaler())).fit(X)
    result = pickle.loads(pickle.dumps(pipeline)).transform(X)
    assert_allclose(result, pipeline.transform(X))
    assert result.shape == (2, len(pipeline.get_feature_names_out()))


def test_wrong_sign_of_the_imaginary_part_warns():
    with pytest.warns(UserWarning, match="negative imaginary"):
        Drt(F).fit([spectrum().conj()])


@pytest.mark.parametrize(
    ("drt", "X", "cause"),
    [
        (Drt(F), parts(spectrum()), r"\[spectrum\]"),
        (Drt(F), [spectrum().real], "must be complex"),
        (Drt(F), [spectrum() * np.nan], "NaN"),
        (Drt(), [spectrum()], "frequencies"),
        (Drt(F - 1), [spectrum()], "positive"),
        (Drt(F, strength=0), [spectrum()], "strength"),
        (Drt(F, min_share=2), [spectrum()], "min_share"),
    ],
)
def test_bad_input(drt, X, cause):
    with pytest.raises(ValueError, match=cause):
        drt.fit(X)


@pytest.mark.parametrize(
    ("simulated", "expected"),
    [
        (spectrum(), 0.0),
        (spectrum(series=0.03), 0.0),
        (spectrum(PAIRS * [[2, 1], [1, 1]]), 2 * np.log10(2)),
        (spectrum(PAIRS * [[2, 3], [1, 1]]), 2 * np.hypot(np.log10(2), np.log10(3))),
        (spectrum(PAIRS[:1]), np.linalg.norm(np.log10(PAIRS[1] / PAIRS[0]))),
        (spectrum([]), np.inf),
        (spectrum() * np.nan, np.inf),
    ],
)
def test_peak_distance_of_known_peaks(simulated, expected):
    distance = DrtPeakDistance(F)(parts(simulated), parts(spectrum()))
    assert distance == pytest.approx(expected, abs=0.01)


def test_peak_distance_is_unchanged_by_use_and_follows_the_observation():
    distance, observed = DrtPeakDistance(F[:, None]), parts(spectrum())
    pickled = pickle.dumps(distance)
    assert distance(parts(spectrum()), observed) == 0
    assert pickle.dumps(distance) == pickled
    observed *= 10
    assert pickle.loads(pickled)(parts(spectrum()), observed) == pytest.approx(4)


def test_peak_distance_refuses_bad_observations():
    good = parts(spectrum())
    for observed, cause in [(good[1:], "60, 2"), (good * np.nan, "NaN"), (0 * good, "no DRT peak")]:
        with pytest.raises(ValueError, match=cause):
            DrtPeakDistance(F)(good, observed)


@pytest.mark.parametrize("tau", [1e-4, 8.0])
def test_peaks_near_the_ends_of_the_frequency_range(tau):
    z = [noisy(spectrum([[tau, 0.02]]), 0.002, 0)]
    assert_allclose(Drt(F).fit(z).peaks(z)[0], [[tau, 0.02]], rtol=0.05)
