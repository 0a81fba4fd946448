"""Several experiments as one simulator."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import loguniform, uniform
from sklearn.utils.metaestimators import available_if

from skbattery._experiments import ExperimentDescription, experiments_of, from_labels, is_joint
from skbattery._fingerprint import fingerprint
from skbattery._readable import readable
from skbattery._storable import Storable
from skbattery.models._base import Params, is_column, measured_values, reject_unknown
from skbattery.models._export import shared_cell

# An unbounded prior is covered between these quantiles.
_TAILS = (0.001, 0.999)
_LOGARITHMIC = ("loguniform", "reciprocal", "lognorm")


def _has(method: str) -> Callable[[JointSimulator], bool]:
    return lambda joint: any(hasattr(one, method) for _, one in joint.experiments)


class JointSimulator(Storable):
    """Simulate several experiments that share parameters.

    The data are in long format, as :meth:`stack` makes them: one row per measured number. The
    last two columns of ``X`` are the index of the output and of the experiment, and those before
    them are the experiment's own ``X``, padded with zeros. The output has shape ``(n,)``. Rows
    may come in any order, and an experiment without rows is not simulated.

    A parameter ``"R0"`` goes to every experiment. ``"cold__R0"`` goes to the experiment
    ``"cold"`` alone, as ``"R0"``, where it replaces a shared value. ``"cold+warm__R0"`` goes to
    these two.

    Parameters
    ----------
    experiments : list of (str, callable)
        Names and simulators. ``set_params`` reaches one's settings as ``<name>__<setting>``, and
        a plain ``<setting>``, such as ``model``, in all that have it.

    See Also
    --------
    skbattery.noise.PerExperiment : Gives each experiment its own noise model.

    Examples
    --------
    >>> from skbattery.models import JointSimulator, KneeModel
    >>> joint = JointSimulator([("cold", KneeModel(0)), ("warm", KneeModel(0))])
    >>> X, y = joint.stack({"cold": ([[100]], [0.99]), "warm": ([[100], [200]], [0.98, 0.96])})
    >>> X[:, -1]  # the groups for GroupKFold
    array([0., 1., 1.])
    >>> joint(X, {"cold__rate0": 1e-4, "warm__rate0": 2e-4})
    array([0.99, 0.98, 0.96])
    """

    def __init__(self, experiments: Sequence[tuple[str, Callable[..., Any]]]) -> None:
        self.experiments = experiments

    def _simulators(self) -> dict[str, Any]:
        pairs = self.experiments
        is_list = isinstance(pairs, list | tuple) and len(pairs) > 0
        if not is_list or not all(
            isinstance(p, list | tuple) and len(p) == 2 and isinstance(p[0], str) and callable(p[1])
            for p in pairs
        ):
            raise ValueError(f"experiments must be a list of (name, simulator), got {pairs!r:.80}.")
        names = [name for name, _ in pairs]
        for name in names:
            if names.count(name) > 1 or "__" in name + "_" or "+" in name or name == "experiments":
                raise ValueError(
                    f"Rename the experiment {name!r}. Names must differ from each other and from "
                    "'experiments', hold neither '__' nor '+', and not end in '_'."
                )
        return dict(pairs)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings; if ``deep``, also each experiment and its settings."""
        params = super().get_params(deep=False)
        try:
            simulators = self._simulators() if deep else {}
        except ValueError:  # Settings are judged when they are used.
            return params
        for name, simulator in simulators.items():
            params[name] = simulator
            if hasattr(simulator, "get_params"):
                params.update({f"{name}__{k}": v for k, v in simulator.get_params().items()})
        return params

    def set_params(self, **params: Any) -> JointSimulator:
        """Change settings, replace experiments by name, or change the settings of one or of all."""
        self.experiments = params.pop("experiments", self.experiments)
        if not params:
            return self
        if not params.keys().isdisjoint(names := self._simulators()):
            self.experiments = [(name, params.pop(name, old)) for name, old in self.experiments]
        settings = self.get_params()
        of_all: dict[str, Any] = {}
        for key in list(params):
            setting = key.partition("__")[0]
            owners = [name for name in names if f"{name}__{setting}" in settings]
            if owners and setting not in names:
                of_all |= dict.fromkeys([f"{name}__{key}" for name in owners], params.pop(key))
        return super().set_params(**of_all | params)

    def stack(self, data: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> tuple[np.ndarray, ...]:
        """Put the experiments' measurements into long format.

        Parameters
        ----------
        data : dict of str to (X, y)
            For each experiment by name, ``X`` of shape ``(n, n_conditions)`` and ``y`` of shape
            ``(n,)`` or ``(n, n_outputs)``. Experiments may be left out.

        Returns
        -------
        X : ndarray of shape (n_numbers, max_conditions + 2)
            Conditions, output index and experiment index.
        y : ndarray of shape (n_numbers,)
        """
        names = list(self._simulators())
        if not isinstance(data, Mapping) or not data:
            raise ValueError(f"data must be a dict from the names {names} to pairs (X, y).")
        reject_unknown(data, names, "experiment")
        tables = {names.index(name): _table(name, *data[name]) for name in names if name in data}
        width = max(X.shape[1] for X, _ in tables.values())
        blocks = []
        for index, (X, y) in tables.items():
            padded = np.pad(X, [(0, 0), (0, width - X.shape[1])])
            for output, column in enumerate(y.T):
                labels = np.tile([output, index], (len(X), 1))
                blocks.append(np.column_stack([padded, labels, column]))
        stacked = np.vstack(blocks)
        return stacked[:, :-1].copy(), stacked[:, -1].copy()

    @property
    def exchangeable(self) -> list[Any]:
        """The blocks of parameters that may swap places in every experiment."""
        first, *others = (getattr(one, "exchangeable", None) or [] for _, one in self.experiments)
        # A simulator that orders its blocks itself may differ in that from the others.
        is_plain = not any(hasattr(one, "block_order") for _, one in self.experiments)
        return first if is_plain and all(one == first for one in others) else []

    def _route(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        """For each experiment, map its own parameter names to the joint ones."""
        names = list(names)
        shared = {name: name for name in names if "__" not in name}
        routes: dict[str, dict[str, str]] = {name: {} for name in self._simulators()}
        for name in (name for name in names if name not in shared):
            prefix, _, own = name.partition("__")
            reject_unknown(prefix.split("+"), routes, f"experiment in {name!r}:")
            for experiment in prefix.split("+"):
                if (other := routes[experiment].setdefault(own, name)) != name:
                    raise ValueError(f"{other!r} and {name!r} both set {own!r} in {experiment!r}.")
        for name in shared:
            if all(name in route for route in routes.values()):
                raise ValueError(f"Every experiment has its own {name!r}. Remove the shared one.")
        return {experiment: shared | route for experiment, route in routes.items()}

    def _labelled(self, X: np.ndarray) -> list[ExperimentDescription]:
        """Return each experiment's name, simulator, rows and outputs."""
        simulators = self._simulators()
        is_indexed = X.ndim == 2 and X[:, -1:].max(initial=0) < len(simulators)
        if not (found := from_labels(X) if is_indexed else None):
            raise ValueError(
                "X must hold conditions, then the output's index, then the experiment's index "
                f"from 0 to {len(simulators) - 1}. Make it with JointSimulator.stack."
            )
        absent = ExperimentDescription(rows=np.arange(0), outputs=np.arange(0))
        found += [absent] * (len(simulators) - len(found))
        return [
            replace(one, name=name, simulator=simulator)
            for one, (name, simulator) in zip(found, simulators.items(), strict=True)
        ]

    def _split(self, X: ArrayLike) -> Iterable[tuple[str, Any, np.ndarray, np.ndarray]]:
        """Yield name, simulator, row numbers and rows of each experiment that has rows."""
        X = np.asarray(X, dtype=float)
        for one in self._labelled(X):
            if one.rows is not None and one.rows.size:
                yield one.name, one.simulator, one.rows, X[one.rows]

    def describe_experiments(
        self, X: ArrayLike, params: Params | None = None
    ) -> list[ExperimentDescription]:
        """Say which experiment and output each row belongs to, and how each experiment runs.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions + 2)
            Rows in long format.
        params : dict of str to float, default=None
            Without them, whatever depends on a parameter is left out.

        Returns
        -------
        list of ExperimentDescription
            One for each experiment, in their order.
        """
        X, routes, described = np.asarray(X, dtype=float), self._route(params or ()), []
        for one in self._labelled(X):
            route, own = routes[one.name], X[one.rows, :-2]
            # An experiment without rows need not have its parameters.
            values = {k: params[v] for k, v in route.items()} if params and len(own) else None
            inner = experiments_of(one.simulator, own, values)
            described.append(
                replace(
                    one if is_joint(inner) else inner[0],
                    own_parameters={key: name for key, name in route.items() if key != name},
                    name=one.name,
                    rows=one.rows,
                    outputs=one.outputs,
                )
            )
        return described

    def check_parameters(self, X: ArrayLike, names: Iterable[str]) -> None:
        """Raise ``ValueError`` if an experiment with rows in ``X`` refuses its parameters.

        Parameters
        ----------
        X : array-like of shape (n, n_conditions + 2)
            Rows in long format.
        names : iterable of str
            Names of the fitted parameters.
        """
        routes = self._route(names)
        for name, simulator, _, own in self._split(X):
            if hasattr(simulator, "check_parameters"):
                try:
                    simulator.check_parameters(own[:, :-2], list(routes[name]))
                except ValueError as error:
                    raise ValueError(
                        f"In experiment {name!r}: {error} (A parameter of one experiment alone is "
                        "named '<experiment>__<parameter>'.)"
                    ) from error

    def default_prior(self, X: ArrayLike, y: ArrayLike) -> dict[str, Any]:
        """Return the experiments' default priors as one.

        A parameter is shared, and its prior covers those of all experiments. The parameters that
        a simulator lists in ``own_parameters`` belong to each experiment alone.

        Parameters
        ----------
        X, y : array-like
            Rows in long format.

        Returns
        -------
        dict of str to distribution
        """
        y = measured_values(y, np.shape(X)[:1])
        offered: dict[str, list[Any]] = {}
        for name, simulator, rows, own in self._split(X):
            if not hasattr(simulator, "default_prior"):
                raise ValueError(f"The simulator of experiment {name!r} has no default prior.")
            conditions, place = np.unique(own[:, :-2], return_inverse=True, axis=0)
            table = np.full((len(conditions), int(own[:, -2].max()) + 1), np.nan)
            table[place.ravel(), own[:, -2].astype(int)] = y[rows]
            found = simulator.default_prior(
                conditions, table[:, 0] if table.shape[1] == 1 else table
            )
            for key, distribution in found.items():
                is_own = key in getattr(simulator, "own_parameters", ())
                offered.setdefault(f"{name}__{key}" if is_own else key, []).append(distribution)
        return readable({name: _covering(name, priors) for name, priors in offered.items()})

    @available_if(_has("to_parameter_values"))
    def to_parameter_values(self, params: Params) -> Any:
        """Return the cell that the experiments share, as their own method of this name does.

        It starts as they do if they all start alike, and otherwise at the parameter set's state.
        Parameters of single experiments are left out, with a warning.
        """
        cell, shared = shared_cell(self._simulators(), "to_parameter_values", params)
        return cell.to_parameter_values(shared)

    @available_if(_has("to_simulation"))
    def to_simulation(self, params: Params, **arguments: Any) -> Any:
        """Return the cell of :meth:`to_parameter_values` as a ``pybamm.Simulation``."""
        cell, shared = shared_cell(self._simulators(), "to_simulation", params)
        return cell.to_simulation(shared, **arguments)

    @available_if(_has("to_bpx"))
    def to_bpx(self, params: Params, path: str | os.PathLike[str]) -> None:
        """Write the cell of :meth:`to_parameter_values` as a BPX file."""
        cell, shared = shared_cell(self._simulators(), "to_bpx", params)
        cell.to_bpx(shared, path)

    @available_if(_has("to_table"))
    def to_table(self, params: Params) -> Any:
        """Return the table of the circuit that the experiments share."""
        cell, shared = shared_cell(self._simulators(), "to_table", params)
        return cell.to_table(shared)

    def operating_point(self, X: ArrayLike, params: Params) -> np.ndarray:
        """Return each experiment's ``operating_point``, (n, 3); NaN where it has none."""
        routes, result = self._route(params), np.full((np.shape(X)[0], 3), np.nan)
        for name, simulator, rows, own in self._split(X):
            if hasattr(simulator, "operating_point"):
                values = {key: params[joint] for key, joint in routes[name].items()}
                result[rows] = simulator.operating_point(own[:, :-2], values)
        return result

    def __call__(self, X: ArrayLike, params: Params) -> np.ndarray:
        """Return the number for each row of ``X``, given a dict of parameter values.

        Values may be columns of shape (n_runs, 1), if every experiment takes those.
        """
        routes, result = self._route(params), np.empty((*_runs(params), *np.shape(X)[:1]))
        for name, simulator, rows, own in self._split(X):
            # Each condition once, in the order of the rows, however many outputs it has.
            _, first, place = np.unique(own[:, :-2], True, True, axis=0)
            order = np.argsort(first)
            values = {key: params[joint] for key, joint in routes[name].items()}
            returned = simulator(own[first[order], :-2], values)
            if hasattr(returned, "detach"):  # numpy cannot read a tensor that has a gradient.
                returned = returned.detach().cpu()
            output = np.asarray(returned)
            n_axes = len(_runs(values)) + 2
            table = output[..., None] if output.ndim == n_axes - 1 else output
            needed = (len(first), int(own[:, -2].max()) + 1)
            is_real_table = table.ndim == n_axes and not np.iscomplexobj(table)
            if not is_real_table or table.shape[-2] != needed[0] or table.shape[-1] < needed[1]:
                raise ValueError(
                    f"Experiment {name!r} returned {output.dtype} of shape {output.shape}, but its "
                    f"data need real numbers of shape {needed}."
                )
            result[..., rows] = table[..., np.argsort(order)[place.ravel()], own[:, -2].astype(int)]
        return result


def _covering(name: str, priors: Sequence[Any]) -> Any:
    """One prior for the range of all of these, whatever their order."""
    if len({fingerprint(one) for one in priors}) == 1:
        return priors[0]
    families = {getattr(getattr(one, "dist", None), "name", None) for one in priors}
    if None in families:
        raise ValueError(
            f"The experiments' default priors of {name!r} differ, and are not all frozen "
            "scipy.stats distributions. Give that prior yourself."
        )
    ends = np.array(
        [np.where(np.isfinite(p.support()), p.support(), p.ppf(_TAILS)) for p in priors]
    )
    low, high = ends.min(), ends.max()
    if low > 0 and not families.isdisjoint(_LOGARITHMIC):
        return loguniform(low, high)
    return uniform(low, high - low)


def _runs(params: Params) -> tuple[int, ...]:
    """The shape of the axis that columns of values put in front of an output."""
    return next((value.shape[:1] for value in params.values() if is_column(value)), ())


def _table(name: str, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    if np.iscomplexobj(y):
        raise ValueError(f"y of {name!r} is complex. Pass np.column_stack([y.real, y.imag]).")
    X, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
    if X.ndim != 2 or y.ndim not in (1, 2) or len(X) != len(y):
        raise ValueError(
            f"{name!r} needs X of shape (n, n_conditions) and y of shape (n,) or (n, n_outputs), "
            f"got {X.shape} and {y.shape}."
        )
    return X, y[:, None] if y.ndim == 1 else y
