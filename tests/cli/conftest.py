import sys

import pytest

from stabjax.cli import main
from stabjax.cli.group import stabjax


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """The command in this process, whose JAX is already set up."""
    monkeypatch.chdir(tmp_path)
    for name in stabjax.list_commands(None):
        stabjax.get_command(None, name)
    for name, module in list(sys.modules.items()):
        if name.startswith("stabjax.cli.") and hasattr(module, "set_up_jax"):
            monkeypatch.setattr(module, "set_up_jax", lambda: None)

    def command(line, *more):
        with pytest.raises(SystemExit) as ending:
            main([*line.split(), *more])
        return ending.value.code, *capsys.readouterr()

    return command
