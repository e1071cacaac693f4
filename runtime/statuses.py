"""The outcomes of a sample in words. The generated C gets its advice from here too."""

# The statuses with which the input comes from a plan that was made for this state.
WITH_PLAN = ("solved", "path_followed", "stopped_feasible", "stopped_infeasible")
_PLAUSIBLE = "Check that the state is plausible and the model smooth, or regularise the cost."
# What happened, and what to try.
STATUSES = {
    "solved": ("Solved.", ""),
    "path_followed": ("Followed the solution path from the prepared state.", ""),
    "stopped_feasible": ("Stopped early, with a plan that obeys the model and the limits.", ""),
    "stopped_infeasible": (
        "Stopped before the plan was known to obey the model and the limits.",
        "",
    ),
    "infeasible": (
        "No plan was found that keeps the hard limits.",
        "Make that limit soft, widen it, or lengthen the horizon.",
    ),
    "iteration_limit": ("The solver did not converge.", _PLAUSIBLE),
    "stalled": ("The solver found no step that makes progress.", _PLAUSIBLE),
    "not_minimum": (
        "The solver ended on a saddle point.",
        "Add a cost on the inputs or on their change.",
    ),
    "model_nan": (
        "The model gave NaN or infinity.",
        "Guard the model there (as with fmax), bound its variables, or add substeps.",
    ),
    "invalid_state": ("The state was refused.", "Give a finite number for each state."),
    "inaccurate": (
        "The plan goes where the integrator is wrong.",
        "Give the integrator more substeps, use Collocation(), or leave it to the design.",
    ),
}
