"""Synthetic measurements with known parameters."""

from collections.abc import Callable, Mapping
from numbers import Integral, Real

import numpy as np
from sklearn.utils import Bunch, check_random_state, check_scalar

from ..models import EquivalentCircuit, KneeModel, PybammSimulator, SiliconRelaxation

Params = Mapping[str, float]
RandomState = int | np.random.RandomState | np.random.Generator | None

_M50_CAPACITY = 5.0  # A·h


def make_discharge(
    n_samples: int = 100,
    *,
    c_rate: float = 1.0,
    depth: float = 0.85,
    params: Params | None = None,
    model: str = "DFN",
    noise: float = 2e-3,
    random_state: RandomState = None,
) -> Bunch:
    """Simulate a noisy constant-current discharge of a full LG M50 cell (Chen2020).

    Parameters
    ----------
    n_samples : int, default=100
        The number of evenly spaced times.
    c_rate : float, default=1.0
        The current, in units of 5 A.
    depth : float, default=0.85
        The share of the nominal capacity that is drawn. If the cell reaches its cut-off earlier,
        the voltage stays there.
    params : dict, optional
        PyBaMM parameters that differ from Chen2020.
    model : {"SPM", "SPMe", "DFN"}, default="DFN"
        The true model.
    noise : float, default=2e-3
        The standard deviation of independent Gaussian noise, in V.
    random_state : int, RandomState or Generator, optional
        Makes the noise reproducible.

    Returns
    -------
    Bunch
        ``X`` (n, 1), ``y``, the noise-free ``y_true``, the ``simulator`` and ``params`` that
        give it, and ``noise``. Also ``time``, ``current`` and ``voltage``, as from a reader.

    See Also
    --------
    skbattery.models.PybammSimulator : A physical model over time.

    Examples
    --------
    >>> from skbattery.datasets import make_discharge
    >>> make_discharge(3, model="SPM").time
    array([   0., 1530., 3060.])
    """
    check_scalar(c_rate, "c_rate", Real, min_val=0, include_boundaries="neither")
    check_scalar(depth, "depth", Real, min_val=0, max_val=1, include_boundaries="right")
    time = np.linspace(0, 3600 * depth / c_rate, _count(n_samples))
    current = _M50_CAPACITY * c_rate
    simulator = PybammSimulator(model, "Chen2020", protocol=current, initial_soc=1.0)
    data = _measure(simulator, time, params or {}, noise, random_state)
    return Bunch(**data, time=time, current=np.full_like(time, current), voltage=data.y)


def make_relaxation(
    n_samples: int = 100,
    *,
    duration: float = 86400.0,
    params: Params | None = None,
    noise: float = 5e-4,
    random_state: RandomState = None,
) -> Bunch:
    """Simulate the noisy voltage change of a silicon electrode at rest.

    Parameters
    ----------
    n_samples : int, default=100
        The number of times, spaced logarithmically over four decades.
    duration : float, default=86400.0
        The last time in s.
    params : dict, optional
        Parameters of :class:`~skbattery.models.SiliconRelaxation` that differ from ``dU=0.06``,
        ``slope=0.02`` and ``tau=2e5``.
    noise : float, default=5e-4
        The standard deviation of independent Gaussian noise, in V.
    random_state : int, RandomState or Generator, optional
        Makes the noise reproducible.

    Returns
    -------
    Bunch
        ``X`` (n, 1), ``y``, ``y_true``, ``simulator``, ``params``, ``noise`` and ``time``.

    See Also
    --------
    skbattery.models.SiliconRelaxation : The voltage of a silicon electrode at rest.

    Examples
    --------
    >>> from skbattery.datasets import make_relaxation
    >>> make_relaxation(50, random_state=0).y.shape
    (50,)
    """
    check_scalar(duration, "duration", Real, min_val=0, include_boundaries="neither")
    time = duration * np.logspace(-4, 0, _count(n_samples))
    params = {"dU": 0.06, "slope": 0.02, "tau": 2e5, **(params or {})}
    return Bunch(**_measure(SiliconRelaxation(), time, params, noise, random_state), time=time)


