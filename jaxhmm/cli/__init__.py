"""The `jaxhmm` command: results on standard output, all else on standard error."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from jaxhmm.cli import commands
from jaxhmm.cli.arguments import parser
from jaxhmm.cli.output import report, require_writable
from jaxhmm.support.files import all_or_none


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may have letters that the encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parser().parse_args(arguments)

    def show_warning(message: object, *_: object, **__: object) -> None:
        report("warning", message, options)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show_warning
        try:
            require_writable(options)
            with all_or_none():
                getattr(commands, options.command)(options)
            return 0
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "memory" not in str(error).lower():
                raise
            message = f"There is not enough memory for this model and data. {error}"
        except OSError as error:
            message = error if error.filename is None else f"{error.filename}: {error.strerror}."
        except (ValueError, ImportError, FloatingPointError) as error:
            message = error
        except KeyboardInterrupt:
            report("error", "Interrupted.", options)
            os._exit(130)  # Without waiting for the starts that are still running.
    report("error", message, options)
    return 1
