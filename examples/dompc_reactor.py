"""A robust controller written for do-mpc alone: a tank's temperature follows a known recipe."""

import casadi as ca
import do_mpc
import numpy as np

model = do_mpc.model.Model("continuous")
reactant = model.set_variable("_x", "reactant")
temperature = model.set_variable("_x", "temperature")
cooling = model.set_variable("_u", "cooling")
activity = model.set_variable("_p", "activity")
recipe = model.set_variable("_tvp", "recipe")
rate = activity * reactant * ca.exp(0.04 * (temperature - 350))
model.set_rhs("reactant", 0.5 * (1 - reactant) - rate)
model.set_rhs("temperature", 0.5 * (330 - temperature) + 50 * rate - cooling)
model.setup()

mpc = do_mpc.controller.MPC(model)
mpc.settings.t_step, mpc.settings.n_horizon, mpc.settings.n_robust = 0.1, 15, 1
miss = (temperature - recipe) ** 2
mpc.set_objective(lterm=miss, mterm=miss)
mpc.set_rterm(cooling=0.1)
mpc.bounds["lower", "_u", "cooling"] = 0
mpc.bounds["upper", "_u", "cooling"] = 20
mpc.bounds["upper", "_x", "temperature"] = 352
mpc.set_uncertainty_values(activity=[1.0, 0.9, 1.1])
stages = mpc.get_tvp_template()


def ahead(now: float) -> object:
    for k in range(mpc.settings.n_horizon + 1):
        stages["_tvp", k, "recipe"] = np.interp(now + 0.1 * k, [1.0, 2.0], [345, 352])
    return stages


mpc.set_tvp_fun(ahead)
mpc.setup()
mpc.x0 = np.array([0.5, 340.0])
mpc.set_initial_guess()
