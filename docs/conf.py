"""Sphinx's settings, for `make docs`. The reference's pages are written from the public names."""

import inspect
from pathlib import Path

import stabjax as sj

project, release, html_theme = "stabjax", sj.__version__, "furo"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
default_role, myst_heading_anchors = "code", 3
autodoc_typehints, autodoc_preserve_defaults, autodoc_member_order = "none", True, "bysource"
napoleon_use_ivar, napoleon_attr_annotations = True, False
suppress_warnings = ["ref.python"]  # several classes have an attribute of one name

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
    folder = Path(__file__).with_name("generated")
    folder.mkdir(exist_ok=True)
    (folder / f"{title.lower()}.rst").write_text(f"{title}\n{'=' * len(title)}\n\n{text}", "utf-8")


def _entries(module: object, title: str, kind: str) -> None:
    values = {name: getattr(module, name) for name in module.__all__}
    chosen = {
        n: x for n, x in values.items() if callable(x) and inspect.isclass(x) == (kind == "class")
    }
    _page(title, "\n".join(_entry(module.__name__, *one) for one in chosen.items()))


_entries(sj, "Functions", "function")
_entries(sj, "Classes", "class")
_entries(sj.plot, "Figures", "function")
_page("Commands", ".. click:: stabjax.cli.group:stabjax\n   :prog: stabjax\n   :nested: full\n")
