"""PyBaMM used the ordinary way, with every value fixed before the build."""

# What an earlier release lacks is imported only on use, so that it can run the reference cases.
from skbattery.models._pybamm.library import pybamm


def finite_volumes(model, points=20, kind=None, **other_points):
    """The arguments of a simulation for the particles that skbattery uses on every version."""
    if kind is None:
        from skbattery.models._pybamm.mesh import PackedShells as kind
    particles = [name for name in model.default_submesh_types if name.endswith("particle")]
    radial = [name for name in model.default_var_pts if name.startswith(("r_n", "r_p"))]
    return {
        "var_pts": model.default_var_pts | dict.fromkeys(radial, points) | other_points,
        "submesh_types": model.default_submesh_types | dict.fromkeys(particles, kind),
        "spatial_methods": model.default_spatial_methods
        | {name: pybamm.FiniteVolume() for name in particles},
    }


def simulation(model, values, steps=None, options=None):
    from skbattery.models._pybamm.library import quiet_logger

    with quiet_logger():
        model = getattr(pybamm.lithium_ion, model)(options or {})
    return pybamm.Simulation(
        model,
        parameter_values=values,
        experiment=steps and pybamm.Experiment(steps),
        solver=pybamm.IDAKLUSolver(rtol=1e-8, atol=1e-8),
        **finite_volumes(model),
    )
