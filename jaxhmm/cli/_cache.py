"""JAX's compilation cache: where it is kept, and the repair of damaged entries.

JAX writes an entry in place and never overwrites one, so a write that is cut short would cost a
compilation in every later run. It warns when it cannot read an entry, then compiles, then writes
the entry if there is none. Removing the file during the warning thus repairs it in the same run.
"""

import os
import sys
from pathlib import Path

_READING = "Error reading persistent compilation cache"
_WRITING = "Error writing persistent compilation cache"


def cache_compilations() -> None:
    """Turn the cache on. This must come before JAX is imported."""
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    folder = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual), "jaxhmm")
    if folder.is_absolute():
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def is_failure(warning: Warning | str) -> bool:
    return str(warning).startswith((_READING, _WRITING))


def repair(warning: Warning | str) -> str | None:
    """Remove the entry that JAX is now warning of, and return what to tell the user, if anything.

    A cache that is merely out of reach costs only time, and is not worth a word.
    """
    import jax

    folder, error = jax.config.values["jax_compilation_cache_dir"], sys.exception()
    if str(warning).startswith(_WRITING):
        _remove(folder, error)  # A full disk leaves part of the entry behind.
        return None
    if isinstance(error, OSError):
        return None
    if _remove(folder, error):
        return f"the compilation cache in {folder} was damaged; compiling those programs again"
    return f"the compilation cache in {folder} is damaged and cannot be repaired; delete it"


def _remove(folder: str, error: BaseException | None) -> bool:
    # The warning gives only the program's name, which many sound entries share. The key is an
    # argument of the function that caught the error.
    caught = error.__traceback__ if error else None
    key = caught.tb_frame.f_locals.get("cache_key") if caught else None
    if key is None:
        return False
    try:
        Path(folder, f"{key}-cache").unlink(missing_ok=True)
    except OSError:
        return False
    return True
