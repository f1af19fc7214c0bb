"""Writing files so that a reader sees the old ones or the new, and a failure changes none."""

import contextlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

# The finished draft of each file that awaits the end of `all_or_none`.
_DRAFTS: ContextVar[dict[Path, Path] | None] = ContextVar("drafts", default=None)


@contextlib.contextmanager
def all_or_none() -> Iterator[None]:
    """The files that are `replaced` in this block take their places at its end, unless it raises."""
    token = _DRAFTS.set(drafts := {})
    try:
        yield
        _put_in_place(drafts)
    finally:
        _DRAFTS.reset(token)
        for draft in drafts.values():
            _discard(draft)


@contextlib.contextmanager
def replaced(path: str | os.PathLike, *, at_once: bool = False) -> Iterator[Path]:
    """Where to write the new contents of `path`. The name is the same, since it may set the format.

    They take its place at the end of this block; or, unless `at_once`, of an `all_or_none` around it.
    """
    if is_stream(path):
        with _blamed_on(path):
            yield Path(path)
        return
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist.")
    with contextlib.ExitStack() as stack:
        if at_once or _DRAFTS.get() is None:
            stack.enter_context(all_or_none())
        drafts = _DRAFTS.get()
        assert drafts is not None
        draft = target.parent / f".draft-{secrets.token_hex(4)}" / Path(path).name
        try:
            with _blamed_on(path):
                draft.parent.mkdir(mode=0o700 if os.name == "posix" else 0o777)
                yield draft
                with open(draft, "rb+") as file:
                    os.fsync(file.fileno())
                _keep_access(target, draft)
        except BaseException:
            _discard(draft)
            raise
        if target in drafts:
            _discard(drafts[target])
        drafts[target] = draft


def is_stream(path: str | os.PathLike) -> bool:
    """Whether it is a pipe, a device or an open descriptor, which can be written but not replaced."""
    if not os.path.exists(path) or os.path.isdir(path):
        return False
    folder = os.path.realpath(os.path.dirname(path))
    return not os.path.isfile(path) or folder in ("/dev", "/dev/fd") or folder.startswith("/proc/")


def _put_in_place(drafts: dict[Path, Path]) -> None:
    """Even a rename can fail, as on Windows for a file that is open. Those before it are then undone."""
    with contextlib.ExitStack() as undoing:
        for number, (target, draft) in enumerate(drafts.items(), 1):
            with _blamed_on(target):
                old = _set_aside(target, draft) if number < len(drafts) else None
                os.replace(draft, target)
            if old is None:
                undoing.callback(target.unlink)
            else:
                undoing.callback(os.replace, old, target)
        undoing.pop_all()


def _set_aside(target: Path, draft: Path) -> Path | None:
    """A second name for the old file, if there is one, beside its draft."""
    if not target.exists():
        return None
    old = draft.with_name("older" if draft.name == "old" else "old")
    try:
        os.link(target, old)
    except OSError:  # Some file systems have no links.
        shutil.copy2(target, old)
    return old


def _keep_access(old: Path, new: Path) -> None:
    """Give `new` the owner and the mode of the file that it replaces."""
    with contextlib.suppress(FileNotFoundError):
        status = old.stat()
        for owner in (status.st_uid, -1):  # Only some users may give a file away.
            with contextlib.suppress(PermissionError, AttributeError):
                os.chown(new, owner, status.st_gid)
        new.chmod(stat.S_IMODE(status.st_mode))


def _discard(draft: Path) -> None:
    shutil.rmtree(draft.parent, ignore_errors=True)


@contextlib.contextmanager
def _blamed_on(path: str | os.PathLike) -> Iterator[None]:
    """An error of the system names the user's file, and not its draft or nothing."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
