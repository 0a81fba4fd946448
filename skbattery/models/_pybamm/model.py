"""A PyBaMM model from a name or an object."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from skbattery.models._base import reject_unknown
from skbattery.models._pybamm.library import pybamm, quiet_logger

CONTACT = "Contact resistance [Ohm]"
_MODELS = ("SPM", "SPMe", "DFN")


def make_model(
    model: Any, options: Mapping[str, Any] | None, defaults: Mapping[str, str], has_contact: bool
) -> Any:
    if isinstance(model, str):
        reject_unknown([model], _MODELS, "model")
        # PyBaMM ignores a contact resistance unless this option is on.
        contact = {"contact resistance": "true"} if has_contact else {}
        try:
            with quiet_logger():
                return getattr(pybamm.lithium_ion, model)(
                    {**defaults, **contact, **(options or {})}
                )
        except pybamm.OptionError as error:
            raise ValueError(f"PyBaMM refuses these options: {error}") from None
    if not isinstance(model, pybamm.lithium_ion.BaseModel):
        raise ValueError(
            f"model must be one of {_MODELS} or an instance of a pybamm.lithium_ion model, "
            f"got {model!r:.80}."
        )
    if options:
        raise ValueError("options apply to a model given by name. Pass them to the model object.")
    if has_contact and model.options["contact resistance"] != "true":
        raise ValueError(
            f"This model object ignores {CONTACT!r}. Create it with the option "
            "{'contact resistance': 'true'}."
        )
    return copy.deepcopy(model)
