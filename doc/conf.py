"""Sphinx settings."""

import os
import runpy
from pathlib import Path

import skbattery

project = "skbattery"
author = "the skbattery developers"
release = skbattery.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.extlinks",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path, html_css_files = ["_static"], ["wide.css"]
html_show_sourcelink = False
html_sidebars = {"index": [], "tutorial": []}

# Plain links, since intersphinx would need the network for each build.
extlinks = {
    "sklearn": ("https://scikit-learn.org/stable/%s.html", None),
    "pybamm": ("https://docs.pybamm.org/en/stable/source/api/%s.html", None),
}

autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator,ndarray,tuple"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

_DOC, _examples = Path(__file__).parent, "../examples"
if _budget := os.environ.get("SKBATTERY_BUDGET"):
    _copy_gallery = runpy.run_path(str(_DOC / "budgets.py"))["copy_gallery"]
    _copy_gallery(_DOC / _examples, _DOC / (_examples := "_build/examples"), _budget)

sphinx_gallery_conf = {
    "examples_dirs": _examples,
    "nested_sections": False,
    "capture_repr": (),
    "remove_config_comments": True,
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"demo\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}


_GENERATED = ("get_metadata_routing", "set_output")


def _skip_generated(app, what, name, obj, skip, options):
    # scikit-learn generates these, with links into its own manual.
    return True if name.endswith("_request") or name in _GENERATED else None


def _draw_tutorial(app):
    draw_figures = runpy.run_path(str(_DOC / "pages.py"))["draw_figures"]
    draw_figures(_DOC / "tutorial.rst", _DOC / "_build" / "figures")


def setup(app):
    app.connect("builder-inited", _draw_tutorial)
    app.connect("autodoc-skip-member", _skip_generated)
