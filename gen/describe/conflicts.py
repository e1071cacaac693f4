"""The table of conflicts: every pair of features that is refused. All other pairs combine.

It is the source of those refusals and of docs/conflicts.md.
"""

from forestep.runtime.conflicts import OF_SETTINGS, Conflict
from forestep.runtime.errors import InputError

MOST_REPEATS = 100  # of a discrete model within a stage of a grid; each is written out
_OWN_EQUATION = (
    "Declare the combination as an algebraic variable with its own equation(), and use that."
)


def _fixed_end(feature: str, named: str, other: str = 'The terminal mode `"extend"`') -> Conflict:
    return Conflict(
        feature,
        other,
        f"With {named}, it matters where a plan ends, so the horizon can neither adapt nor extend.",
        "Give a fixed horizon, and another terminal mode than 'extend'.",
    )


_OF_TIMING = {
    ("grid", "horizon"): Conflict(
        "A `grid`",
        "Another `horizon`, also `Adaptive` or `Shrinking`",
        "The grid fixes the horizon at <its number of> stages, but horizon is <something else>.",
        "Leave one of the two out.",
    ),
    ("grid", "mixed dynamics"): Conflict(
        "A `grid`",
        "`next` or `delayed` beside `ode` or `algebraic`",
        "A grid cannot hold next() or delayed() beside ode() or algebraic variables, since they "
        "would have to jump within a stage.",
        "Use a horizon in place of the grid.",
    ),
    ("fractional grid", "next"): Conflict(
        f"A `grid` with a fraction, or a length over {MOST_REPEATS}",
        "`next`",
        "A discrete model moves by whole samples, so the grid takes whole numbers up to "
        f"{MOST_REPEATS}, and not <others>.",
        "Round the lengths and split the long ones, or write the model with ode().",
    ),
    ("duration", "horizon"): Conflict(
        "`duration`",
        "`Adaptive` or `Shrinking`",
        "With duration(), the stages stretch and their number is fixed.",
        "Give the horizon as a number.",
    ),
    ("duration", "next"): Conflict(
        "`duration`",
        "`next` or `delayed`",
        "duration() stretches the stages, but next() and delayed() move by whole samples.",
        "Write the model with ode(), or leave the duration out.",
    ),
    ("duration", "terminal"): Conflict(
        "`duration`",
        'A terminal mode other than `"free"`, or a given `P`',
        "With duration(), there are no designed terminal ingredients.",
        "Use final_cost() and final_constraint() in place of Terminal().",
    ),
    ("duration", "extend"): _fixed_end("`duration`", "duration()"),
    ("shrinking", "extend"): _fixed_end("`Shrinking`", "Shrinking"),
    ("grid", "extend"): _fixed_end("A `grid`", "a grid"),
    ("final constraint", "extend"): _fixed_end("`final_constraint`", "final_constraint()"),
    ("final constraint", "adaptive"): _fixed_end(
        "`final_constraint`", "final_constraint()", "`Adaptive`"
    ),
}

_OF_MODELS = {
    ("between", "next"): Conflict(
        "`between=True`",
        "`next` for every state",
        "<A limit> has between=True, but every state moves by next(), so the model says nothing of "
        "the time between two samples.",
        "Leave it out, or write the model with ode().",
    ),
    ("between", "equality"): Conflict(
        "`between=True`",
        "An equality",
        "<A limit> has between=True, but is an equality, which an input that is held over a sample "
        "cannot keep at all times.",
        "Give it a min below its max, or leave between out.",
    ),
    ("between", "steady only"): Conflict(
        "`between=True`",
        "`steady_only=True`",
        "The constraint <of that name> has between=True and steady_only=True, but a steady state "
        "is the same at all times.",
        "Leave one of the two out.",
    ),
    ("next", "rate"): Conflict(
        "`next`",
        "`rate` of the same state",
        "<That state> is discrete, so it has no rate().",
        "Use ode() for it, or leave out its next().",
    ),
    ("next", "integrator"): Conflict(
        "`next` for every state",
        "An `integrator`",
        "Discrete dynamics take no integrator.",
        "Leave it out, or use ode().",
    ),
    ("rk4", "algebraic"): Conflict(
        "`RK4`",
        "`algebraic` or `rate`",
        "RK4 cannot integrate algebraic equations or rate().",
        "Use integrator=Collocation().",
    ),
    ("period", "bounds"): Conflict(
        "A state's `period`",
        "Its `min` or `max`",
        "<The state> has a period, so it can have no min or max.",
        "Leave out the period if it cannot turn freely, or constrain() its cosine.",
    ),
    ("delayed", "algebraic"): Conflict(
        "`delayed`",
        "An algebraic variable, a `rate` or an uncertain parameter in it",
        "delayed() got an expression of <such a variable>, whose past the controller does not "
        "know.",
        "Delay the inputs and states in it.",
    ),
    ("dynamics", "change"): Conflict(
        "`ode`, `next` or `equation`",
        "`change` or `steady` in it",
        "<An equation> uses <one of those>, which only costs and constraints can.",
        "Use delayed(input, 1) for the previous input, and a parameter for a steady value.",
    ),
    ("integrate", "change"): Conflict(
        "`integrate`, or a discrete model's cost on an algebraic variable",
        "`change` in it",
        "change() is per sample, so it cannot be in integrate(), nor in one term with a discrete "
        "model's algebraic variable.",
        "Give it a minimize() of its own.",
    ),
    ("final cost", "input"): Conflict(
        "`final_cost`",
        "An input in it",
        "The final cost uses an input, but the plan ends with a state.",
        "Remove it.",
    ),
    ("final constraint", "input"): Conflict(
        "`final_constraint`",
        "An input in it",
        "<The final constraint> uses an input, but the plan ends with a state.",
        "Remove the input, or use constrain().",
    ),
    ("measure", "input"): Conflict(
        "`measure`",
        "An input, `change` or `steady` in it",
        "<The measurement> uses <one of those>, but a sensor reads states, algebraic variables and "
        "parameters.",
        "For one that follows an input at once, measure an algebraic variable or "
        "delayed(input, 1).",
    ),
    ("jumping algebraic", "input"): Conflict(
        "An algebraic variable that jumps with the inputs",
        "An input in the same constraint or product",
        "<A cost or constraint> combines an input with <that variable>, which jumps with the "
        "inputs and at a sample still belongs to the ones before.",
        _OWN_EQUATION,
    ),
    ("lagging algebraic", "next"): Conflict(
        "An algebraic variable that follows discrete dynamics",
        "An input, a delayed value or a discrete state in the same constraint or product",
        "<A cost or constraint> combines an input, a delayed value or a discrete state with an "
        "algebraic variable that at a sample still belongs to the sample before.",
        _OWN_EQUATION,
    ),
    ("flowing algebraic", "next"): Conflict(
        "An algebraic variable that follows continuous states",
        "`next` with that variable in it",
        "The next value of <a state> uses <that variable>, which moves with the continuous states "
        "during a sample.",
        "Write it in the states and inputs.",
    ),
}

