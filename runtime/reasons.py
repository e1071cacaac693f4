"""Why a sample's horizon was what it was."""

# In the order of the C enumeration, after its 0 for no reason.
REASONS: dict[str, str] = {
    "start": "There was no plan to go on from.",
    "region": "The plan was predicted to reach the terminal region early.",
    "outside": "The plan did not reach the terminal region early enough.",
    "news": "A parameter, a preview, a setpoint or a limit has changed.",
    "failed": "The solve before, at a shorter horizon or in the last sample, found no solution.",
    "tail": "The short plan ends on the tail of the last long one.",
    "far": "The short plan ended too far from the tail.",
    "limits": "The tail would have crossed a limit, or left one that it rests on.",
    "used_up": "Too little of the tail was left.",
    "due": "It was time to renew the tail, going by how much the last renewals changed the input.",
}
SHORT = ("region", "tail")  # the reasons of a shortened sample
