"""Spellings of units, and their factors to SI."""

import math
import re
import unicodedata

_BASE_UNITS = {
    "time": [
        ("s|secs?|seconds?|sek|sekunden", 1.0),
        ("mins?|minutes?|minuten", 60.0),
        ("h|hrs?|hours?|std|stunden", 3600.0),
        ("d|days?", 86400.0),
    ],
    "current": [("a|amps?|amperes?", 1.0)],
    "voltage": [("v|volts?", 1.0)],
    "frequency": [("hz|hertz|1/s|s-1", 1.0), ("rad/s(ec)?|rad[ ._]?s(\\^?-1)?", 0.5 / math.pi)],
    "impedance": [("ω|ohms?|\\\\omega", 1.0)],
    "phase": [("°|o|deg|degs|degrees?|grad", math.pi / 180), ("rad|radians?", 1.0)],
}
_PREFIXES = {
    "": 1.0,
    "p": 1e-12,
    "n": 1e-9,
    "nano": 1e-9,
    "u": 1e-6,
    "μ": 1e-6,
    "micro": 1e-6,
    "m": 1e-3,
    "milli": 1e-3,
    "k": 1e3,
    "kilo": 1e3,
    "mega": 1e6,
}
_CLOCK_FORMAT = re.compile(r"(d+[ .:-])?(h+|m+|min)(:(m+|min|s+|sec|ms))+([.,]\w+)?", re.I)
_DATE_FORMAT = re.compile(r"utc|iso.*|.*yy.*", re.I)


def tidy(text: str) -> str:
    """Replace typographic look-alikes by one plain form, and trim."""
    text = unicodedata.normalize("NFKC", text.replace("´", "'"))
    text = re.sub("[−–—‐]", "-", re.sub("[′’‘`]", "'", text))
    return " ".join(re.sub("[\u200b-\u200f\ufeff]", "", text).split())


def is_time_format(unit: str) -> bool:
    """Whether a unit is a layout such as ``h:mm:ss``."""
    return bool(_CLOCK_FORMAT.fullmatch(unit) or _DATE_FORMAT.fullmatch(unit))


def si_factor(unit: str, dimension: str) -> float | None:
    """The factor from ``unit`` to SI; None if it is not clearly a unit of ``dimension``."""
    unit = re.sub(r" vs\b.*", "", tidy(unit))  # "V vs. Ref."
    for spelling, factor in _BASE_UNITS.get(dimension, []):
        match = re.fullmatch(f"({'|'.join(_PREFIXES)})[ -]?(?:{spelling})", unit.lower())
        if match is None or (match[1] and factor != 1.0):
            continue
        if match[1] == "m" and dimension in ("frequency", "impedance"):
            # Milli and mega both occur here, so only deliberate capitals tell them apart.
            if re.fullmatch("MHz|MΩ|MOhms?", unit):
                return 1e6
            if unit[0] == "M" or unit == "mhz":
                return None
        return _PREFIXES[match[1]] * factor
    return None
