"""The `jaxhmm` command: results on standard output, all else on standard error."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from jaxhmm.cli import cache, commands
from jaxhmm.cli.advice import with_flags
from jaxhmm.cli.arguments import parser
from jaxhmm.cli.output import require_writable


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may have letters that the encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    root = parser()
    options = root.parse_args(arguments)
    cache.keep_compilations()
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("always", cache.UNREADABLE)
        warnings.showwarning = _show_warning
        try:
            require_writable(options)
            getattr(commands, options.command)(options)
            sys.stdout.flush()
        except BrokenPipeError:  # The reader, such as `head`, has had enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "memory" not in str(error).lower():
                raise
            _report("error", f"There is not enough memory for this model and data. {error}")
            return 1
        except (ValueError, OSError, ImportError, FloatingPointError) as error:
            known = isinstance(error, OSError) and error.filename is not None
            _report("error", f"{error.filename}: {error.strerror}." if known else error)  # pyright: ignore
            return 1
        except KeyboardInterrupt:
            _report("error", "Interrupted.")
            os._exit(130)  # Without waiting for the starts that are still running.
    return 0


def _show_warning(message: object, *_: object, **__: object) -> None:
    if not cache.removed_damaged_entry(str(message)):
        _report("warning", message)


def _report(level: str, message: object) -> None:
    print(f"jaxhmm: {level}: {with_flags(' '.join(str(message).split()))}", file=sys.stderr)
