"""Whether the candidates of a model selection can be compared, known before any is fitted."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from .._base.validation import check_names
from .._calibration import SoberCalibrator, fitted_experiments
from .._experiments import experiments_of, is_built_in, is_joint
from .._fingerprint import fingerprint
from .._statistics.noise_rules import Experiments, Series
from .._statistics.posterior import Posterior
from .._statistics.prior import JointPrior, as_part_of_prior
from .._storable import Storable
from .._stored import stored

# A diffusion time of so many seconds keeps a surface within 0.05 % of its particle's mean at 1C.
_DIFFUSION, _NEGLIGIBLE = "tau_diffusion", 25.0


def is_named_list(estimators: Any) -> bool:
    return isinstance(estimators, list | tuple) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str)
        for pair in estimators
    )


def check_candidates(estimators: Any, reserved: Collection[str]) -> dict[str, SoberCalibrator]:
    if not is_named_list(estimators) or not estimators:
        raise TypeError(
            "estimators must be a list of (name, SoberCalibrator) pairs, such as "
            f"[('SPM', spm), ('SPMe', spme)]; got {estimators!r}."
        )
    names = [name for name, _ in estimators]
    for name, candidate in estimators:
        if names.count(name) > 1:
            raise ValueError(f"Two candidates are named {name!r}. Give each its own name.")
        if not name or "__" in name or name in reserved:
            raise ValueError(
                f"The name {name!r} would confuse set_params. A name may not be empty, contain "
                f"'__' or be one of {sorted(reserved)}."
            )
        if not isinstance(candidate, SoberCalibrator):
            raise TypeError(
                f"Candidate {name!r} is a {type(candidate).__name__}, which gives no evidence of "
                "the data to compare. Use a SoberCalibrator; a Pipeline goes around the selector."
            )
        if candidate.simulator is None:
            raise TypeError(
                f"Candidate {name!r} has no simulator. After ask and tell, compare the "
                "calibrators' log_evidence_ directly."
            )
    candidates = dict(estimators)
    _check_checkpoints(candidates)
    return candidates


def _check_checkpoints(candidates: Mapping[str, SoberCalibrator]) -> None:
    owners: dict[Any, str] = {}
    for name, candidate in candidates.items():
        if candidate.checkpoint is not None:
            owner = owners.setdefault(os.path.realpath(candidate.checkpoint), name)
            if owner != name:
                raise ValueError(
                    f"Candidates {owner!r} and {name!r} share the checkpoint "
                    f"{candidate.checkpoint}, which holds one model's simulations. Give each its "
                    "own path."
                )


def check_comparable(candidates: Mapping[str, SoberCalibrator]) -> float | None:
    """Refuse evidences of different things. Return the fixed epsilon, if a candidate has one."""
    free = {name: one for name, one in candidates.items() if one.discrepancy is not None}
    if not free:
        return None
    first, *others = free
    if true := [name for name in candidates if name not in free]:
        raise ValueError(
            f"Candidate {first!r} has a discrepancy and gives a pseudo-evidence, which cannot be "
            f"ranked against the true evidence of {true[0]!r}. Give all the same discrepancy, or "
            "none."
        )
    distance = fingerprint(free[first].discrepancy)
    for name in others:
        if fingerprint(free[name].discrepancy) != distance:
            raise ValueError(
                f"Candidates {first!r} and {name!r} have different discrepancies, so their "
                "pseudo-evidences measure different things. Give both the same function."
            )
    fixed = {name: float(one.epsilon) for name, one in free.items() if one.epsilon is not None}
    if len(set(fixed.values())) > 1:
        raise ValueError(
            f"Pseudo-evidences compare only at one epsilon, but the candidates have {fixed}. Give "
            "all the same, or leave it None."
        )
    return next(iter(fixed.values()), None)


@stored
class DescribedLike(Storable):
    """A plain function, whose rows belong to the tests that another candidate describes."""

    def __init__(self, simulator: Any, like: Any) -> None:
        self.simulator, self.like = simulator, like

    def __call__(self, X: np.ndarray, params: Mapping[str, float]) -> Any:
        return self.simulator(X, params)

    @property
    def exchangeable(self) -> Any:
        return getattr(self.simulator, "exchangeable", None)

    @property
    def block_order(self) -> Any:
        return getattr(self.simulator, "block_order", None)

    def check_parameters(self, X: np.ndarray, names: Sequence[str]) -> None:
        check_names(self.simulator, X, names)

    def describe_experiments(self, X: np.ndarray, params: Any = None) -> Experiments:
        found = experiments_of(self.like, X)
        return [
            replace(one, simulator=None if is_joint(found) else self.simulator) for one in found
        ]


def described_alike(candidates: Mapping[str, SoberCalibrator]) -> dict[str, SoberCalibrator]:
    """All are fitted to the same rows, so what one says of those holds for the silent ones too."""
    simulators = {name: one.simulator for name, one in candidates.items()}
    described = {k: v for k, v in simulators.items() if hasattr(v, "describe_experiments")}
    return {
        name: clone(one).set_params(
            simulator=DescribedLike(one.simulator, [*described.values()][0])
        )
        for name, one in candidates.items()
        if described and name not in described
    }


def has_same_readings(series: Mapping[str, Sequence[Series]]) -> bool:
    return len({_readings(one) for one in series.values()}) == 1


def check_same_readings(series: Mapping[str, Sequence[Series]]) -> None:
    """Refuse candidates unless ModelError gives the same rows of each the same readings."""
    first, *others = series
    for name in others:
        if _readings(series[name]) != _readings(series[first]):
            raise ValueError(
                f"The evidences of {first!r} and {name!r} would be of different things: ModelError "
                "counts a few readings of a curve, and other noise models all of its rows. Give "
                "every candidate the same ModelError, or none. If their simulators have different "
                "protocols, also give n_readings as a number."
            )


def slow_test_obstacles(fits: Mapping[str, SoberCalibrator], best: str) -> list[str]:
    """Why the evidences would mislead where only some models take their curve from a slow test."""
    described = {name: fitted_experiments(fit) for name, fit in fits.items()}
    # A fitted test that gave a model its curve has another prior of its error there.
    is_repeated = {any(map(is_built_in, one)) for one in described.values()}
    if len(is_repeated) > 1 and fits[best].evidence_kind_ == "readings":
        return [
            "only some candidates take their open-circuit curve from one of the fitted tests, "
            "which then counts little for them; leave the slow test out of the fit"
        ]
    posterior = fits[best].posterior_
    lowest = dict(zip(posterior.names, posterior.quantile(0.01), strict=True))
    if not described[best][0].source_currents or lowest.get(_DIFFUSION, np.inf) > _NEGLIGIBLE:
        return []
    others = {name for name in posterior.names if not name.startswith(_DIFFUSION)}
    return [
        f"the data do not ask for diffusion, and {best} may lead {name} only because it takes the "
        "slow test's overpotential out of its open-circuit curve"
        for name, fit in fits.items()
        if {*fit.posterior_.names} == others and not described[name][0].source_currents
    ]


def _readings(series: Sequence[Series]) -> str:
    thinned = [one for one in series if one.stretch is not None]
    return fingerprint([(one.entries, one.stretch, one.extent) for one in thinned])


def normalised_model_prior(model_prior: Any, names: Sequence[str]) -> np.ndarray:
    if model_prior is None:
        return np.full(len(names), 1 / len(names))
    problem = ValueError(
        f"model_prior must give one finite, positive weight for each of {list(names)}, as a list "
        f"or a dict; got {model_prior!r}."
    )
    if hasattr(model_prior, "keys"):
        if set(model_prior.keys()) != set(names):
            raise problem
        model_prior = [model_prior[name] for name in names]
    try:
        weights = np.array(model_prior, dtype=float)
    except (TypeError, ValueError):
        raise problem from None
    if weights.shape != (len(names),) or not (np.isfinite(weights) & (weights > 0)).all():
        raise problem
    return weights / weights.sum()


def changes_by_candidate(changes: Any, posteriors: Mapping[str, Posterior]) -> dict[str, Any]:
    """Each model's part of a change to several, which is empty where it keeps its prior."""
    if isinstance(changes, Mapping) and any(
        isinstance(one, Mapping | JointPrior) for one in changes.values()
    ):
        if unknown := [name for name in changes if name not in posteriors]:
            raise ValueError(f"There is no candidate {unknown}; they are {list(posteriors)}.")
        return {name: changes.get(name, {}) for name in posteriors}
    given = as_part_of_prior(changes)
    known = {name: {*one.names, *one.fixed} for name, one in posteriors.items()}
    if unknown := sorted({*given.names, *given.fixed}.difference(*known.values())):
        raise ValueError(f"The new prior names {unknown}, which no candidate has.")
    if isinstance(changes, JointPrior):
        return {name: changes if own & {*given.names} else {} for name, own in known.items()}
    return {name: {k: v for k, v in changes.items() if k in own} for name, own in known.items()}
