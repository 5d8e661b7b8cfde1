"""Sphinx's settings, for `make docs`. The reference's pages are written from the public names."""

import inspect
import re
from pathlib import Path
from typing import Any

import nbformat
import numpy.typing as npt
from jaxtyping import PRNGKeyArray
from sphinx.util import logging
from sphinx.util.typing import stringify_annotation

import stabjax as sj

project, release, html_theme = "stabjax", sj.__version__, "furo"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
default_role, myst_heading_anchors = "code", 3
autodoc_typehints, autodoc_preserve_defaults, autodoc_member_order = "signature", True, "bysource"
napoleon_use_ivar, napoleon_attr_annotations = True, False
suppress_warnings = ["ref.python"]  # several classes have an attribute of one name
# The tutorials take minutes to run, so they keep their output, which `make tutorials` refreshes.
nb_execution_mode = "off"
maximum_signature_line_length = 90

# Python has expanded each alias of a type by now, so the reference puts its name back.
_ALIASES = {
    re.escape(stringify_annotation(npt.ArrayLike, "smart")): "ArrayLike",
    re.escape(stringify_annotation(PRNGKeyArray, "smart")): "PRNGKey",
    r"~[\w.]*Array \| ~numpy\.ndarray \| ~numpy\.bool [\w |~.]*complex": "ArrayLike",
    r"(~jaxtyping\.\w+\[[^]]*\])( \| ~jaxtyping\.\w+\[[^]]*\])*": "Array",
    r"~(\w+\.)+": "",
}

_GENERATED = Path(__file__).with_name("generated")
_GENERATED.mkdir(exist_ok=True)

# Most methods of data sets, spaces and local methods are for the search. These are for users.
_FOR_USERS = {"add_error", "between", "row", "potential_for", "parameters", "spin_orbit_part"}
_FOR_USERS |= {"from_function", "trimmed", "named", "pairs", "radius_scale", "with_knots"}
_WHOLLY_FOR_USERS = (sj.Solution, sj.Results, sj.Posterior, sj.State, sj.Study, sj.Estimate)


def _entry(module: str, name: str, value: object) -> str:
    if not inspect.isclass(value):
        return f".. autofunction:: {module}.{name}\n"
    is_whole = issubclass(value, _WHOLLY_FOR_USERS) or value is sj.Stepwise
    members = [
        member
        for member in dir(value)
        if (member in _FOR_USERS or (is_whole and not member.startswith("_")))
        and any(member in vars(base) for base in value.__mro__ if "stabjax" in base.__module__)
        and (inspect.isroutine(own := getattr(value, member)) or isinstance(own, property))
        and inspect.getdoc(own)
    ]
    return f".. autoclass:: {module}.{name}\n" + f"   :members: {', '.join(members)}\n" * bool(
        members
    )


def _page(title: str, text: str) -> None:
    page = _GENERATED / f"{title.lower()}.rst"
    page.write_text(f"{title}\n{'=' * len(title)}\n\n{text}", "utf-8")


def _entries(module: object, title: str, kind: str) -> None:
    values = {name: getattr(module, name) for name in module.__all__}
    chosen = {
        n: x for n, x in values.items() if callable(x) and inspect.isclass(x) == (kind == "class")
    }
    _page(title, "\n".join(_entry(module.__name__, *one) for one in chosen.items()))


def _copy_the_tutorials() -> None:
    """Sphinx reads only what is under `docs`."""
    for old in _GENERATED.glob("*.ipynb"):
        old.unlink()
    for path in (Path(__file__).parents[1] / "examples").glob("*.ipynb"):
        notebook = nbformat.read(path, 4)
        if any(cell.cell_type == "code" and not cell.execution_count for cell in notebook.cells):
            logging.getLogger(__name__).warning(f"{path.name} lacks output; run make tutorials.")
        nbformat.write(notebook, _GENERATED / path.name)


def _with_short_types(*event: Any) -> tuple[str | None, ...]:
    """The signature and the returned type, which are the event's last two arguments."""
    texts = event[-2:]
    for pattern, name in _ALIASES.items():
        texts = tuple(text and re.sub(pattern, name, text) for text in texts)
    return texts


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _with_short_types)


_copy_the_tutorials()
_entries(sj, "Functions", "function")
_entries(sj, "Classes", "class")
_entries(sj.plot, "Figures", "function")
_page("Commands", ".. click:: stabjax.cli.group:stabjax\n   :prog: stabjax\n   :nested: full\n")
