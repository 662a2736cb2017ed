"""The folder in which compiled programs are kept between processes.

An entry is one file, named by its key, that holds a checksum and then the content. Whatever goes
wrong with the folder or an entry, the caller is told only that there is no entry.
"""

import contextlib
import hashlib
import logging
import os
import re
import stat
import tempfile
from pathlib import Path

import jax
import platformdirs

_MOST_BYTES = 2**29
_CHECKSUM_BYTES = 32
_ENTRY_NAME = re.compile(r"[0-9a-f]{64}\.program(\.\w+)?")
"""Matches the name of an entry or of its temporary file. No other file is ever removed."""

_log = logging.getLogger("jaxhmm")


def cache_folder() -> Path | None:
    """Return the folder that the user's settings ask for, or None if the cache is off."""
    if chosen := os.environ.get("JAXHMM_CACHE"):
        return None if chosen.lower() == "off" else Path(os.path.expanduser(chosen))
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    if (theirs := settings["jax_compilation_cache_dir"]) and "://" not in str(theirs):
        return Path(theirs, "jaxhmm")
    folder = Path(platformdirs.user_cache_dir("jaxhmm", appauthor=False), "programs")
    return folder if folder.is_absolute() else None  # It is relative for a user with no home.


def read_entry(folder: Path, key: str) -> bytes | None:
    """Return the content of an entry, or None if it is missing, damaged or not to be trusted."""
    path = folder / f"{key}.program"
    try:
        _check_private(folder.stat())
        with path.open("rb") as file:
            _check_private(os.fstat(file.fileno()))
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError as error:
        _log.debug("no program was read from %s: %s", folder, error)
        return None
    if checksum != _checksum(key, content):
        _log.debug("%s is damaged", path)
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The entries that were used last are the last to be removed.
    return content


def is_writable(folder: Path) -> bool:
    """Make the folder if there is none, and return whether entries may be added to it."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        _check_private(folder.stat())
    except OSError as error:
        _log.debug("no program is written to %s: %s", folder, error)
        return False
    return os.access(folder, os.W_OK)


def write_entry(folder: Path, key: str, content: bytes) -> None:
    """Add or replace an entry in one step, so that no reader sees a part of it."""
    try:
        descriptor, draft = tempfile.mkstemp(prefix=f"{key}.program.", dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, folder / f"{key}.program")
        finally:
            Path(draft).unlink(missing_ok=True)
        _remove_least_recent(folder)
    except OSError as error:
        _log.debug("no program was written to %s: %s", folder, error)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _check_private(status: os.stat_result) -> None:
    """Refuse a file or folder that another user can write to, since an entry is code to be run."""
    if os.name == "posix" and (
        status.st_uid not in (0, os.geteuid()) or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        raise PermissionError("other users can write to it")


def _remove_least_recent(folder: Path) -> None:
    entries = []
    for path in (path for path in folder.iterdir() if _ENTRY_NAME.fullmatch(path.name)):
        with contextlib.suppress(FileNotFoundError):  # Another process may be removing it.
            entries.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > _MOST_BYTES:
            path.unlink(missing_ok=True)
