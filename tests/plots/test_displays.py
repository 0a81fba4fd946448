import copy
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

from skbattery import BasqModelSelector, SoberCalibrator
from skbattery.exceptions import FailedSimulationWarning, SimulationError
from skbattery.plots import (
    BodeDisplay,
    ConvergenceDisplay,
    CornerDisplay,
    CorrelationDisplay,
    DrtDisplay,
    EvidenceDisplay,
    NyquistDisplay,
    PredictiveDisplay,
    ValidationDisplay,
    ViolinDisplay,
)
from skbattery.priors import correlated_normal

R, C = "_cost in $a_b_c$ [Ohm]", "Negative electrode double-layer capacity [F.m-2]"
PRIOR = {R: stats.uniform(1, 2), C: stats.loguniform(1e-4, 1)}
X = np.random.default_rng(0).permutation(np.logspace(-1, 3, 25))[:, None]


def arc(X, params):
    z = 1 + params[R] / (1 + 2j * np.pi * X[:, 0] * params[R] * params[C])
    return np.column_stack([z.real, z.imag])


Y = arc(X, {R: 2.0, C: 0.01}) + np.random.default_rng(1).normal(0, 0.01, (25, 2))


@pytest.fixture(scope="module")
def selector():
    def shifted(X, params):
        return arc(X, {**params, C: 0.0102})

    candidates = [
        ("_fixed $a_b_c$", SoberCalibrator(shifted, {R: PRIOR[R]}, 0.01, random_state=0)),
        ("free", SoberCalibrator(arc, PRIOR, 0.01, random_state=0)),
    ]
    return BasqModelSelector(candidates).fit(X, Y)


@pytest.fixture(scope="module")
def fit(selector):
    return selector.estimators_[1]


HELD_OUT = pd.DataFrame(
    [[0.01, 0.03, 0.98, False], [0.08, 0.05, 0.4, True], [0.02, np.nan, np.nan, False]],
    pd.MultiIndex.from_tuples([(R, "_slow $a_b_c$"), (R, "2C"), ("SPMe", "2C")]),
    ["rmse", "half_width", "in_band", "beyond"],
)
MAKERS = {
    "corner": lambda s, **k: CornerDisplay.from_estimator(s.estimators_[1], **k),
    "correlation": lambda s, **k: CorrelationDisplay.from_estimator(s.estimators_[1], **k),
    "predictive": lambda s, **k: PredictiveDisplay.from_estimator(s, X, Y, **k),
    "nyquist": lambda s, **k: NyquistDisplay.from_estimator(s, X, Y, name=R, **k),
    "bode": lambda s, **k: BodeDisplay.from_estimator(s, X, Y, **k),
    "drt": lambda s, **k: DrtDisplay.from_estimator(s, X, Y, n_draws=5, **k),
    "evidence": lambda s, **k: EvidenceDisplay.from_estimator(s, **k),
    "convergence": lambda s, **k: ConvergenceDisplay.from_estimator(s, name=R, **k),
    "validation": lambda s, **k: ValidationDisplay(HELD_OUT).plot(unit="V", **k),
    "violin": lambda s, **k: ViolinDisplay.from_estimators({R: {R: s}, 25: {"b": s}}, R, **k),
}


