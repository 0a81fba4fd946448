"""How far the reported parameters miss each measured curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.diagnostics import fit_findings, name_of, temperature_findings
from .._core.search import Outputs
from .._experiments import Key, curves
from .._statistics.noise_rules import Experiments, Series
from .._stored import stored
from .discharge_end import DischargeEnd


def experiment_names(experiments: Experiments) -> tuple[str, ...]:
    """None unless all have one."""
    names = tuple(one.name for one in experiments)
    return names if all(names) else ()


@stored
@dataclass(frozen=True)
class Misfit:
    """What the simulation at the posterior's peak shows.

    Attributes
    ----------
    rmse : dict
        By the curve's name. Empty without a successful simulation.
    scales : dict
        For each thinned series, the root mean square of the residuals over their weights.
    findings : list of str
    ends : tuple of DischargeEnd
        One for each whole discharge.
    cautions : tuple of str
        What the tests cannot show. It is for the summary, and no warning.
    """

    rmse: dict[str, float]
    scales: dict[Key, float]
    findings: list[str]
    ends: tuple[DischargeEnd, ...] = ()
    cautions: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        y: np.ndarray,
        peak_outputs: Outputs,
        series: Sequence[Series],
        experiments: Experiments,
        params: Sequence[str],
    ) -> Misfit:
        if not peak_outputs:
            return cls({}, {}, [])
        if peak_outputs[0] is None:
            return cls({}, {}, ["The simulation at map_params_ failed. See failures_."])
        measured, simulated = y.ravel(), peak_outputs[0].ravel()
        residuals = measured - simulated
        names = experiment_names(experiments)
        found = sorted(curves(experiments, y), key=lambda one: (one.key[0] or 0, one.key[1]))
        has_outputs = any(curve.key[1] for curve in found)
        rmse, pairs, ends = {}, {}, []
        for curve in found:
            name = name_of(curve.key, names, has_outputs)
            order = np.argsort(X[curve.rows, 0], kind="stable")
            rmse[name] = _rms(residuals[curve.entries])
            pairs[curve.key] = measured[curve.entries[order]], simulated[curve.entries[order]]
            test = "" if curve.key[0] is None else name_of(curve.key, names, False)
            if end := DischargeEnd.of(curve, test, X[curve.rows[order], 0], *pairs[curve.key]):
                ends.append(end)
        scales = {
            one.key: _rms(residuals[one.entries] / one.weight, one.extent)
            for one in series
            if one.extent is not None
        }
        cautions = tuple(temperature_findings(params, experiments))
        return cls(rmse, scales, fit_findings(pairs, scales, names), tuple(ends), cautions)

    def describe(self) -> list[str]:
        figures = [
            f"{value:.3g}" + (f" in {name}" if len(self.rmse) > 1 else "")
            for name, value in self.rmse.items()
        ]
        lines = [f"RMSE of the best parameters: {', '.join(figures)}."]
        if self.ends:
            errors = ", ".join(end.describe() for end in self.ends)
            lines.append(f"Error of the charge delivered: {errors}.")
        return lines


def _rms(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    return float(np.sqrt(np.average(values**2, weights=weights)))
