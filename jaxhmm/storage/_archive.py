"""The saved file: a zip archive of a JSON manifest and NumPy arrays."""

import io
import json
import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxhmm.data import write_atomically
from jaxhmm.models import HMM
from jaxhmm.results import Fit, Fits, source_of, without_data
from jaxhmm.storage._codec import FamilyError, decode, encode
from jaxhmm.storage._migration import decode_earlier

_VERSION = 4
_MANIFEST = "manifest.json"

Saved = HMM | Fit | Fits
_Path = str | os.PathLike[str]


def save(obj: Saved | _Path, path: _Path | Saved, *, data: bool = True) -> None:
    """Save a model, a `Fit` or `Fits`, exact to the bit, replacing `path` only once complete.

    A fit keeps its data if they are one `Data` in memory; `data=False` leaves them out.
    The object and the path may come in either order.
    """
    if isinstance(path, Saved):
        obj, path = path, obj
    if not isinstance(obj, Saved) or isinstance(path, Saved):
        raise TypeError("save takes an HMM, a Fit or Fits, and a path")
    if not isinstance(obj, HMM) and (source := source_of(obj)):
        whole = source.resident and not source.placement.distributed
        obj = obj if data and whole else without_data(obj)  # type: ignore[type-var]
    save_with_notes(obj, path)


def load(path: _Path, *, families: Iterable[type] = ()) -> Any:
    """Return the saved `HMM`, `Fit` or `Fits`. No code that the file names is imported or run.

    `families` supplies your own `Emission` classes, and any Equinox modules inside them.
    """
    return load_with_notes(path, families)[0]


def save_with_notes(obj: Saved, path: _Path, notes: dict[str, Any] | None = None) -> None:
    arrays: dict[str, np.ndarray] = {}
    content = encode(obj, arrays)
    manifest = {"format": "jaxhmm", "version": _VERSION, "content": content, "notes": notes}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(_MANIFEST, "w") as member:
            member.write(json.dumps(manifest, allow_nan=False).encode())
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    write_atomically(path, buffer.getvalue())


def load_with_notes(path: _Path, families: Iterable[type] = ()) -> tuple[Saved, dict[str, Any]]:
    """Return the saved object, and the notes that the command line saved with it."""
    classes, path = {cls.__name__: cls for cls in families}, Path(path)
    with _explained(path, "it is not a complete zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(path.read_bytes()))
    with _explained(path, f"its {_MANIFEST} is missing, unreadable or of another format"):
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] != "jaxhmm" or (version := int(manifest["version"])) < 1:
            raise ValueError("another format")
    if version > _VERSION:
        raise ValueError(
            f"{path}: saved in format version {version}, but this release reads up to "
            f"version {_VERSION}; upgrade jaxhmm"
        )
    with _explained(path, "one of its arrays is unreadable"):
        arrays = {  # Reading a member whole checks its checksum.
            name: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    with _explained(path, "the lengths of its series do not match their rows"):
        _check_lengths(manifest.get("content"), arrays)
    with _explained(path, "its parts do not make a model"):
        if version < _VERSION:
            obj = decode_earlier(manifest["content"], version, arrays, classes)
        else:
            obj = decode(manifest["content"], arrays, classes)
        model = obj if isinstance(obj, HMM) else obj.model
        if not isinstance(obj, Fits):
            HMM(model.chain, model.emission)  # Checks that the parts go together.
        return obj, dict(manifest["notes"] or {})


def _check_lengths(node: Any, arrays: dict[str, np.ndarray]) -> None:
    """Check the lengths before the data are rebuilt, since a wrong one could exhaust the memory."""
    if isinstance(node, dict) and node.get("type") == "data":
        lengths, rows = (decode(node[part], arrays, {}) for part in ("lengths", "responses"))
        if np.min(lengths) < 0 or sum(map(int, lengths)) != len(rows):
            raise ValueError("wrong lengths")
    elif isinstance(node, dict | list):
        for part in node.values() if isinstance(node, dict) else node:
            _check_lengths(part, arrays)


@contextmanager
def _explained(path: Path, cause: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: no such file") from None
    except (PermissionError, IsADirectoryError) as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror})") from None
    except FamilyError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # Damage can surface as almost anything, in zipfile or beyond.
        raise ValueError(f"{path}: damaged, or not a model saved by jaxhmm ({cause})") from error