def shown_ticks(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
    return [t.label1 for t in ticks if t.label1.get_visible() and t.label1.get_text()]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", MAKERS)
def test_text_neither_overlaps_nor_leaves_the_figure(kind, selector):
    settings = dict(dict.items(plt.rcParams))
    figure = MAKERS[kind](selector).figure_
    figure.draw_without_rendering()
    texts = [
        text
        for ax in figure.axes
        if ax.axison
        for axis in (ax.xaxis, ax.yaxis)
        for text in [axis.label, *shown_ticks(axis)]
        if text.get_text()
    ]
    boxes = [text.get_window_extent() for text in texts]
    assert len(boxes) > 4
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert dict(dict.items(plt.rcParams)) | {"backend": 0} == settings | {"backend": 0}


@pytest.mark.parametrize("kind", MAKERS)
def test_given_axes_are_used(kind, selector):
    figure, (other, ax) = plt.subplots(2)
    open_figures = plt.get_fignums()
    display = MAKERS[kind](selector, ax=ax)
    assert display.figure_ is figure and plt.get_fignums() == open_figures
    assert all(panel in figure.axes for panel in np.ravel(display.ax_))
    assert not other.has_data()


def test_corner_follows_the_priors_scales_and_the_users_labels(fit):
    ax = CornerDisplay.from_estimator(fit, labels={C: "$C$ [F]"}).ax_
    assert (ax[1, 0].get_xscale(), ax[1, 0].get_yscale()) == ("linear", "log")
    assert ax[1, 0].get_ylabel() == ax[1, 1].get_xlabel() == "$C$ [F]"
    assert np.ptp(ax[0, 0].get_xlim()) < 10 * fit.posterior_.std[0]
    wide = CornerDisplay.from_estimator(fit, parameters=[C], limits="prior").ax_[0, 0]
    np.testing.assert_allclose(wide.get_xlim(), [1e-4, 1], rtol=0.5)
    np.testing.assert_allclose(wide.lines[1].get_ydata(), 1, atol=0.1)


@pytest.mark.parametrize("correlation", [0.0, 0.9999])
def test_corner_regions_are_those_of_a_normal(correlation):
    covariance = np.array([[1, correlation], [correlation, 1]])
    ax = CornerDisplay.from_estimator(correlated_normal({"a": 0, "b": 0}, covariance)).ax_
    for region, share in zip(ax[1, 0].collections, (0.95, 0.68), strict=True):
        border = region.get_paths()[0].vertices
        squares = np.sum(border * np.linalg.solve(covariance, border.T).T, axis=1)
        assert stats.chi2.cdf(squares.mean(), 2) == pytest.approx(share, abs=0.02)
    position, height = ax[0, 0].lines[0].get_data()
    np.testing.assert_allclose(height, np.exp(-(position**2) / 2), atol=0.05)


def test_correlation_is_that_of_the_logarithms():
    prior = correlated_normal({"a": 1, "b": 1}, [[4, -3.2], [-3.2, 4]], log=True)
    display = CorrelationDisplay.from_estimator(prior)
    assert display.im_.get_array()[0, 1] == pytest.approx(-0.8, abs=0.01)


def test_predictive_shows_the_simulator_at_draws_by_density(fit):
    grid = np.logspace(4, -2, 9)[:, None]
    frames = pd.DataFrame(Y, columns=["Re [Ohm]", "Im [Ohm]"])
    display = PredictiveDisplay.from_estimator(fit, X, frames, X_model=grid, output=1, n_draws=20)
    draws = fit.posterior_.sample(20, 0)
    density = fit.posterior_.pdf(draws) * draws[:, 1]
    best = dict(zip(PRIOR, draws[density.argmax()], strict=True))
    np.testing.assert_allclose(display.lines_.get_array(), np.sort(density) / density.max())
    np.testing.assert_allclose(display.lines_.get_segments()[-1][:, 1], arc(grid, best)[::-1, 1])
    residuals = display.residual_ax_.lines[-1].get_ydata()
    np.testing.assert_allclose(residuals, (Y - fit.predict(X))[:, 1])
    assert display.residual_ax_.get_ylabel() == "Residual [Ω]"


def test_failed_draws_are_left_out_with_a_warning(fit):
    median = fit.posterior_.quantile(0.5)[0]
    fragile = copy.copy(fit)
    fragile.simulator = lambda X, p: arc(X, p) if p[R] < median else 1 / 0
    with pytest.warns(FailedSimulationWarning, match="ZeroDivisionError"):
        display = PredictiveDisplay.from_estimator(fragile, X, Y)
    assert len(display.curves) == np.sum(fit.posterior_.sample(50, 0)[:, 0] < median)
    fragile.simulator = lambda X, p: np.full((len(X), 2), np.nan)
    with pytest.raises(SimulationError, match="all 30 draws"):
        NyquistDisplay.from_estimator(fragile, X, Y)


def test_spectra_of_an_arc_match_its_closed_form():
    exact = arc(X, {R: 2.0, C: 0.01})
    real, minus_imaginary = NyquistDisplay.from_spectrum(X, exact).ax_.lines[0].get_data()
    np.testing.assert_allclose(np.hypot(real - 2, minus_imaginary), 1)
    assert (minus_imaginary > 0).all() and (np.diff(real) < 0).all()

    modulus, phase = BodeDisplay.from_spectrum(X[:, 0], exact @ [1, 1j]).ax_
    u = 2 * np.pi * np.sort(X[:, 0]) * 0.02
    np.testing.assert_allclose(modulus.lines[0].get_ydata(), np.sqrt((9 + u**2) / (1 + u**2)))
    np.testing.assert_allclose(
        phase.lines[0].get_ydata(), np.degrees(np.arctan(u / 3) - np.arctan(u))
    )

    tau, gamma = DrtDisplay.from_spectrum(X, exact).ax_.lines[0].get_data()
    assert tau[gamma.argmax()] == pytest.approx(0.02, rel=0.15)
    assert gamma.sum() * np.log(tau[1] / tau[0]) == pytest.approx(2, rel=0.02)


def test_spectra_share_axes_under_their_names():
    ax = NyquistDisplay.from_spectrum(X, Y, name="_new").ax_
    NyquistDisplay.from_spectrum(X, 2 * Y, name="aged", ax=ax)
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["_new", "aged"]


def test_evidence_marks_doubtful_and_pseudo_values(selector):
    display = EvidenceDisplay(
        ["a", "b", "c"], [-900, 12, 10], [np.inf, 0.1, 0.5], converged=[False, True, True]
    ).plot()
    bars = display.ax_.containers
    assert [bar.lines[0].get_xdata()[0] for bar in bars] == [0, -2, -912]
    np.testing.assert_allclose(bars[1].lines[2][0].get_segments()[0][:, 0], [-3, -1])
    notes = [label.get_text() for label in display.ax_.child_axes[0].get_yticklabels()]
    assert notes == ["12.00 ± 0.10", "10.00 ± 0.50", "−900.00 ± inf\nnot converged"]

    assert "pseudo" not in EvidenceDisplay.from_estimator(selector).ax_.get_xlabel()
    free = copy.deepcopy(selector)
    for candidate in free.estimators_:
        candidate.evidence_kind_ = "pseudo"
    assert "pseudo" in EvidenceDisplay.from_estimator(free).ax_.get_xlabel()
    assert "pseudo" in ConvergenceDisplay.from_estimator(free).ax_[-1].get_ylabel()


def test_convergence_shows_the_history(fit):
    misfit, evidence = ConvergenceDisplay.from_estimator(fit).ax_
    history = pd.DataFrame(fit.history_)
    np.testing.assert_allclose(misfit.lines[0].get_xydata(), history[["n_evals", "rmse"]])
    np.testing.assert_allclose(
        evidence.lines[0].get_ydata(), history["log_evidence"] - fit.log_evidence_
    )


def test_violins_mark_median_and_interval():
    fits = {t: correlated_normal({"D": t * 1e-15}, [[0.04]], log=True) for t in (17, 80)}
    ax = ViolinDisplay.from_estimators(fits, "D").ax_
    assert ax.get_yscale() == "log"
    for line, t in zip(ax.lines, fits, strict=True):
        expected = t * 1e-15 * np.exp(0.2 * np.array([-1.96, 0, 1.96]))
        np.testing.assert_allclose(line.get_ydata(), expected, rtol=0.02)


def test_bad_input_names_its_cause_and_opens_no_figure(fit):
    line = LinearRegression().fit(X, Y)
    plt.close("all")
    for error, message, call in [
        (
            NotFittedError,
            "not fitted",
            lambda: CornerDisplay.from_estimator(SoberCalibrator(arc, {})),
        ),
        (
            TypeError,
            "needs an estimator with posterior_",
            lambda: CornerDisplay.from_estimator(line),
        ),
        (TypeError, "BasqModelSelector", lambda: EvidenceDisplay.from_estimator(fit)),
        (ValueError, "Did you mean", lambda: CornerDisplay.from_estimator(fit, parameters=[C[1:]])),
        (ValueError, "limits must", lambda: CornerDisplay.from_estimator(fit, limits="all")),
        (ValueError, "output=2", lambda: PredictiveDisplay.from_estimator(fit, X, Y, output=2)),
        (ValueError, "model gives", lambda: PredictiveDisplay.from_estimator(fit, X, Y[:, 0])),
        (ValueError, "n_draws", lambda: BodeDisplay.from_estimator(fit, X, Y, n_draws=0)),
        (ValueError, "n complex", lambda: BodeDisplay.from_spectrum(X, Y[:, 0])),
        (ValueError, "must be positive", lambda: NyquistDisplay.from_spectrum(-X, Y)),
        (ValueError, "must be a dict", lambda: ViolinDisplay.from_estimators([fit], R)),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not plt.get_fignums()


@pytest.mark.parametrize("n_draws", [5, None])
def test_predictive_display_of_another_test(n_draws):
    X = np.linspace(1, 2, 10)[:, None]
    fit = SoberCalibrator(
        lambda X, p: p["a"] * X[:, 0], {"a": stats.norm(1, 1)}, 0.01, random_state=0
    )
    display = PredictiveDisplay.from_estimator(
        fit.fit(X, X[:, 0]),
        X,
        3 * X[:, 0],
        simulator=lambda X, p: 3 * p["a"] * X[:, 0],
        n_draws=n_draws,
    )
    assert display.mean == pytest.approx(3 * X[:, 0], abs=0.01)
    assert display.curves == pytest.approx(np.tile(display.mean, (n_draws or 0, 1)), abs=0.05)
    band = display.ax_.collections[-1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(display.mean[-1] + 1.96 * display.std[-1])
    assert ("Mean" in [line.get_label() for line in display.ax_.lines]) == (n_draws is None)
