"""What defines the objects of libraries that keep caches and process-dependent ids in them.

No library is imported for this: an object of it can only exist if it is loaded already.
"""

import sys
from typing import Any

import numpy as np

# Their state changes with use, and is no part of a model.
_STATEFUL_MODULES = {
    *("_io", "_queue", "_random", "_thread", "itertools", "logging", "multiprocessing"),
    *("queue", "random", "tempfile", "threading", "tqdm"),
}
_SYMBOL_CACHES = (
    *("_cached", "_saved", "_id", "_print_name", "_raw_print_name", "_entries_string"),
    *("_mesh", "_secondary_mesh", "_tertiary_mesh", "_full_mesh"),
)


def is_bookkeeping(value: Any) -> bool:
    """Whether the value is a file, lock, logger, queue, iterator or random generator."""
    module = str(type(value).__module__)
    return (
        module.partition(".")[0] in _STATEFUL_MODULES
        or module.startswith("numpy.random")
        or hasattr(type(value), "__next__")
    )


def essence(value: Any) -> Any:
    """The contents that define the value, or None if its type is not known here."""
    for describe in (_numpy, _scipy, _pandas, _torch, _pybamm):
        contents = describe(value)
        if contents is not None:
            return contents
    return None


def _is(value: Any, module: str, *names: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, n, ()) for n in names))


def _attributes(value: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(value, name, None) for name in names}


def _numpy(value: Any) -> Any:
    if isinstance(value, np.vectorize):
        return _attributes(value, "pyfunc", "otypes", "excluded", "signature")
    return None


def _scipy(value: Any) -> Any:
    if _is(value, "scipy.stats", "rv_continuous", "rv_discrete"):
        stats = sys.modules["scipy.stats"]
        standard = type(getattr(stats, str(value.name), None)) is type(value)
        common = {*vars(stats.norm), *vars(stats.poisson)}
        own = {} if standard else {k: v for k, v in vars(value).items() if k not in common}
        return value.a, value.b, dict(sorted(own.items()))
    if _is(value, "scipy.stats.distributions", "rv_frozen"):
        names = [*(value.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        arguments = {"loc": 0, "scale": 1, **dict(zip(names, value.args, strict=False))}
        return value.dist, sorted({**arguments, **value.kwds}.items())
    if _is(value, "scipy.stats._probability_distribution", "_ProbabilityDistribution"):
        # The newer kind, such as stats.Normal. Classes from make_distribution share one name.
        parts = _attributes(value, "_dist", "_g", "_components", "_weights")
        density = getattr(type(value), "_pdf_formula", None)
        return sorted(getattr(value, "_original_parameters", {}).items()), parts, density
    return None


def _pandas(value: Any) -> Any:
    if _is(value, "pandas", "DataFrame"):
        return value.index, [(name, column.to_numpy()) for name, column in value.items()]
    if _is(value, "pandas", "Series"):
        return value.index, value.to_numpy()
    if _is(value, "pandas", "Index"):
        return [value.to_numpy()]
    return None


def _torch(value: Any) -> Any:
    if _is(value, "torch", "Tensor"):
        tensor = value.detach().cpu()
        return [np.asarray((tensor.double() if tensor.is_floating_point() else tensor).numpy())]
    return None


def _pybamm(value: Any) -> Any:
    if _is(value, "pybamm", "Symbol"):
        state = value.__getstate__()
        return {k: state[k] for k in sorted(state) if not k.startswith(_SYMBOL_CACHES)}
    if _is(value, "pybamm", "ParameterValues"):
        return dict(sorted(value.items()))
    if _is(value, "pybamm", "BaseModel"):
        equations = _attributes(value, "rhs", "algebraic", "initial_conditions", "events")
        outputs = _attributes(value, "boundary_conditions", "options")
        return equations, outputs, sorted(dict.items(value.variables), key=lambda item: item[0])
    if _is(value, "pybamm", "BatteryModelOptions"):
        return sorted(dict.items(value))
    if _is(value, "pybamm", "Simulation", "EISSimulation"):
        problem = _attributes(value, "_unprocessed_model", "_unprocessed_parameter_values")
        meshes = [  # Building wraps each class of mesh in a generator.
            (domain, getattr(mesh, "submesh_type", mesh), getattr(mesh, "submesh_params", 0) or 0)
            for domain, mesh in value.submesh_types.items()
        ]
        return problem, meshes, _attributes(value, "experiment", "var_pts", "solver")
    if _is(value, "pybamm", "BaseSolver"):
        return _attributes(value, "rtol", "atol", "mode", "dt_max", "_options")
    if _is(value, "pybamm", "Experiment"):
        return _attributes(value, "steps", "cycle_lengths", "termination", "initial_start_time")
    return None