def make_knee_curve(
    n_samples: int = 15,
    *,
    n_cycles: int = 2400,
    params: Params | None = None,
    noise: float = 0.01,
    random_state: RandomState = None,
) -> Bunch:
    """Simulate noisy relative capacities over cycles, with knees.

    Parameters
    ----------
    n_samples : int, default=15
        The number of evenly spaced check-ups after cycle 0.
    n_cycles : int, default=2400
        The last cycle.
    params : dict, optional
        All parameters of a :class:`~skbattery.models.KneeModel` with any number of knees. By
        default the loss per cycle goes from 1.5e-4 to 6.5e-4 at cycle 1100 and to 2e-4 at 1900.
    noise : float, default=0.01
        The standard deviation of independent Gaussian noise.
    random_state : int, RandomState or Generator, optional
        Makes the noise reproducible.

    Returns
    -------
    Bunch
        ``X`` (n, 1), ``y``, ``y_true``, ``simulator``, ``params``, ``noise`` and ``cycle``.

    See Also
    --------
    skbattery.models.KneeModel : An empirical law of capacity fade.

    Examples
    --------
    >>> from skbattery.datasets import make_knee_curve
    >>> make_knee_curve(2, params={"rate0": 1e-4}).y_true
    array([0.88, 0.76])
    """
    check_scalar(n_cycles, "n_cycles", Integral, min_val=1)
    cycle = np.linspace(0, n_cycles, _count(n_samples) + 1)[1:].round()
    if params is None:
        params = {"rate0": 1.5e-4, "knee1": 1100.0, "rate1": 6.5e-4, "knee2": 1900.0, "rate2": 2e-4}
    simulator = KneeModel(sum(name.startswith("knee") for name in params))
    return Bunch(**_measure(simulator, cycle, params, noise, random_state), cycle=cycle)


def make_impedance(
    n_samples: int = 60,
    *,
    frequency_range: tuple[float, float] = (1e-2, 1e4),
    circuit: str = "R-RC-RC",
    params: Params | None = None,
    noise: float = 3e-4,
    random_state: RandomState = None,
) -> Bunch:
    """Simulate a noisy impedance spectrum of an equivalent circuit.

    Parameters
    ----------
    n_samples : int, default=60
        The number of logarithmically spaced frequencies.
    frequency_range : (float, float), default=(1e-2, 1e4)
        The first and last frequency in Hz.
    circuit : str, default="R-RC-RC"
        As for :class:`~skbattery.models.EquivalentCircuit`.
    params : dict, optional
        The circuit's parameters that differ from ``R0=0.015``, ``R1=0.01``, ``tau1=3e-3``,
        ``R2=0.02`` and ``tau2=0.5``, or are not among these.
    noise : float, default=3e-4
        The standard deviation of independent Gaussian noise on each part, in ohm.
    random_state : int, RandomState or Generator, optional
        Makes the noise reproducible.

    Returns
    -------
    Bunch
        ``X`` (n, 1), ``y`` (n, 2), ``y_true``, ``simulator``, ``params`` and ``noise``. Also
        ``frequency`` and complex ``impedance``, as from a reader.

    See Also
    --------
    skbattery.models.EquivalentCircuit : Any circuit, over the frequency.

    Examples
    --------
    >>> from skbattery.datasets import make_impedance
    >>> make_impedance(circuit="R-RC", params={"R1": 0.03}).params
    {'R0': 0.015, 'R1': 0.03, 'tau1': 0.003}
    """
    if np.shape(frequency_range) != (2,) or not min(frequency_range) > 0:
        raise ValueError(f"frequency_range must be two positive numbers, not {frequency_range!r}.")
    frequency = np.geomspace(*frequency_range, _count(n_samples))
    simulator = EquivalentCircuit(circuit)
    defaults = {"R0": 0.015, "R1": 0.01, "tau1": 3e-3, "R2": 0.02, "tau2": 0.5}
    defaults = {name: defaults[name] for name in defaults if name in simulator.parameter_names}
    data = _measure(simulator, frequency, {**defaults, **(params or {})}, noise, random_state)
    return Bunch(**data, frequency=frequency, impedance=data.y @ [1, 1j])


def _count(n_samples: int) -> int:
    return check_scalar(n_samples, "n_samples", Integral, min_val=2)


def _measure(
    simulator: Callable,
    conditions: np.ndarray,
    params: Params,
    noise: float,
    random_state: RandomState,
) -> Bunch:
    if not (isinstance(noise, Real) and 0 <= noise < np.inf):
        raise ValueError(f"noise must be a standard deviation of at least 0, not {noise!r}.")
    # None gets a generator of its own, which leaves NumPy's global one alone.
    is_modern = random_state is None or isinstance(random_state, np.random.Generator)
    rng = np.random.default_rng(random_state) if is_modern else check_random_state(random_state)
    X, params = conditions[:, None], dict(params)
    y_true = simulator(X, params)
    y = y_true + noise * rng.standard_normal(y_true.shape)
    return Bunch(X=X, y=y, y_true=y_true, simulator=simulator, params=params, noise=noise)
