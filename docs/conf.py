"""Sphinx settings for ``make docs``.

The source folder is the repository's root, so that one relative link works on a forge and in the site.
"""

import inspect
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))

import jaxpmr

project, release, copyright = "jaxpmr", jaxpmr.__version__, "The jaxpmr contributors"
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb", "CHANGELOG.md"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run them

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
napoleon_use_ivar, napoleon_attr_annotations = True, False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "jaxpmr"
html_copy_source = False
html_static_path, html_css_files = ["_theme/static"], ["site.css"]
templates_path, html_additional_pages = ["_theme"], {"index": "start.html"}
copybutton_exclude = ".linenos, .gp, .go"


def _skip(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    """Leave out plain fields, which ``Attributes`` describes, and what other libraries define."""
    if what == "module":
        return None
    function = member.fget if isinstance(member, property) else getattr(member, "func", member)
    is_ours = inspect.isroutine(function) and "jaxpmr" in str(getattr(function, "__module__", ""))
    return None if is_ours else True


def _signature(app: Any, what: str, name: str, item: Any, *_: Any) -> tuple[str, None] | None:
    """Results are made by the library, so they show no constructor."""
    if what != "class" or hasattr(item, "get_params"):
        return None
    is_result = hasattr(item, "_repr_html_") or issubclass(item, int)
    return ("", None) if is_result else None


def _resolve(app: Any, env: Any, node: Any, text: Any) -> Any:
    """Let a docstring in any module name a top-level call or class without ``jaxpmr.``."""
    if node.get("refdomain") != "py":
        return None
    domain, target = env.get_domain("py"), f"jaxpmr.{node['reftarget']}"
    return domain.resolve_xref(
        env, node.get("refdoc", root_doc), app.builder, node["reftype"], target, node, text
    )


def setup(app: Any) -> None:
    """Connect the functions above."""
    app.connect("autodoc-skip-member", _skip)
    app.connect("autodoc-process-signature", _signature)
    app.connect("missing-reference", _resolve)
