"""Parameter names as legible axis labels."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping

Labels = Mapping[str, str] | None

_SUPERSCRIPTS = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
_NAME_AND_UNIT = re.compile(r"(.*\S)\s+\[([^\[\]]+)\]\s*", re.DOTALL)
_FACTOR = re.compile(r"([^\W\d_]+)(-?\d+)?")


def superscript(number: int | str) -> str:
    return str(number).translate(_SUPERSCRIPTS)


def literal(text: object) -> str:
    """Text that matplotlib shows as it is: no mathtext, and not dropped from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def label_for(name: str, labels: Labels = None, width: int = 40, *, unit: bool = True) -> str:
    """The user's label for ``name``, or the name in lines of ``width`` with its unit typeset.

    Only the user's labels may hold mathtext. Without ``unit``, a closing "[...]" is left out.

    Examples
    --------
    >>> print(label_for("Negative particle diffusivity [m2.s-1]", width=20))
    Negative particle
    diffusivity [m² s⁻¹]
    """
    renamed = labels is not None and name in labels
    text = labels[name] if labels is not None and renamed else str(name)
    parts = _NAME_AND_UNIT.fullmatch(text)
    quantity, suffix = (parts[1], f"[{_typeset(parts[2])}]") if parts else (text, "")
    keeps_lines = renamed and ("$" in text or "\n" in text)
    lines = [quantity] if keeps_lines else textwrap.wrap(quantity, width) or [""]
    if unit and suffix:
        if keeps_lines or len(lines[-1]) + len(suffix) < width:
            lines[-1] += f" {suffix}"
        else:
            lines.append(suffix)
    joined = "\n".join(lines)
    return joined if renamed else literal(joined)


def unit_of(label: str) -> str:
    """The closing " [unit]" of a label, or nothing."""
    parts = _NAME_AND_UNIT.fullmatch(label)
    return f" [{parts[2]}]" if parts else ""


def _typeset(unit: str) -> str:
    """PyBaMM's "m2.s-1" as "m² s⁻¹". Other notations stay as they are."""
    factors = [_FACTOR.fullmatch(factor) for factor in unit.split(".")]
    if not all(factors):
        return unit
    return " ".join(
        ("Ω" if factor[1] == "Ohm" else factor[1]) + superscript(factor[2] or "")
        for factor in factors
        if factor
    )
