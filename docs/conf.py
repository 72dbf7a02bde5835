import logging
import os
import sys
import warnings

from sklearn_cas4dl import OracleWarning, __version__

sys.path.insert(0, os.path.dirname(__file__))  # for check_gallery

project = "sklearn_cas4dl"
release = __version__
copyright = "2026, the sklearn_cas4dl developers"
extensions = [
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
    "check_gallery",
]
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["layout.css"]
default_role = "py:obj"
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
smartquotes = False  # they would curl the quotes of string options
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,BaseException,tuple",
    # scikit-learn documents these, with links into its own manual.
    "exclude-members": "score,set_output,get_metadata_routing,get_params,set_params,"
    "set_fit_request,set_predict_request,set_transform_request,set_score_request",
}
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": os.path.join("..", "examples"),
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "capture_repr": (),
    # An unchanged example must run again, as the package may have changed.
    "run_stale_examples": True,
}
# Python would print this machine's paths into the gallery; the example lists the failures itself.
warnings.filterwarnings("ignore", category=OracleWarning)
# The theme's highlighter turns on INFO logging, and scikit-fem then logs every solve.
logging.getLogger("skfem").setLevel(logging.WARNING)
