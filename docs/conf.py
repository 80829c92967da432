"""The manual's site. `make docs` builds it."""

from html import escape
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import ltgl_torch

project, release = "ltgl-torch", ltgl_torch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme, html_title, html_show_copyright = "furo", f"ltgl-torch {release}", False
html_static_path, html_css_files = ["tables.css"], ["tables.css"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
smartquotes = False  # They would turn a flag's two hyphens into a dash.
default_role, autodoc_typehints = "py:obj", "none"
# A plain word in a list of attributes may match a name in several classes.
suppress_warnings = ["ref.python"]
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_param = False, True, False
html_math_renderer = "mathml"

# Each name is documented once, in the first of these modules that exports it.
MODULES = {
    "models": "Estimators",
    "regimes": "Regimes",
    "changes": "The test for changes",
    "selection": "Model selection",
    "comparison": "Comparisons",
    "admm": "The solver",
    "penalties": "Penalties",
    "constraints": "Variables and linear maps",
    "prox": "Proximal operators",
    "nn": "The layer",
    "data": "Reading and generating data",
    "report": "Plots and the report",
}
_FOREIGN = "BaseEstimator, Module, BaseCrossValidator, tuple, str, Exception, BaseException"


def write_reference(app: Any) -> None:
    """Write a page for each module, from its ``__all__``."""
    folder, seen = Path(app.srcdir, "reference"), set()
    folder.mkdir(exist_ok=True)
    for number, (name, title) in enumerate(MODULES.items()):
        module = getattr(ltgl_torch, name)
        lines = [title, "=" * len(title), "", f".. currentmodule:: {module.__name__}", ""]
        for export in (x for x in module.__all__ if x not in seen):
            if isinstance(getattr(module, export), type):
                lines += [f".. autoclass:: {export}", "   :members:"]
                has_base = name in ("models", "regimes")
                lines += [f"   :inherited-members: {_FOREIGN}"] * has_base + [""]
            else:
                lines += [f".. autofunction:: {export}", ""]
        seen |= {*module.__all__}
        (folder / f"{number:02}-{name}.rst").write_text("\n".join(lines), encoding="utf-8")


def skip_generated(_app: Any, _kind: str, name: str, *_: Any) -> bool | None:
    """Leave out the methods that scikit-learn adds for routing metadata."""
    return True if name.endswith(("_request", "_routing")) else None


def as_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no connection."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    box = f'<div style="overflow-x:auto;padding:.5em 0" title="{escape(node.astext())}">'
    translator.body.append(f"{box}{formula}</div>" if is_block else formula)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-skip-member", skip_generated)
