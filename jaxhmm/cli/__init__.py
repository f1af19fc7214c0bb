"""The `jaxhmm` command: results on standard output, all else on standard error."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxhmm.cli import commands
from jaxhmm.cli.arguments import parser


def main(arguments: Sequence[str] | None = None) -> int:
    root = parser()
    options = root.parse_args(arguments)
    _cache_compilations()
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            getattr(commands, options.command)(options)
            sys.stdout.flush()
        except BrokenPipeError:  # The reader, such as `head`, has had enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, ImportError, FloatingPointError, MemoryError) as error:
            known = isinstance(error, OSError) and error.filename is not None
            _report("error", f"{error.filename}: {error.strerror}." if known else error)  # pyright: ignore
            return 1
        except KeyboardInterrupt:
            _report("error", "Interrupted.")
            os._exit(130)  # Without waiting for the starts that are still running.
    return 0


def _report(level: str, message: object) -> None:
    """On one line, with the library's options written as flags."""
    text = " ".join(str(message).split())
    text = text.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--no-dayfirst")
    text = text.replace("time=False", "--no-time").replace("as inputs=", "as --inputs")
    flags = "missing|decimal|separator|header|encoding|sheet|freq|shared|family|initial|data"
    text = re.sub(rf"\b({flags})=(?=[-'\w])", r"--\1=", text)
    text = re.sub(rf"(?<!-)\b({flags})=", r"--\1", text)
    text = re.sub(
        r"\b(max)_(iterations)|\b(weight)_(decay)", lambda m: "--" + m[0].replace("_", "-"), text
    )
    print(f"jaxhmm: {level}: {text}", file=sys.stderr)


def _cache_compilations() -> None:
    """In JAX_COMPILATION_CACHE_DIR if that is set, and otherwise in the user's cache folder."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxhmm"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # No home to write in: compile each time.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
