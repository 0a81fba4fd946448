"""How a PyBaMM model is discretised, alike on every version."""

from __future__ import annotations

from typing import Any

import numpy as np

from skbattery._numerics import Numerics
from skbattery.models._pybamm.library import pybamm

RADIAL = ("r_n", "r_p")
_PARTICLE_POINTS = 20
# The depth below the surface grows with this slope at first, and then with this power.
_SLOPE, _PACKING = 0.04, 2.0
# A share of width² / radius by which a node moves outwards, where its shell has more volume.
_CURVATURE = 1 / 34


def shells(n_shells: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and nodes of a particle of radius 1, packed towards its surface.

    The nodes follow the same curve as the edges. Halfway between those, they would err many times
    as much against the closed form of diffusion in a sphere. The two outer nodes are evenly spaced,
    since PyBaMM conserves lithium under a varying diffusivity only then.
    """
    even = np.linspace(1, 0, 2 * n_shells + 1)
    inner = ((even - even[-4]) / (1 - even[-4])).clip(min=0)
    radius = (1 - _SLOPE * even - (1 - _SLOPE) * inner**_PACKING).clip(min=0)
    edges, nodes = radius[::2], radius[1::2].copy()
    nodes[:-2] += (_CURVATURE * np.diff(edges) ** 2 / nodes)[:-2]
    return edges, nodes


class PackedShells(pybamm.SubMesh1D):
    def __init__(self, lims: Any, npts: Any) -> None:
        variable, limits, _ = self.read_lims(lims)
        edges, nodes = shells(npts[variable.name])
        super().__init__(limits["max"] * edges, variable.coord_sys)
        self.nodes = limits["max"] * nodes
        self.d_nodes = np.diff(self.nodes)


class ScalablePackedShells(pybamm.SymbolicUniform1DSubMesh):
    """The same, for a radius that is an input."""

    def __init__(self, lims: Any, npts: Any) -> None:
        super().__init__(lims, npts)
        self.edges, self.nodes = shells(self.npts)
        self.d_edges, self.d_nodes = np.diff(self.edges), np.diff(self.nodes)


SCALABLE = {
    pybamm.Uniform1DSubMesh: pybamm.SymbolicUniform1DSubMesh,
    PackedShells: ScalablePackedShells,
}


def kind_of(mesh: Any) -> Any:
    return getattr(mesh, "submesh_type", mesh)


def discretisation(
    model: Any, numerics: Numerics
) -> tuple[dict[Any, int], dict[str, Any], dict[str, Any]]:
    """Return the model's points, meshes and methods, with finite volumes in the particles.

    The polynomials that PyBaMM 26.12 puts there take neither a packed mesh nor a fitted radius.
    """
    points, meshes = dict(model.default_var_pts), dict(model.default_submesh_types)
    methods = dict(model.default_spatial_methods)
    if numerics == "pybamm":
        return points, meshes, methods
    polynomial = getattr(pybamm, "SymmetricPolynomialGalerkin", ())
    if domains := [name for name, method in methods.items() if isinstance(method, polynomial)]:
        methods |= {domain: pybamm.FiniteVolume() for domain in domains}
        meshes |= dict.fromkeys(domains, pybamm.Uniform1DSubMesh)
        points |= {name: _PARTICLE_POINTS for name in points if str(name).startswith(RADIAL)}
    if numerics != "uniform":
        for domain, mesh in meshes.items():
            if domain.endswith("particle") and kind_of(mesh) is pybamm.Uniform1DSubMesh:
                meshes[domain] = PackedShells
    return points, meshes, methods
