"""The command group, and the one place where errors become messages and exit statuses."""

import functools
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from stabjax.base.errors import InputError
from stabjax.base.tuning import collector_paused

BAD_INPUT, SYSTEM_ERROR, INTERRUPTED = 2, 1, 130
# Each command's module and function. It is imported when it is called, since JAX takes seconds.
_COMMANDS = {name: (name, name) for name in ("forward", "invert", "batch")}
_COMMANDS |= {name: ("saved", name) for name in ("export", "suggest")}
_COMMANDS |= {"show": ("invert", "show"), "list": ("listing", "listing")}
_COMMANDS |= {name: (name, name) for name in ("study", "gpu", "examples")}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, function = _COMMANDS[cmd_name]
        with collector_paused():
            return getattr(importlib.import_module(f"stabjax.cli.{module}"), function)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="stabjax", message="stabjax %(version)s")
def stabjax() -> None:
    """Recover a potential from scattering data, and say whether the data determines it.

    \b
    Examples:
      stabjax forward --layer 8:-10 --k 2.5 --lmax 30 > shifts.csv
      stabjax invert shifts.csv --k 2.5 --layers 2 --radius 10 --values=-20:0
      stabjax invert examples/simulated.x4:002 -o result.json
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    if hasattr(sys.stdout, "reconfigure"):  # a file's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warn_once = functools.cache(lambda text: click.echo(f"Warning: {text}", err=True))
            warnings.showwarning = lambda text, *_: warn_once(str(text))
            status: int | None = stabjax.main(arguments, "stabjax", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = BAD_INPUT
    except click.ClickException as error:
        _fail(error.format_message(), BAD_INPUT)
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except click.Abort:
        _fail("interrupted.", INTERRUPTED)
    except OSError as error:
        _fail(f"{error.filename or 'output'}: {error.strerror or error}.", SYSTEM_ERROR)
    sys.exit(status or 0)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"stabjax: {' '.join(message.splitlines())}", err=True)
    if status == INTERRUPTED:
        os._exit(status)  # an orderly exit would wait for the compiled call that is under way
    sys.exit(status)
