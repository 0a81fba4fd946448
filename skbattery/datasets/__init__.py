"""Public measurements, and synthetic ones that need no download."""

from ._ageing import fetch_baumhofer2014
from ._download import DatasetUnavailableError

__all__ = ["DatasetUnavailableError", "fetch_baumhofer2014"]
