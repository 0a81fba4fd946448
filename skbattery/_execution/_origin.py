"""Telling a user's code, which counts by what it does, from a library's, which counts by name."""

import sys
from pathlib import PurePath
from types import FunctionType
from typing import Any


def is_library(module_name: Any) -> bool:
    module = sys.modules.get(module_name)
    if module is None or module_name == "__main__":
        return False
    package = module_name.partition(".")[0]
    if package in ("skbattery", "pybamm"):
        return True
    file = getattr(module, "__file__", None)
    if file is None:
        return package in sys.stdlib_module_names or package in sys.builtin_module_names
    path = PurePath(file)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    standard = package in sys.stdlib_module_names and path.is_relative_to(sys.base_prefix)
    return installed or standard


def library_name(definition: Any) -> str:
    """Without the private modules between, which move from release to release."""
    package, *modules = str(definition.__module__).split(".")
    public = [module for module in modules if not module.startswith("_")]
    return ".".join([package, *public, definition.__qualname__])


def is_library_function(function: FunctionType) -> bool:
    """Not so a closure, nor a library's wrapper around a user's function."""
    return (
        "<" not in function.__qualname__
        and is_library(function.__module__)
        and is_library(function.__globals__.get("__name__"))
    )
