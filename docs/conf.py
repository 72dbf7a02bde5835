import os
import warnings

from sklearn_cas4dl import OracleWarning, __version__

project, release = "sklearn_cas4dl", __version__
copyright = "2026, the sklearn_cas4dl developers"
extensions = [
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title = "furo", project
html_static_path, html_css_files = ["_static"], ["tables.css"]
default_role = "py:obj"
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator,BaseException"}
autodoc_default_options["exclude-members"] = "set_fit_request,set_predict_request,set_score_request"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": os.path.join("..", "examples"),
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "capture_repr": (),
}
# Python would print this machine's paths into the gallery; the example lists the failures itself.
warnings.filterwarnings("ignore", category=OracleWarning)
