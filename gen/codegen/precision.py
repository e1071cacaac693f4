"""Turns C sources into those of a build in single precision."""

import re

_TOKEN = re.compile(
    r"""/\*.*?\*/ | "(?:\\.|[^"\\])*" | (?<![\w.])(?P<constant>
        (?:\d+\.\d*|\.\d+)(?:[eE][-+]?\d+)? | \d+[eE][-+]?\d+ | 0x[\da-f.]+p[-+]?\d+
    )(?![\w.])""",
    re.DOTALL | re.VERBOSE,
)
_LARGEST, _LEAST = 3.4028234e38, 1.5e-45


def with_single_constants(source: str) -> str:
    """Each floating constant with the suffix f, so that no expression is promoted to double.

    One that a float cannot hold becomes what it would round to, of which compilers would warn.
    """

    def single(token: re.Match[str]) -> str:
        if not (text := token["constant"]):
            return token[0]
        value = float.fromhex(text) if text.startswith("0x") else float(text)
        return "INFINITY" if value > _LARGEST else "0.0f" if value < _LEAST else f"{text}f"

    return _TOKEN.sub(single, source)
