"""Published values of the cells whose spectra are public, under PyBaMM's names.

The NMC half cells are those of J. Günther et al., J. Electrochem. Soc. 172, 030525 (2025),
doi:10.1149/1945-7111/adbfc5. The LG MJ1 anode is that of Y. Kuhn et al., Digital Discovery (2026),
doi:10.1039/D5DD00247H. The values are those of the authors' examples in PyBOP (BSD-3-Clause).
"""

from typing import Any

# The particle diffusivity, the exchange current, the double layer, the Bruggeman coefficients of
# the electrode and the thermodynamic factor are the authors' placeholders, not measurements.
_NMC = {
    "Ambient temperature [K]": 298.15,
    "Cation transference number": 0.4665,
    "Current function [A]": 0.0,
    "Electrode height [m]": 0.0159521,
    "Electrode width [m]": 0.0159521,
    "Electrolyte conductivity [S.m-1]": 0.59,
    "Electrolyte diffusivity [m2.s-1]": 5.66e-10,
    "Exchange-current density for lithium metal electrode [A.m-2]": 46.5748,
    "Initial concentration in electrolyte [mol.m-3]": 250.0,
    "Initial temperature [K]": 298.15,
    "Lithium metal partial molar volume [m3.mol-1]": 1.3e-05,
    "Lower voltage cut-off [V]": 3.4,
    "Negative electrode conductivity [S.m-1]": 1000.0,
    "Negative electrode double-layer capacity [F.m-2]": 0.6,
    "Negative electrode thickness [m]": 1e-08,
    "Number of cells connected in series to make a battery": 1.0,
    "Number of electrodes connected in parallel to make a cell": 1.0,
    "Positive electrode Bruggeman coefficient (electrode)": 1.5,
    "Positive electrode Bruggeman coefficient (electrolyte)": 1.5,
    "Positive electrode OCP entropic change [V.K-1]": 0.0,
    "Positive electrode conductivity [S.m-1]": 0.5,
    "Positive electrode double-layer capacity [F.m-2]": 0.24,
    "Positive electrode exchange-current density [A.m-2]": 1.0,
    "Positive particle diffusivity [m2.s-1]": 1e-15,
    "Positive particle radius [m]": 5.22e-06,
    "Reference temperature [K]": 298.15,
    "Separator Bruggeman coefficient (electrolyte)": 2.69402,
    "Separator porosity": 0.63,
    "Separator thickness [m]": 0.000176,
    "Thermodynamic factor": 2.0,
    "Upper voltage cut-off [V]": 4.3,
}
_THICKNESSES = {
    "monolayer_17_microns": {
        "Initial concentration in positive electrode [mol.m-3]": 21340.4,
        "Maximum concentration in positive electrode [mol.m-3]": 24149.9,
        "Nominal cell capacity [A.h]": 0.0007,
        "Positive electrode active material volume fraction": 0.25,
        "Positive electrode porosity": 0.75,
        "Positive electrode thickness [m]": 1.7e-05,
    },
    "porous_42_microns": {
        "Initial concentration in positive electrode [mol.m-3]": 17967.5,
        "Maximum concentration in positive electrode [mol.m-3]": 20243.9,
        "Nominal cell capacity [A.h]": 0.004,
        "Positive electrode active material volume fraction": 0.6898,
        "Positive electrode porosity": 0.3102,
        "Positive electrode thickness [m]": 4.2e-05,
    },
    "porous_80_microns": {
        "Initial concentration in positive electrode [mol.m-3]": 17822.0,
        "Maximum concentration in positive electrode [mol.m-3]": 20113.1,
        "Nominal cell capacity [A.h]": 0.008,
        "Positive electrode active material volume fraction": 0.729,
        "Positive electrode porosity": 0.271,
        "Positive electrode thickness [m]": 8e-05,
    },
}
# For the 18 mm disc. The anode's diffusivity and exchange current are those at 3 % of lithiation,
# the counter electrode's those at half, and the double layers are placeholders.
_ANODE = {
    "Ambient temperature [K]": 298.46,
    "Cation transference number": 0.226,
    "Current function [A]": 0.0,
    "Electrode height [m]": 0.0159521,
    "Electrode width [m]": 0.0159521,
    "Electrolyte conductivity [S.m-1]": 1.026,
    "Electrolyte diffusivity [m2.s-1]": 2.5e-10,
    "Initial concentration in electrolyte [mol.m-3]": 1000.0,
    "Initial concentration in negative electrode [mol.m-3]": 883.891,
    "Initial concentration in positive electrode [mol.m-3]": 9359.59,
    "Initial temperature [K]": 298.46,
    "Lower voltage cut-off [V]": 2.5,
    "Maximum concentration in negative electrode [mol.m-3]": 29553.5,
    "Maximum concentration in positive electrode [mol.m-3]": 18719.2,
    "Negative electrode Bruggeman coefficient (electrode)": 1.32534,
    "Negative electrode Bruggeman coefficient (electrolyte)": 1.32534,
    "Negative electrode OCP entropic change [V.K-1]": 0.0,
    "Negative electrode active material volume fraction": 0.6882,
    "Negative electrode conductivity [S.m-1]": 215.0,
    "Negative electrode double-layer capacity [F.m-2]": 0.002,
    "Negative electrode exchange-current density [A.m-2]": 1.52503,
    "Negative electrode porosity": 0.26,
    "Negative electrode thickness [m]": 8.8e-05,
    "Negative particle diffusivity [m2.s-1]": 4.43e-15,
    "Negative particle radius [m]": 4.785e-06,
    "Nominal cell capacity [A.h]": 0.01202,
    "Number of cells connected in series to make a battery": 1.0,
    "Number of electrodes connected in parallel to make a cell": 1.0,
    "Positive electrode Bruggeman coefficient (electrode)": 1.62346,
    "Positive electrode Bruggeman coefficient (electrolyte)": 1.62346,
    "Positive electrode OCP entropic change [V.K-1]": 0.0,
    "Positive electrode active material volume fraction": 0.7084,
    "Positive electrode conductivity [S.m-1]": 0.25,
    "Positive electrode double-layer capacity [F.m-2]": 0.002,
    "Positive electrode exchange-current density [A.m-2]": 0.737508,
    "Positive electrode porosity": 0.23,
    "Positive electrode thickness [m]": 7.4e-05,
    "Positive particle diffusivity [m2.s-1]": 4.10552e-15,
    "Positive particle radius [m]": 2.375e-06,
    "Reference temperature [K]": 298.46,
    "Separator Bruggeman coefficient (electrolyte)": 1.0,
    "Separator porosity": 0.93,
    "Separator thickness [m]": 0.00026,
    "Thermodynamic factor": 1.7,
    "Upper voltage cut-off [V]": 4.2,
}
_ANODE_SEI = {
    "SEI thickness [m]": 2e-07,
    "SEI ionic conductivity [S.m-1]": 0.02,
    "SEI relative permittivity": 131.0,
    "SEI porosity": 0.08,
    "SEI Bruggeman coefficient": 4.54,
    "Anion transference number in SEI": 0.937,
    "Mass density of electrolyte [kg.m-3]": 1500.0,
    "Mass density of cations in electrolyte [kg.m-3]": 68.53,
    "Molar mass of electrolyte solvent [kg.mol-1]": 0.08908,
    "Solvent concentration [mol.m-3]": 13170.0,
    "Partial molar volume of electrolyte solvent [m3.mol-1]": 7.593e-05,
}
# The example has the whole cell's area at half lithiation, and conductivities lowered to match.
_ANODE_AS_PUBLISHED = {
    "Electrode height [m]": 0.06,
    "Electrode width [m]": 1.23495,
    "Electrolyte conductivity [S.m-1]": 0.0055,
    "Negative electrode conductivity [S.m-1]": 0.00014,
    "Initial concentration in negative electrode [mol.m-3]": 14776.8,
    "Negative electrode exchange-current density [A.m-2]": 0.04,
}

_OPTIONS = {"surface form": "differential", "x-average side reactions": "true"}
CELLS: dict[str, dict[str, Any]] = {
    name: {
        "options": _OPTIONS | {"working electrode": "positive"},
        "working_electrode": "positive",
        "reference_electrode_fraction_of_separator": 1.0,
        "parameters": _NMC | own,
        "as_published": {"Positive electrode active material volume fraction": 1.0},
    }
    for name, own in _THICKNESSES.items()
}
CELLS["lg_mj1_anode"] = {
    "options": _OPTIONS,
    "working_electrode": "negative",
    "reference_electrode_fraction_of_separator": 0.5,
    "parameters": _ANODE,
    "as_published": _ANODE_AS_PUBLISHED,
    "sei_impedance": _ANODE_SEI,
}
