"""Sphinx settings."""

import doctest
import shutil
from pathlib import Path

import spbk_ts

project = "spbk_ts"
release = spbk_ts.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon", "myst_nb"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False  # parameters that share a description then show it once
doctest_default_flags = doctest.NORMALIZE_WHITESPACE
nb_execution_mode = "off"  # the notebooks are stored with their output
myst_enable_extensions = ["dollarmath"]
html_theme = "pydata_sphinx_theme"
html_title = f"spbk_ts {release}"
html_show_copyright = html_show_sourcelink = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_context = {"default_mode": "light"}
html_theme_options = {
    "navbar_align": "left",
    "header_links_before_dropdown": 7,
    "navigation_with_keys": False,
    "secondary_sidebar_items": {"*": ["page-toc"], "notebooks/*": [], "measurements/*": []},
}
html_sidebars = {"index": [], "quickstart": [], "api": []}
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

# Sphinx reads only what lies below this folder.
_copies = Path(__file__).parent / "notebooks"
shutil.rmtree(_copies, ignore_errors=True)
shutil.copytree(_copies.parents[1] / "notebooks", _copies, ignore=shutil.ignore_patterns("*.py", ".*", "__*"))
