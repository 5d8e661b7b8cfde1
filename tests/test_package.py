import re
import subprocess
import sys
from pathlib import Path

import stabjax as sj

BELOW_INVERSION = {"base", "scattering", "search", "uncertainty", "report"}
MAY_IMPORT = {
    "base": set(),
    "scattering": {"base"},
    "search": {"base"},
    "uncertainty": {"base", "search"},
    "report": BELOW_INVERSION,
    "inversion": BELOW_INVERSION,
    "analysis": BELOW_INVERSION | {"inversion"},
    "files": BELOW_INVERSION | {"inversion", "analysis"},
    "batches": BELOW_INVERSION | {"inversion", "files"},
    "library": BELOW_INVERSION | {"files"},
    "plot": BELOW_INVERSION | {"inversion", "analysis"},
}
PACKAGE = Path(sj.__file__).parent


def test_imports_point_one_way():
    for part, allowed in MAY_IMPORT.items():
        for path in (PACKAGE / part).rglob("*.py"):
            # A report may name the types of what it is given.
            text = re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", path.read_text())
            assert set(re.findall(r"from stabjax\.(\w+)", text)) <= allowed | {part}, path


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
