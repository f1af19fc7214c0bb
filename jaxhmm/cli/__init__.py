"""The `jaxhmm` command: results on standard output, all else on standard error."""

import io
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial

import jax

from jaxhmm.cli import cache, commands
from jaxhmm.cli.advice import with_flags
from jaxhmm.cli.arguments import parser
from jaxhmm.cli.output import require_writable
from jaxhmm.support.files import all_or_none


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may have letters that the encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parser().parse_args(arguments)
    report = partial(_report, typed=_words_in(options))

    def show_warning(message: object, *_: object, **__: object) -> None:
        if not cache.removed_damaged_entry(str(message)):
            report("warning", message)

    cache.keep_compilations()
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("always", cache.UNREADABLE)
        warnings.showwarning = show_warning
        try:
            require_writable(options)
            with all_or_none():
                getattr(commands, options.command)(options)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "memory" not in str(error).lower():
                raise
            report("error", f"There is not enough memory for this model and data. {error}")
            return 1
        except (ValueError, OSError, ImportError, FloatingPointError) as error:
            known = isinstance(error, OSError) and error.filename is not None
            report("error", f"{error.filename}: {error.strerror}." if known else error)  # pyright: ignore
            return 1
        except KeyboardInterrupt:
            report("error", "Interrupted.")
            os._exit(130)  # Without waiting for the starts that are still running.
    return 0


def _words_in(options: Namespace) -> list[str]:
    given = (each if isinstance(each, list) else [each] for each in vars(options).values())
    return [word for words in given for word in words if isinstance(word, str)]


def _report(level: str, message: object, typed: list[str]) -> None:
    line = re.sub(r"\s*\n\s*", " ", str(message).strip())
    print(f"jaxhmm: {level}: {with_flags(line, typed)}", file=sys.stderr)
