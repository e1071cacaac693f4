/* Drives a plain acados solver named "peer" for the benchmark, with options chosen at run time. */
#include <string.h>

#include "acados_c/ocp_nlp_interface.h"

typedef struct {
    int blocks, speed_mode, warm_qp, square_root, curvature, line_search;
} peer_options;

static peer_options chosen;
static double tolerance;

/* The generated code fixes its options just before this call; ours go in between. */
static ocp_nlp_solver *create_tuned(ocp_nlp_config *config, ocp_nlp_dims *dims, void *options) {
    const char *tolerances[] = {"qp_tol_stat", "qp_tol_eq", "qp_tol_ineq", "qp_tol_comp"};
    int most = 50;
    if (chosen.speed_mode)
        ocp_nlp_solver_opts_set(config, options, "qp_hpipm_mode", "SPEED");
    for (int k = 0; k < 4; k++) {
        ocp_nlp_solver_opts_set(config, options, tolerances[k], &tolerance);
        if (PEER_ITERATES)
            ocp_nlp_solver_opts_set(config, options, tolerances[k] + strlen("qp_"), &tolerance);
    }
    ocp_nlp_solver_opts_set(config, options, "qp_iter_max", &most);
    ocp_nlp_solver_opts_set(config, options, "qp_cond_N", &chosen.blocks);
    ocp_nlp_solver_opts_set(config, options, "qp_warm_start", &chosen.warm_qp);
    ocp_nlp_solver_opts_set(config, options, "qp_ric_alg", &chosen.square_root);
    ocp_nlp_solver_opts_set(config, options, "qp_cond_ric_alg", &chosen.square_root);
    ocp_nlp_solver_opts_set(config, options, "exact_hess_dyn", &chosen.curvature);
    if (chosen.line_search)
        ocp_nlp_solver_opts_set(config, options, "globalization", "merit_backtracking");
    return ocp_nlp_solver_create(config, dims, options);
}

#define ocp_nlp_solver_create create_tuned
#include "acados_solver_peer.inc"

peer_solver_capsule *peer_create(const peer_options *options, double accuracy) {
    peer_solver_capsule *capsule = peer_acados_create_capsule();
    chosen = *options;
    tolerance = accuracy;
    peer_acados_create(capsule);
    return capsule;
}

void peer_destroy(peer_solver_capsule *capsule) {
    peer_acados_free(capsule);
    peer_acados_free_capsule(capsule);
}

/* Starts every stage at v = (u, x) with these multipliers. */
void peer_start(peer_solver_capsule *c, double *v, double *multipliers) {
    peer_acados_reset(c, 1);
    for (int k = 0; k <= PEER_N; k++) {
        ocp_nlp_out_set(c->nlp_config, c->nlp_dims, c->nlp_out, k, "x", v + PEER_NU);
        if (k < PEER_N) {
            ocp_nlp_out_set(c->nlp_config, c->nlp_dims, c->nlp_out, k, "u", v);
            ocp_nlp_out_set(c->nlp_config, c->nlp_dims, c->nlp_out, k, "pi", multipliers);
        }
    }
}

/* A row per stage. */
void peer_set_data(peer_solver_capsule *c, double *data) {
    for (int k = 0; k <= PEER_N; k++)
        peer_acados_update_params(c, k, data + k * PEER_NP, PEER_NP);
}

/* Writes the first input, then acados's own time and its iterations. Returns its status. */
int peer_step(peer_solver_capsule *c, double *root, int shift, double *answer) {
    ocp_nlp_out *out = c->nlp_out;
    int iterations;
    for (int k = 0; shift && k + 1 < PEER_N; k++) {
        memcpy(out->ux[k].pa, out->ux[k + 1].pa, (PEER_NU + PEER_NX) * sizeof(double));
        memcpy(out->pi[k].pa, out->pi[k + 1].pa, PEER_NX * sizeof(double));
        if (k > 0) {
            memcpy(out->lam[k].pa, out->lam[k + 1].pa, out->lam[k].m * sizeof(double));
            memcpy(out->t[k].pa, out->t[k + 1].pa, out->t[k].m * sizeof(double));
        }
    }
    ocp_nlp_constraints_model_set(c->nlp_config, c->nlp_dims, c->nlp_in, 0, "lbx", root);
    ocp_nlp_constraints_model_set(c->nlp_config, c->nlp_dims, c->nlp_in, 0, "ubx", root);
    const int status = peer_acados_solve(c);
    ocp_nlp_out_get(c->nlp_config, c->nlp_dims, out, 0, "u", answer);
    ocp_nlp_get(c->nlp_config, c->nlp_solver, "time_tot", answer + PEER_NU);
    ocp_nlp_get(c->nlp_config, c->nlp_solver, "sqp_iter", &iterations);
    answer[PEER_NU + 1] = iterations;
    return status;
}
