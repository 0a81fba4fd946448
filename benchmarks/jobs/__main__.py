"""The studies behind the manual's how-to pages. Most need the public measurements."""

from ..studies import run_one_of
from . import (
    ageing,
    ageing_cases,
    any_cell,
    balance,
    circuits,
    gitt,
    prior_sensitivity,
    pulses,
    terms,
)

STUDIES = {
    "circuits": circuits.against_impedance_py,
    "pulses": pulses.unseen_drive_cycles,
    "any_cell": any_cell.unseen_tests,
    "temperatures": any_cell.temperatures,
    "hysteresis": any_cell.hysteresis,
    "terms": terms.evidence_for_terms,
    "cold_spme": terms.cold_spme,
    "gitt_synthetic": gitt.known_diffusivity,
    "gitt_real": gitt.real_pulses,
    "balance": balance.check_ups,
    "balance_coverage": balance.coverage,
    "many_check_ups": balance.many_check_ups,
    "ageing_short_cut": ageing.short_cut,
    "ageing_random": ageing_cases.random_campaigns,
    "ageing_synthetic": ageing.synthetic,
    "ageing_real": ageing.real_cells,
    "prior_sensitivity": prior_sensitivity.against_fresh_fits,
}

if __name__ == "__main__":
    run_one_of(STUDIES, __doc__)
