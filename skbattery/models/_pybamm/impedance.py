"""PyBaMM's lithium-ion models in the frequency domain."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from skbattery.models._base import IMPEDANCE, Params
from skbattery.models._pybamm.base import BasePybamm


class PybammImpedance(BasePybamm):
    """Impedance of a PyBaMM lithium-ion model at rest.

    ``X`` holds frequencies in Hz. The output has shape ``(n, 2)``: the real and imaginary part in
    ohm, the latter negative where the cell is capacitive. ``params`` maps PyBaMM's parameter names
    to numbers, and may also hold a ``"Series resistance [Ohm]"``.

    Parameters
    ----------
    model : {"SPM", "SPMe", "DFN"} or pybamm.lithium_ion.BaseModel, default="DFN"
        The model. An object needs the option ``{"surface form": "differential"}``.
    parameter_values : str, path, dict or pybamm.ParameterValues, default=None
        As in :class:`PybammSimulator`.
    initial_soc : float or str, default=None
        State of charge, as in :class:`PybammSimulator`.
    initial_voltage : float or str, default=None
        Rest voltage of the cell, in place of ``initial_soc``.
    electrode : {"negative", "positive"}, default=None
        Give this electrode's impedance against a reference electrode, and not the whole cell's.
    reference_position : float, default=0.5
        Place of the reference electrode in the separator, from 0 at the negative side to 1.
    sei : bool, default=False
        Add the impedance of a porous SEI after Single et al. (2019). It covers ``electrode``, or
        else the negative electrode of a full cell or the working electrode of a half cell.
    overrides : dict, default=None
        As in :class:`PybammSimulator`. Also takes a fixed series resistance and the SEI's
        constants.
    options : dict, default=None
        PyBaMM's options for a model given by name. ``{"working electrode": "positive"}`` makes a
        half cell.
    mesh : dict, default=None
        Numbers of mesh points that replace the defaults: 40 in a particle, packed towards its
        surface, and 20 in each layer, packed towards the faces of the electrodes.

    See Also
    --------
    skbattery.models.EquivalentCircuit : Any circuit, over the frequency.
    skbattery.models.PybammSimulator : A physical model over time.

    Notes
    -----
    The SEI follows Single, Horstmann and Latz, J. Phys. Chem. C 123, 27327 (2019). Its capacitance
    is in parallel with its resistance and its salt diffusion, divided by the electrode's particle
    surface. The formula is that of the example of Kuhn et al., with a factor RT / c that makes it
    dimensionally sound, and has not been compared with the article. It needs these entries, each of
    which can be fitted:

    - "SEI thickness [m]", "SEI ionic conductivity [S.m-1]", "SEI relative permittivity", "SEI
      porosity", "SEI Bruggeman coefficient" and "Anion transference number in SEI";

    - "Mass density of electrolyte [kg.m-3]" and "Mass density of cations in electrolyte [kg.m-3]";

    - "Molar mass of electrolyte solvent [kg.mol-1]", "Solvent concentration [mol.m-3]" and "Partial
      molar volume of electrolyte solvent [m3.mol-1]".

    Examples
    --------
    >>> from skbattery.models import PybammImpedance
    >>> spm = PybammImpedance("SPM", "Chen2020", initial_soc=0.5)
    >>> spm([[1e6]], {"Series resistance [Ohm]": 0.02})[:, 0].round(4)
    array([0.02])
    """

    def __init__(
        self,
        model: Any = "DFN",
        parameter_values: Any = None,
        *,
        initial_soc: float | str | None = None,
        initial_voltage: float | str | None = None,
        electrode: str | None = None,
        reference_position: float = 0.5,
        sei: bool = False,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        mesh: Mapping[str, int] | None = None,
    ) -> None:
        self.model = model
        self.parameter_values = parameter_values
        self.initial_soc = initial_soc
        self.initial_voltage = initial_voltage
        self.electrode = electrode
        self.reference_position = reference_position
        self.sei = sei
        self.overrides = overrides
        self.options = options
        self.mesh = mesh

    def _description(self, params: Params | None) -> dict[str, Any]:
        return self._cell_at_start(params) | {"quantities": IMPEDANCE}

    def _make_runner(self, names: Collection[str]) -> Any:
        from skbattery.models._pybamm.solving.frequency import SpectrumRunner

        return SpectrumRunner(self.get_params(deep=False), names)
