"""Find the name that a caller means among those in a file."""

import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches

from .options import quote


def normalize_name(name: str) -> str:
    """Normalise a name for comparison, ignoring its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find(name: str, names: Sequence[str], what: str) -> int:
    """Return the position of `name`, matched exactly or else up to case and stray spaces."""
    folded = [normalize_name(other) for other in names]
    found = [i for i, other in enumerate(names) if other == name]
    found = found or [i for i, other in enumerate(folded) if other == normalize_name(name)]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"{quote(name)} matches {len(found)} {what}s, {listing([names[i] for i in found])}; "
            "give the exact spelling or rename one"
        )
    if close := get_close_matches(normalize_name(name), folded, n=1):
        meant = names[folded.index(close[0])]
        raise ValueError(f"no {what} {quote(name)}; did you mean {quote(meant)}?")
    raise ValueError(f"no {what} {quote(name)}; the {what}s are {listing(names)}")


def listing(names: Sequence[str]) -> str:
    """List the first dozen names for an error message."""
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(quote, names[:12])) + more
