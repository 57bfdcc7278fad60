"""Sphinx settings. The build needs no network."""

import tensorly_mdtd

project = "tensorly-mdtd"
author = "The tensorly-mdtd developers"
copyright = author
release = tensorly_mdtd.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
highlight_language = "none"

# The docstrings state types and shapes, and the class template lists the members.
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

html_theme = "tensorly_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["spacing.css"]
html_permalinks = False
html_theme_options = {
    "nav_links": [
        ("Getting started", "getting_started"),
        ("Gallery", "auto_examples/index"),
        ("API", "api"),
        ("Benchmarks", "benchmarks"),
    ],
}
