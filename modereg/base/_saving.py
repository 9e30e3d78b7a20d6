"""The saved form of results: pickles of plain data that carry a format number.

Objects of pandas and statsmodels are taken apart first, since their own pickles are tied to
the versions that wrote them. A change to the attributes of a `Saveable` class, or to the
module that holds one, needs a higher `FORMAT` and a migration in `_upgrade`.
"""

import copy
import os
import pickle
import uuid
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

FORMAT = 1


class _Packed(NamedTuple):
    kind: str
    parts: tuple[Any, ...]


def _plain(values: Any) -> Any:
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return values.to_numpy()
    return values.tolist()


def _pack(value: Any) -> Any:
    if isinstance(value, pd.RangeIndex):
        return _Packed("range", (value.start, value.stop, value.step, value.name))
    if isinstance(value, pd.MultiIndex):
        levels = [_plain(value.get_level_values(i)) for i in range(value.nlevels)]
        return _Packed("multi", (levels, list(value.names)))
    if isinstance(value, pd.Index):
        return _Packed("index", (_plain(value), value.name))
    if isinstance(value, pd.Series):
        return _Packed("series", (_plain(value), _pack(value.index), value.name))
    if isinstance(value, pd.DataFrame):
        columns = [_plain(column) for _, column in value.items()]
        return _Packed("frame", (columns, _pack(value.index), _pack(value.columns)))
    return value


def _unpack(value: Any) -> Any:
    if not isinstance(value, _Packed):
        return value
    parts = [_unpack(part) for part in value.parts]
    if value.kind == "range":
        return pd.RangeIndex(*parts[:3], name=parts[3])
    if value.kind == "multi":
        return pd.MultiIndex.from_arrays(parts[0], names=parts[1])
    if value.kind == "index":
        return pd.Index(parts[0], name=parts[1], tupleize_cols=False)
    if value.kind == "series":
        return pd.Series(parts[0], index=parts[1], name=parts[2])
    return pd.DataFrame(dict(enumerate(parts[0])), index=parts[1]).set_axis(parts[2], axis=1)


def _upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes in a saved state, in the current format."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This result was saved in format {state['format']}, and this version of modereg "
            f"reads formats up to {FORMAT}. Upgrade modereg to open it."
        )
    return state["attributes"]


class Saveable:
    """Pickles as plain data with a format number."""

    format_version = FORMAT

    def _saved_attributes(self) -> dict[str, Any]:
        return dict(vars(self))

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: _pack(value) for name, value in self._saved_attributes().items()}
        return {"format": FORMAT, "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _unpack(value) for name, value in _upgrade(state).items()})

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class Saved(Saveable):
    """A result that users save and load."""

    def remove_data(self) -> None:
        """Forget the rows."""
        raise NotImplementedError

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save to a path or binary file; with `remove_data`, save a copy without the rows."""
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        dump(saved, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open a saved result. It is a pickle: load only files that you trust."""
        return load(fname)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves what was there."""
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        partial.write_bytes(content)
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def dump(value: Any, fname: Any) -> None:
    """Pickle `value` to a path or an open binary file."""
    content = pickle.dumps(value, protocol=4)
    if hasattr(fname, "write"):
        fname.write(content)
    else:
        write_atomically(fname, content)


def load(fname: Any) -> Any:
    """Open a saved result.

    The file is a pickle, and opening a pickle can run code: load only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file
        Where the result's ``save`` wrote it.

    Returns
    -------
    Results
        The result, of the class that was saved.

    Examples
    --------
    >>> import io, modereg
    >>> file = io.BytesIO()
    >>> modereg.gammamode("bmi ~ age", modereg.datasets.load_bmi()).fit().save(file)
    >>> _ = file.seek(0)
    >>> modereg.load(file).nobs
    5175
    """
    return pickle.loads(fname.read() if hasattr(fname, "read") else Path(fname).read_bytes())
