"""Parse dates and times in their usual formats."""

import re
from datetime import datetime
from typing import NamedTuple

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]m)?"
    r" ?(?:z|utc|gmt)?([+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_NAME = r"(?P<m>[a-z]{3,9})\.?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
# The groups a and b are the day and the month, in an order that the text does not give.
_FORMS = tuple(
    re.compile(form)
    for form in (
        r"(?P<y>\d{4})[-/.年] ?(?P<m>\d\d?|[a-z]{3,9})[-/.月] ?(?P<d>\d\d?)[.日]?",
        rf"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?{_YEAR}",
        rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}",
        r"(?P<y>\d{4})[-/m](?P<m>0?[1-9]|1[0-2])",
        r"(?P<m>\d\d?|[a-z]{3,9})[-/ ](?P<y>\d{4})",
        r"(?P<y>\d{4})[- ]?q(?P<q>[1-4])",
        r"q(?P<q>[1-4])[- ](?P<y>\d{4})",
    )
)


class Fields(NamedTuple):
    """A date's fields in the order written (`order` is then None) or in the order "ymd"."""

    fields: tuple[str, str, str]
    order: str | None
    clock: str


def split_date(text: str) -> Fields | None:
    """Split a date into its fields. Return None if `text` does not look like a date."""
    text, clock = _WEEKDAY.sub("", " ".join(text.lower().split())), ""
    if time := _CLOCK.search(text):
        hour = int(time[1])
        if time[3] and hour <= 12:
            hour = hour % 12 + (12 if time[3] == "pm" else 0)
        offset = time[4] or ("+00" if text.endswith(("z", "utc", "gmt")) else "")
        text, clock = text[: time.start()], f"T{hour:02}{time[2]}{offset}"
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if not match:
        return None
    part = match.groupdict()
    if "a" in part:
        return Fields((part["a"], part["b"], part["y"]), None, clock)
    month = str(3 * int(part["q"]) - 2) if "q" in part else _MONTHS.get(part["m"], part["m"])
    return Fields((part["y"], month, part.get("d", "1")), "ymd", clock) if month.isdigit() else None


def join_date(date: Fields, order: str) -> datetime | None:
    """Build the date, using `order` if its format leaves the order open. Return None if invalid."""
    year, month, day = (date.fields[(date.order or order).index(field)] for field in "ymd")
    if len(year) == 2:
        year = ("20" if int(year) < 50 else "19") + year
    try:
        return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{date.clock}")
    except ValueError:
        return None
