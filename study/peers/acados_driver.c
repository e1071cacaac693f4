/* The parts of acados's C interface that need its structs. Python calls the rest directly. */
#include <stdlib.h>
#include <string.h>

#include "acados/utils/external_function_generic.h"
#include "acados_c/external_function_interface.h"
#include "acados_c/ocp_nlp_interface.h"

/* The numbers count along the tuples of the same names in acados_solver.py. */
ocp_nlp_plan_t *peer_plan(int horizon, int rti, int dynamics, int qp, int regularisation) {
    const ocp_qp_solver_t qps[] = {PARTIAL_CONDENSING_HPIPM, FULL_CONDENSING_HPIPM,
                                   FULL_CONDENSING_QPOASES};
    const ocp_nlp_reg_t regularisations[] = {NO_REGULARIZE, CONVEXIFY, MIRROR, PROJECT,
                                             PROJECT_REDUC_HESS};
    const sim_solver_t integrators[] = {INVALID_SIM_SOLVER, ERK, IRK};
    ocp_nlp_plan_t *plan = ocp_nlp_plan_create(horizon);
    plan->nlp_solver = rti ? SQP_RTI : SQP;
    plan->ocp_qp_solver_plan.qp_solver = qps[qp];
    plan->regularization = regularisations[regularisation];
    for (int k = 0; k <= horizon; k++) {
        plan->nlp_cost[k] = EXTERNAL;
        plan->nlp_constraints[k] = BGH;
        if (k < horizon) {
            plan->nlp_dynamics[k] = dynamics ? CONTINUOUS_MODEL : DISCRETE_MODEL;
            plan->sim_solver_plan[k].sim_solver = integrators[dynamics];
        }
    }
    return plan;
}

ocp_nlp_config *peer_config(const ocp_nlp_plan_t *plan) {
    return ocp_nlp_config_create(*plan);
}

/* A generated function, which reads its parameters from `data` whenever it is called. */
external_function_param_casadi *peer_function(void *const entries[6], double *data, int count) {
    external_function_param_casadi *function = calloc(1, sizeof *function);
    function->casadi_fun = entries[0];
    function->casadi_work = entries[1];
    function->casadi_sparsity_in = entries[2];
    function->casadi_sparsity_out = entries[3];
    function->casadi_n_in = entries[4];
    function->casadi_n_out = entries[5];
    external_function_param_casadi_create(function, count);
    function->args[function->in_num - 1] = data;
    return function;
}

void peer_free_function(external_function_param_casadi *function) {
    external_function_param_casadi_free(function);
    free(function);
}

static void copy(struct blasfeo_dvec *to, const struct blasfeo_dvec *from) {
    if (to->m == from->m)
        memcpy(to->pa, from->pa, to->m * sizeof(double));
}

/* Each stage takes the iterate that is `ahead` stages on in `from`, as far as the sizes agree. */
void peer_take(const ocp_nlp_dims *dims, ocp_nlp_out *to, const ocp_nlp_out *from, int ahead) {
    for (int k = 0; k + ahead <= dims->N; k++) {
        const int source = k + ahead;
        if (source < dims->N) {
            memmove(to->ux[k].pa, from->ux[source].pa, dims->nu[k] * sizeof(double));
            copy(to->pi + k, from->pi + source);
        }
        memmove(to->ux[k].pa + dims->nu[k], from->ux[source].pa + dims->nu[source],
                dims->nx[k] * sizeof(double));
        if (!ahead || (k > 0 && source < dims->N)) {
            copy(to->ux + k, from->ux + source);
            copy(to->lam + k, from->lam + source);
            copy(to->t + k, from->t + source);
        }
    }
}
