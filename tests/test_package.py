import graphlib
import re
import subprocess
import sys
from pathlib import Path

import stabjax as sj

CORE = {"base", "scattering", "search", "uncertainty", "inversion"}
MAY_IMPORT = {
    "base": set(),
    "scattering": {"base"},
    "search": {"base"},
    "uncertainty": {"base", "search"},
    "inversion": CORE,
    "analysis": CORE,
    "report": CORE | {"analysis"},
    "files": CORE | {"analysis", "report"},
    "batches": CORE | {"files"},
    "library": CORE | {"files"},
    "plot": CORE | {"analysis", "report"},
}
PACKAGE = Path(sj.__file__).parent


def test_imports_point_one_way():
    for part, allowed in MAY_IMPORT.items():
        for path in (PACKAGE / part).rglob("*.py"):
            assert set(re.findall(r"from stabjax\.(\w+)", path.read_text())) <= allowed | {part}, (
                path
            )


def test_no_modules_import_one_another():
    """Imports inside functions count, and so do those for types."""
    imports = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): set(
            re.findall(r"from stabjax\.([\w.]+) import", path.read_text())
        )
        for path in PACKAGE.rglob("*.py")
    }
    assert len([*graphlib.TopologicalSorter(imports).static_order()]) == len(imports)


def test_private_and_experimental_parts_of_jax_are_used_in_one_place():
    tricks = r"jax\.(_src|extend|experimental|interpreters)|eval_context|xla_cpu|to_concrete_value"
    for path in set(PACKAGE.rglob("*.py")) - set((PACKAGE / "base" / "tuning").iterdir()):
        assert not re.search(tricks, path.read_text()), path


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = (
        "import sys, jax; before = dict(jax.config.values); from stabjax import *\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'matplotlib', 'optax', 'pandas', 'mpmath'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
