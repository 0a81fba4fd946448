"""Sphinx settings."""

import skbattery

project = "skbattery"
author = "the skbattery developers"
release = skbattery.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme_options = {"page_width": "1200px", "body_max_width": "950px"}

autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator,ndarray,tuple"}
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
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


def setup(app):
    app.connect("autodoc-skip-member", _skip_generated)
