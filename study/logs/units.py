"""Units as logs spell them. Only those of time are converted."""

import re
import unicodedata

_TIMES = {
    1e-9: "ns nanosecond",
    1e-6: "us μs microsecond",
    1e-3: "ms msec millisecond",
    1.0: "s sec second sek",
    60.0: "min minute",
    3600.0: "h hr hour std",
    86400.0: "d day",
    604800.0: "week",
}
_SECONDS = {word: seconds for seconds, words in _TIMES.items() for word in words.split()}


def plain_unit(unit: str) -> str:
    """So that "[m³/s]" equals "m^3/s", and "°C" "degC"; "" for none."""
    unit = unicodedata.normalize("NFKC", unit.replace("º", "°")).casefold()
    unit = re.sub(r"[\s\[\]()^*·°]|^deg(rees?)?(?=.)", "", unit)
    return "" if unit in ("-", "1") else unit


def seconds_in(unit: str) -> float | None:
    """None unless it is a unit of time."""
    word = plain_unit(unit).rstrip(".")
    return _SECONDS.get(word) or _SECONDS.get(word.removesuffix("s"))
