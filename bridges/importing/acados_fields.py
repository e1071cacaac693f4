"""The fields of an AcadosOcp of any version, and the refusal of those that nothing here reads."""

import contextlib
import io
import re
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array

from .draft import base_of, numbers, refusal

# By group: what the importer reads, and what only steers acados's solver or its code generator.
_READ = {
    "": "dims|model|cost|constraints|solver_options|name|parameter_values|p_global_values",
    "dims": r"N",
    "model": r"name|x|xdot|u|z|p|p_global|t|f_(ex|im)pl_expr|disc_dyn_expr"
    r"|(con_(h|phi|r)_expr|con_r_in_phi|cost_(y|psi|r_in_psi)_expr|cost_expr_ext_cost)(_0|_e)?",
    "cost": r"(cost_type|W|Vx|yref|[zZ][lu])(_0|_e)?|V[uz](_0)?",
    "constraints": r"([lu]s?|idxs?)(bu|(bx|g)(_e)?|(h|phi)(_0|_e)?)|([lu]|idx)bx_0|C(_e)?|D"
    r"|([lu]s|idxs_rev)(_0|_e)?",
    "solver_options": r"N_horizon|tf|time_steps|shooting_nodes|cost_scaling|cost_discretization"
    r"|integrator_type|collocation_type|sim_method_num_(stages|steps)",
}
_HARMLESS = {
    "": r"code_gen_opt\w+|code_export_directory|json_file"
    r"|(acados|cython|shared_lib|simulink|ros)_\w+",
    "dims": r"n\w+",
    "model": r"\w+_labels?|\w*custom_\w*(hess|jac)\w*|gnsf\w*|pi|t0|nu_original",
    "cost": r"",
    "constraints": r"constr_type(_0|_e)?|idxbxe_0|has_x0",
    "solver_options": r"(qp_solver|nlp_solver|nlp_qp|qpscaling|globalization|line_search|alpha|reg"
    r"|regularize|exact_hess|ext_fun|ext_cost|sim_method_newton|sim_method_jac|rti|as_rti|log"
    r"|timeout|model_external|solution_sens|with_solution_sens|with_value_sens|sens_forw)(_\w+)?"
    r"|\w*(levenberg_marquardt|anderson)\w*|hessian_approx|fixed_hess|hpipm_mode|print_level|Tsim"
    r"|tol|qp_tol|initialize_t_slacks|full_step_dual|eps_sufficient_descent|store_iterates"
    r"|eval_residual_at_max_iter|use_constraint_hessian_in_feas_qp|byrd_omojokon_\w+"
    r"|search_direction_mode|allow_direction_mode_switch_to_nominal|with_batch_functionality"
    r"|num_threads_in_batch_solve|custom_update_copy",
}
_REASONS = {
    r"\w*ext_fun_type\w*|dyn_\w+|cost_(source|function)_\w+": (
        "the function is C code",
        "Write it in CasADi",
    ),
    r"zoro_description|custom_\w+": (
        "it changes the problem between solves",
        "Leave it out, and use set_limits() or set_parameters()",
    ),
    r"tau_min": ("forestep solves the problem itself, not a barrier problem", "Leave it at 0"),
}
_UNKNOWN = ("forestep does not know what it does to the problem", "Leave it at its default")


def _attributes(thing: object) -> dict[str, Any]:
    """Past the properties, some of which warn."""
    return {re.sub(r"^_[A-Z]\w*?__", "", name): value for name, value in vars(thing).items()}


def _is_empty(value: Any) -> bool:
    if isinstance(value, ca.SX | ca.MX | ca.DM):
        return not value.numel()
    return value is None or (isinstance(value, list | tuple | np.ndarray) and not np.size(value))


def _is_usual(value: Any, usual: Any) -> bool:
    if _is_empty(value) or _is_empty(usual):
        return _is_empty(value) and _is_empty(usual)
    return not isinstance(value, ca.SX | ca.MX) and np.array_equal(value, usual)