_OF_CRITICAL = {
    ("critical", "steady"): Conflict(
        "`Critical`",
        "`steady` in a constraint",
        "<The constraint> uses steady(), which Critical() knows only for the realisations in the "
        "tree.",
        "Write it with parameters, or leave Critical() out.",
    ),
    ("critical", "region"): Conflict(
        "`Critical`",
        "A region's size by realisation",
        "With Critical(), the tree's realisations change, so the region's <size> cannot be a list "
        "by realisation.",
        "Give one number, or leave it to the design.",
    ),
    ("critical", "without"): Conflict(
        "`Critical`",
        '`without=["retargeting"]`',
        "Critical scenarios need targets of their own.",
        "Keep the retargeting.",
    ),
}

_OF_BACKENDS = {
    ("single", "backend"): Conflict(
        '`precision="single"`',
        'The `backend` `"hpipm"` or `"acados"`',
        "<That> back end computes in double precision only.",
        "For single precision, leave the back end out, or give standalone.",
    ),
    ("acados", "tree"): Conflict(
        '`backend="acados"`',
        "`uncertain` with a `robust_horizon` above 0",
        "The acados back end cannot solve scenario trees.",
        "Use the hpipm or standalone back end, or robust horizon 0 for the nominal problem.",
    ),
    ("acados", "implicit cost"): Conflict(
        '`backend="acados"`',
        "`integrate` with `Collocation`, or a discrete model's cost on an algebraic variable",
        "The acados back end cannot take a cost that needs an implicit solve: integrate() with "
        "Collocation, or a discrete model's cost on an algebraic variable.",
        "Use the hpipm or standalone back end.",
    ),
}

_OF_SCENARIOS = {
    ("previews", "drift"): Conflict(
        "A scenario's `previews`",
        "A `drift` of the same parameter",
        "<The parameter> is estimated, so it has no preview.",
        "Give its course in `true`.",
    ),
    ("previews", "changes"): Conflict(
        "A scenario's `previews`",
        "Its `changes` of the same parameter",
        "<The parameter> is both in `changes` and in `previews`.",
        "Keep one.",
    ),
    ("previews", "duration"): Conflict(
        "A scenario's `previews`",
        "`duration`",
        "With a free duration the stages have no fixed times to look ahead to.",
        "Give the rows by stage in `changes`, in place of `previews`.",
    ),
}

CONFLICTS = _OF_TIMING | _OF_MODELS | _OF_CRITICAL | _OF_BACKENDS | OF_SETTINGS | _OF_SCENARIOS


def conflict(first: str, second: str, *particulars: object) -> InputError:
    """The error for a pair of the table."""
    return CONFLICTS[first, second].refusal(*particulars)


def as_markdown() -> str:
    """The table as docs/conflicts.md holds it."""
    rows = [(c.first, c.second, c.general_reason, c.remedy) for c in CONFLICTS.values()]
    lines = ["| Feature | Cannot be combined with | Reason | Remedy |", "|---|---|---|---|"]
    return "\n".join([*lines, *(f"| {' | '.join(row)} |" for row in rows)]) + "\n"
