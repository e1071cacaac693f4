"""Why a sample's horizon was what it was."""

# In the order of the C enumeration, after its 0 for no reason.
REASONS: dict[str, str] = {
    "start": "There was no plan to go on from.",
    "region": "The plan was predicted to reach the terminal region early.",
    "outside": "The plan did not reach the terminal region early enough.",
    "news": "The target, the horizon or a preview has changed.",
    "failed": "The solve before, at a shorter horizon or in the last sample, found no solution.",
    "tail": "The short plan ends on the tail of the last plan, and has passed the check.",
    "far": "The short plan's input could not be shown to be near that of the longest horizon.",
    "limits": "The short plan's tail would have crossed a limit, or left one that it rests on.",
    "used_up": "Too little of the tail was left; only in a solver that 0.2.0 has built.",
    "due": "It was time to look for a better minimum.",
}
SHORT = ("region", "tail")  # the reasons of a shortened sample
