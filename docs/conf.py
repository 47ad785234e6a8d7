"""Sphinx settings."""

import doctest

import spbk_ts

project = "spbk_ts"
release = spbk_ts.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
doctest_default_flags = doctest.NORMALIZE_WHITESPACE
html_show_copyright = False
html_theme_options = {"page_width": "1150px", "description": "Nonlinear additive autoregression"}
doctest_global_setup = """
import os, tempfile
import matplotlib
matplotlib.use("agg")
_home, _scratch = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(_scratch.name)
"""
doctest_global_cleanup = """
from matplotlib import pyplot
pyplot.close("all")
os.chdir(_home)
_scratch.cleanup()
"""
