"""Write results to files, and read them back."""

import copy
import errno
import io
import os
import pickle
import uuid
from pathlib import Path
from typing import Any

from .._errors import DataError
from .._saving import NewerFormatError


def save(result: Any, fname: Any, remove_data: bool) -> None:
    """Pickle a result to a path or an open binary file, optionally without its data."""
    saved = copy.copy(result)
    if remove_data:
        saved.remove_data()
    content = pickle.dumps(saved, protocol=4)
    if hasattr(fname, "write"):
        fname.write(content)
    else:
        write_atomically(fname, content)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file as ``open(path, "wb")`` would, but keep the existing file if writing fails."""
    target = Path(path)
    if target.exists() and not target.is_file():  # A pipe or a device must not be replaced.
        target.write_bytes(content)
        return
    # Check for a read-only file: renaming needs only the folder's permission, and root can write to
    # any file.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(errno.EACCES, "The file is read-only", os.fspath(path))
    try:
        _replace(target.resolve(), content)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def _replace(target: Path, content: bytes) -> None:
    """Write a temporary file beside the target, and rename it in one step."""
    partial = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            # Otherwise a crash could leave an empty file under the new name.
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


class _UnreadableError(DataError, pickle.UnpicklingError, EOFError):
    """A file does not contain a result. Handlers for pickle's own errors catch this too."""


class _Unpickler(pickle.Unpickler):
    """An unpickler that records whether the pickle refers to anything in modereg."""

    ours = False

    def find_class(self, module: str, name: str) -> Any:
        self.ours |= module.partition(".")[0] == "modereg"
        return super().find_class(module, name)


def _unpickle(content: bytes, source: str) -> Any:
    foreign = _UnreadableError(f"{source} is not a result that modereg saved.")
    if not content:
        raise _UnreadableError(f"{source} is empty, or was already read to its end.")
    if not isinstance(content, bytes):
        raise _UnreadableError(f"{source} is open as text. Open it with mode 'rb'.")
    if b"modereg" not in content:  # Reject another program's pickle before it can run any code.
        raise foreign
    unpickler = _Unpickler(io.BytesIO(content))
    try:
        value = unpickler.load()
    except (NewerFormatError, ImportError, MemoryError):
        raise
    except Exception as error:  # Damage can surface as almost any exception.
        raise _UnreadableError(
            f"{source} cannot be opened ({error}). It is truncated or damaged, or needs a class "
            "of your own that is not defined. Copy or save it again."
        ) from error
    if not unpickler.ours:
        raise foreign
    return value


def load(fname: Any) -> Any:
    """Load a saved result.

    The file is a pickle, and opening a pickle can run code: load only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file
        The file written by the result's ``save`` method.

    Returns
    -------
    Results
        The result, of the class that was saved.

    Raises
    ------
    ValueError
        If the file is truncated, is not a saved result, or comes from a later release.

    Examples
    --------
    >>> import io, modereg
    >>> file = io.BytesIO()
    >>> modereg.gammamode("bmi ~ age", modereg.datasets.load_bmi()).fit().save(file)
    >>> _ = file.seek(0)
    >>> modereg.load(file).nobs
    5175
    """
    if hasattr(fname, "read"):
        return _unpickle(fname.read(), "The file")
    return _unpickle(Path(fname).read_bytes(), f"The file {os.fspath(fname)!r}")
