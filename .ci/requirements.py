"""Prints the installed forestep's dependencies for pip: `lowest`, or those on `windows`."""

import sys
from importlib.metadata import requires

from packaging.requirements import Requirement

system = {"lowest": "linux", "windows": "win32"}[sys.argv[1]]
for each in map(Requirement, requires("forestep") or ()):
    if not each.marker or each.marker.evaluate({"sys_platform": system, "extra": ""}):
        (lowest,) = (bound.version for bound in each.specifier if bound.operator == ">=")
        print(f"{each.name}{'==' if system == 'linux' else '>='}{lowest}")
