"""Opens solver folders of format 1, whose manifest did not describe the library's interface."""

from typing import Any


def upgrade(data: dict[str, Any]) -> dict[str, Any]:
    """The manifest with what that format took for granted."""
    nu, nd, nx = len(data["inputs"]), len(data["states"]), data["node_states"]

    def struct(arrays: dict[str, int], doubles: str, integers: str) -> list[dict[str, Any]]:
        members: list[Any] = [(name, "double", length) for name, length in arrays.items()]
        members += [(name, "double", None) for name in doubles.split()]
        members += [(name, "int", None) for name in integers.split()]
        return [{"name": name, "type": kind, "length": n} for name, kind, n in members]

    structs = {
        "result": struct(
            {"u": nu},
            "objective residual seconds model_seconds qp_seconds fault_amount",
            "status horizon next_horizon iterations in_region fallback "
            "fault fault_index fault_stage fault_node",
        ),
        "settings": struct(
            {},
            "tolerance traditional rps deadline delay",
            "solver hessian path horizon_update path_steps max_iterations",
        ),
        "target": struct(
            {"u": nu, "x": nx, "multipliers": nx, "limit_multipliers": len(data["limits"])}
            | {"gradient": nx, "P": nx * nx, "K": nu * nx, "region": nx * nx, "weights": nu + nd},
            "",
            "exists",
        ),
    }
    choices = {
        "solver": ["sqp", "feasible"],
        "hessian": ["exact", "gauss-newton"],
        "path": ["corrector", "predictor"],
        "horizon_update": ["sensitivity", "path"],
    }
    return data | {"structs": structs, "choices": choices}