class Fields:
    """`fields["cost.W"]` is None where that is empty, or not in this version.

    `current` is whether stage 0 has constraints and prices of its own, as from acados 0.3.0 on.
    """

    def __init__(self, ocp: Any) -> None:
        if base_of(ocp, "AcadosMultiphaseOcp"):
            reason = "a Problem has one model for all stages"
            raise refusal("An AcadosMultiphaseOcp", reason, "Import an AcadosOcp")
        if not (base := base_of(ocp, "AcadosOcp")):
            raise InputError(f"Expected an acados_template.AcadosOcp; got {type(ocp).__name__}.")
        with contextlib.redirect_stdout(io.StringIO()):
            self._usual, self._given = self._flat(base()), self._flat(ocp)
        # A file for a newer acados_template may have run on an older one, which keeps any
        # attribute. It shows by giving no dims.N, without which the older one cannot work.
        own = "model.con_h_expr_0" in self._usual
        self._newer = "solver_options.N_horizon" not in self._usual and self["dims.N"] is None
        self.current = own or self._newer
        for path, value in self._given.items():
            self._check(path, value)

    @staticmethod
    def _flat(ocp: Any) -> dict[str, Any]:
        groups = {group: _attributes(getattr(ocp, group) if group else ocp) for group in _READ}
        return {f"{g}.{name}".lstrip("."): v for g in groups for name, v in groups[g].items()}

    def _check(self, path: str, value: Any) -> None:
        group, _, name = path.rpartition(".")
        read, known = re.fullmatch(_READ[group], name), path in self._usual
        if _is_usual(value, self._usual.get(path)) or re.fullmatch(_HARMLESS[group], name):
            return
        if read and not (known or self._newer or name in ("N_horizon", "name")):
            reason = "this version of acados_template has no such field, and would ignore it"
            remedy = "Remove it; or for a newer acados, give solver_options.N_horizon and no dims.N"
            raise refusal(f"ocp.{path}", reason, remedy)
        listed = next((v for key, v in _REASONS.items() if re.fullmatch(key, name)), None)
        # Users hang notes of their own on these objects, and acados ignores them.
        ignored = not (known or listed or (self._newer and group not in ("", "model")))
        if not (read or ignored):
            raise refusal(f"ocp.{path}", *(listed or _UNKNOWN))

    def __getitem__(self, path: str) -> Any:
        value = self._given.get(path)
        return None if _is_empty(value) else value

    def required(self, path: str, why: str) -> Any:
        if self[path] is None:
            raise InputError(f"ocp.{path} is not set, and {why} needs it. Set it.")
        return self[path]

    def vector(self, path: str, size: int | None = None, fill: float | None = None) -> Array:
        """Of this size. With `fill`, it may be left out."""
        values = np.zeros(0) if self[path] is None else numbers(self[path])
        if size is not None and fill is not None and not values.size:
            return np.full(size, fill)
        if size not in (None, values.size):
            raise InputError(f"ocp.{path} has {values.size} elements. Give it {size}.")
        return values

    def indices(self, path: str, count: int, least: int = 0) -> list[int]:
        """Into this many things."""
        values = self.vector(path)
        if not np.isin(values, np.arange(least, count)).all():
            raise InputError(f"ocp.{path} is {values}. Give indices from {least} to {count - 1}.")
        return [int(each) for each in values]

    def matrix(self, path: str, rows: int, columns: int, optional: bool = False) -> ca.DM:
        """Sparse, so that an expression made with it has only the symbols that matter."""
        if not rows * columns or (optional and self[path] is None):
            return ca.DM(rows, columns)
        values = np.atleast_2d(ca.DM(self[path]).full() if self[path] is not None else [])
        if values.shape != (rows, columns):
            raise InputError(f"ocp.{path} has shape {values.shape}. Give it {(rows, columns)}.")
        return ca.sparsify(ca.DM(values))
