"""The ``jaxpmr`` command. JAX is loaded only once there is something to fit."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxpmr._internal.basics import require
from jaxpmr.cli.messages import tell, with_flags


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    tell(with_flags(str(message)), "warning: ")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Whatever goes wrong ends in one line on standard error, not a traceback."""
    if arguments is None:  # the process is ours; searching its imports for garbage takes a tenth
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        typed = list(map(str, sys.argv[1:] if arguments is None else arguments))
        click = require("click", "demo" if "demo" in typed else "cli")
        from jaxpmr.cli.commands import cli

        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return cli.main(arguments, "jaxpmr", standalone_mode=False, obj=typed) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            print(error.format_message())
            return 0
        except click.ClickException as error:
            tell(error.format_message(), "error: ")
            return 2
        except click.Abort:
            tell("interrupted")
            return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("JAXPMR_TRACEBACK"):
            raise
        if isinstance(error, OSError) and error.filename:
            tell(f"{error.filename}: {error.strerror}.", "error: ")
        elif isinstance(error, ValueError | ImportError | MemoryError | FloatingPointError):
            tell(with_flags(str(error)), "error: ")
        else:
            tell(
                f"{type(error).__name__}: {error}. Set JAXPMR_TRACEBACK=1 to see where.", "error: "
            )
    return 1
