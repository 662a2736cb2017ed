"""The saved file: a zip archive of a JSON manifest and NumPy arrays."""

import dataclasses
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
from jaxhmm.fitting import Fit
from jaxhmm.models import HMM
from jaxhmm.storage._codec import FamilyError, decode, encode
from jaxhmm.storage._migration import with_new_keys, with_roles

_VERSION = 2
_MANIFEST = "manifest.json"

_Path = str | os.PathLike[str]


def save(obj: HMM | Fit | _Path, path: _Path | HMM | Fit, *, data: bool = True) -> None:
    """Save a model or a fit, exact to the bit, replacing `path` only once complete.

    A fit keeps its data if they are one `Data` in memory; `data=False` leaves them out.
    The object and the path may come in either order.
    """
    if isinstance(path, HMM | Fit):
        obj, path = path, obj
    if not isinstance(obj, HMM | Fit) or isinstance(path, HMM | Fit):
        raise TypeError("save takes an HMM or a Fit, and a path")
    if isinstance(obj, Fit) and (source := obj._source):
        whole = source.resident and not source.placement.distributed
        obj = obj if data and whole else dataclasses.replace(obj, _source=None)
    save_with_notes(obj, path)


def load(path: _Path, *, families: Iterable[type] = ()) -> Any:
    """The `HMM` or `Fit` that was saved. No code that the file names is imported or run.

    `families` supplies your own `Emission` classes, and any Equinox modules inside them.
    """
    return load_with_notes(path, families)[0]


def save_with_notes(obj: HMM | Fit, path: _Path, notes: dict[str, Any] | None = None) -> None:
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


def load_with_notes(path: _Path, families: Iterable[type] = ()) -> tuple[HMM | Fit, dict[str, Any]]:
    """The saved object and its notes."""
    classes, path = {cls.__name__: cls for cls in families}, Path(path)
    with _explained(path):
        archive = zipfile.ZipFile(io.BytesIO(path.read_bytes()))
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] != "jaxhmm" or (version := int(manifest["version"])) < 1:
            raise ValueError("another format")
    if version > _VERSION:
        raise ValueError(
            f"{path}: saved in format version {version}, but this release reads up to "
            f"version {_VERSION}; upgrade jaxhmm"
        )
    with _explained(path):
        arrays = {  # Reading a member whole checks its checksum.
            name: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        if version == 1:
            obj = with_roles(decode(with_new_keys(manifest["content"]), arrays, classes))
        else:
            obj = decode(manifest["content"], arrays, classes)
        model = obj.model if isinstance(obj, Fit) else obj
        HMM(model.chain, model.emission)  # Checks that the parts go together.
        return obj, dict(manifest["notes"] or {})


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: no such file") from None
    except (PermissionError, IsADirectoryError) as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror})") from None
    except FamilyError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # Damage can surface as almost anything, in zipfile or beyond.
        raise ValueError(f"{path}: damaged, or not a model saved by jaxhmm") from error
