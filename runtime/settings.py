"""How a built solver runs. Every field can change between samples without a rebuild."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real

from .conflicts import OF_SETTINGS
from .errors import InputError, check_choice
from .manifest import Manifest
from .precision import LEAST_SINGLE_TOLERANCE, SINGLE_TOLERANCE
from .values import check_count, check_positive, make_plain

# The settings that are enumerations, with their values in the order of the C header.
CHOICES = {
    "solver": ("sqp", "feasible", "interior"),
    "hessian": ("exact", "gauss-newton"),
    "path": ("corrector", "predictor"),
    "horizon_update": ("sensitivity", "path"),
}
MAX_DELAY = 8


class _Usual(float):
    """A tolerance that the user has left as it was, so that single precision may take its own."""


_USUAL_TOLERANCE = _Usual(1e-7)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a built solver runs. Assign them to `Controller.settings`; that needs no new build.

    Args:
        solver: "sqp" has an interior-point method behind it, and "interior" begins with that. With
            "feasible", every iterate is a simulation within the limits.
        hessian: "exact", or "gauss-newton" for the cost's curvature alone. Where that fails, and in
            the interior-point method, the exact one is used.
        tolerance: The bound on the scaled KKT residual. The last step must be within ten times
            this. The default is 1e-7, and 1e-4 in single precision.
        traditional: Also stop on a step this small (eq. 16 of Wan et al.).
        rps: Also stop at this degree of precision, between 0 and 1 (their eq. 11-13). 0.5 is usual.
        max_iterations: The budget of one call in iterations, which also bounds the work within
            them. 1 gives real-time iteration. With under 100, the SQP keeps them to itself until it
            fails.
        deadline: The budget of one call in seconds.
        path: How `feedback` follows the solution path: "corrector" or "predictor".
        path_steps: The number of steps that it takes on that path.
        horizon_update: How the papers' rule predicts the next plan. "sensitivity" freezes the
            active set, and "path" lets it change.
        delay: The samples from measurement to input, up to 8. The state is predicted over them.
        threads: Up to 32 threads share the work on a tree of over 1,000 nodes, with the same answer
            bit for bit. They start when the setting is made, and a copy starts its own. A forked
            process runs on one until you assign the settings again. Exports use one.
    """

    solver: str = "sqp"
    hessian: str = "exact"
    tolerance: float = _USUAL_TOLERANCE
    traditional: float | None = None
    rps: float | None = None
    max_iterations: int | None = None
    deadline: float | None = None
    path: str = "corrector"
    path_steps: int = 1
    horizon_update: str = "sensitivity"
    delay: float = 0.0
    threads: int = 1

    def __post_init__(self) -> None:
        usual = isinstance(self.tolerance, _Usual)
        make_plain(self)
        if usual:
            object.__setattr__(self, "tolerance", _USUAL_TOLERANCE)
        for name, values in CHOICES.items():
            check_choice(name, getattr(self, name), values)
        check_count(self.path_steps, "path_steps", size="path steps")
        check_count(self.threads, "threads", size="threads")
        check_positive(self.tolerance, "tolerance")
        if self.max_iterations is not None:
            check_count(self.max_iterations, "max_iterations")
        for name in ("traditional", "rps", "deadline"):
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name)
        if self.rps is not None and self.rps > 1:
            raise InputError(f"rps is a threshold between 0 and 1, such as 0.5; got {self.rps}.")
        if not isinstance(self.delay, Real) or not 0 <= self.delay <= MAX_DELAY:
            raise InputError(f"delay must be from 0 to {MAX_DELAY} samples; got {self.delay!r}.")

    def in_precision(self, precision: str) -> "Settings":
        """With a tolerance that this precision can reach."""
        if precision == "double" or self.tolerance >= LEAST_SINGLE_TOLERANCE:
            return self
        if isinstance(self.tolerance, _Usual):
            return replace(self, tolerance=SINGLE_TOLERANCE)
        raise OF_SETTINGS["single", "tolerance"].refusal(f"of {self.tolerance:g}")

    def check_for_parts(self, without: Sequence[str]) -> None:
        if self.solver in without:
            raise OF_SETTINGS["solver", "without"].refusal(f"The solver {self.solver!r}")

    def check_for_acados(self) -> None:
        """Refuse what acados's SQP cannot do."""
        if self.solver != "sqp" or self.rps or self.traditional:
            raise OF_SETTINGS["acados", "solver"].refusal()

    def as_numbers(self) -> dict[str, float]:
        """The fields as the C struct holds them: choices by index, and 0 for None."""
        return {
            name: CHOICES[name].index(value) if name in CHOICES else value or 0
            for name, value in vars(self).items()
            if name != "threads"  # which the loader keeps
        }


def numbers_for(manifest: Manifest, settings: Settings) -> dict[str, float]:
    """The members of a solver's settings struct. What it was built too early for is refused."""
    if manifest.backend == "acados":
        settings.check_for_acados()
    settings.check_for_parts(manifest.without)
    members, numbers = {each.name for each in manifest.structs["settings"]}, settings.as_numbers()
    known = members | ({"threads"} if "threads" in manifest.settings else set())
    for each in fields(settings):
        name, value = each.name, getattr(settings, each.name)
        offered = manifest.choices.get(name, [value]) if name in known else [each.default]
        if value not in offered:
            raise InputError(
                f"This solver was built by an earlier forestep, which had no {name}={value!r}. "
                "Generate it again, or leave that setting as it was."
            )
    return {name: number for name, number in numbers.items() if name in members}
