"""The JTPA data, which are downloaded once and then cached."""

import hashlib
import http.client
import io
import os
import sys
import threading
import urllib.request
from concurrent.futures import Future
from pathlib import Path

import pandas as pd

from .._errors import DataError, ModeregWarning, warn
from ..storage._files import write_atomically

_URL = (
    "https://raw.githubusercontent.com/nppackages-replication/CJM_2024_JOE/"
    "ffa152b6cf70d3efbb7bb0bb4f94eca1dd586615/jtpa.csv"
)
_SHA256 = "242427793ccad53412b7d0ab1513b4fb6e3d1e15fdba4b078fd26ce6d5856bd6"
_TIMEOUT = 30.0  # Seconds to wait without a response from the server.
_DEADLINE = 120.0  # Seconds for the whole download, which is under a megabyte.
_MOST_BYTES = 2**24  # Far above the file's size; stops a wrong response from filling the memory.
_RENAMED = {"income": "earnings", "instrument": "offer", "treatment": "training"}


def _cached_file() -> Path:
    if os.environ.get("MODEREG_DATA"):
        return Path(os.environ["MODEREG_DATA"]).expanduser() / "jtpa.csv"
    if sys.platform == "darwin":
        cache = Path.home() / "Library" / "Caches"
    else:
        variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
        cache = Path(os.environ.get(variable) or Path.home() / ".cache")
    return cache / "modereg" / "jtpa.csv"


def _is_intact(content: bytes) -> bool:
    # Git on Windows may have changed the line ends.
    forms = (content, content.replace(b"\r\n", b"\n"))
    return any(hashlib.sha256(form).hexdigest() == _SHA256 for form in forms)


def _fetch() -> bytes:
    """Download the file. A thread enforces the deadline, as a socket timeout restarts per byte."""
    outcome: Future[bytes] = Future()

    def work() -> None:
        try:
            with urllib.request.urlopen(_URL, timeout=_TIMEOUT) as response:
                outcome.set_result(response.read(_MOST_BYTES))
        except Exception as error:  # Re-raised in the caller's thread.
            outcome.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(_DEADLINE)
    if not outcome.done():
        raise TimeoutError(f"it took more than {_DEADLINE:g} seconds")
    return outcome.result()


def _download(target: Path) -> bytes:
    """Download and verify the file, and cache it as `target` if that can be written."""
    try:
        content = _fetch()
        if not _is_intact(content):
            raise OSError("the checksum of the download is wrong")
    except (OSError, http.client.HTTPException) as error:
        raise OSError(
            f"Could not fetch the JTPA data ({error}). Download {_URL} yourself and save it as "
            f"{target}, or pass its location as load_jtpa(path)."
        ) from error
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target, content)
    except OSError as error:
        warn(
            f"The JTPA data could not be cached ({error}), so the next call downloads them again. "
            "Set MODEREG_DATA to a folder that you can write to.",
            ModeregWarning,
        )
    return content


def load_jtpa(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load the Job Training Partnership Act (JTPA) data: 9,872 adults with positive earnings.

    The file is not part of the package. Without `path`, the loader reads ``jtpa.csv`` in the
    folder ``$MODEREG_DATA``, or else in the user's cache folder, and downloads it there first
    if it is absent.

    Parameters
    ----------
    path : str or path, optional
        The path of a local copy of the source file.

    Returns
    -------
    DataFrame
        ``earnings`` is in dollars over 30 months. The other columns are 0/1: ``offer`` (was
        offered training, at random), ``training`` (took part), ``male``, ``hsorged`` (high school
        or GED), ``black``, ``hispanic``, ``married``, ``wkless13`` (worked under 13 weeks in the
        past year), ``afdc`` (on welfare), the age groups ``age2225`` to ``age4554``,
        ``class_tr`` and ``ojt_jsa`` (the service recommended) and ``f2sms`` (second follow-up).
        ``hsorged``, ``married`` and ``wkless13`` are fractional for some observations, as in
        the source.

    Raises
    ------
    OSError
        If the download fails, or takes over two minutes. The message says what to do.

    References
    ----------
    Abadie, A., Angrist, J. and Imbens, G. (2002). Instrumental variables estimates of the
    effect of subsidized training on the quantiles of trainee earnings. Econometrica 70, 91-117.
    As published with the replication files of Cattaneo, Jansson and Ma (2024).

    Examples
    --------
    >>> from modereg import datasets
    >>> datasets.load_jtpa().shape  # doctest: +SKIP
    (9872, 18)
    """
    file = _cached_file() if path is None else Path(path).expanduser()
    # Unlike Path.exists, this is false in a folder that may not be read.
    absent_cache = path is None and not os.path.exists(file)
    content = _download(file) if absent_cache else file.read_bytes()
    if path is None and not _is_intact(content):
        raise DataError(
            f"The checksum of {file} does not match the JTPA file. Remove it to download "
            f"{_URL} again, or pass it as load_jtpa(path) to read it as it is."
        )
    data = pd.read_csv(io.BytesIO(content))
    absent = [name for name in _RENAMED if name not in data]
    if absent:
        raise DataError(f"{file} is not the JTPA file from {_URL}: it has no columns {absent}.")
    return data.drop(columns=["V1", "nonwhite", "logincome"], errors="ignore").rename(
        columns=_RENAMED
    )
