/* The acados back end: one instance of the SQP that acados_template generated, per horizon. */
#ifndef FS_ACADOS_H
#define FS_ACADOS_H

#include <acados/ocp_nlp/ocp_nlp_sqp.h>
#include <acados/ocp_qp/ocp_qp_xcond_solver.h>

#include FS_NLP_HEADER

#include "../ocp/workspace.h"

/* The parameters of a stage: the address of the fs_acados and theta; then what a leaf needs, which
 * is the target state, the terminal gradient and P, and the region's shape and scale. */
#define FS_ACADOS_PARAMETERS                                                                       \
    (1 + FS_NTHETA + FS_NX + FS_TERMINAL_COST * (FS_NX + FS_NX * FS_NX) +                          \
     FS_REGION * (FS_NX * FS_NX + 1))

typedef struct fs_acados fs_acados;

typedef struct {
    ocp_qp_xcond_solver_config hooked; /* acados's QP interface, with our function in front */
    ocp_qp_xcond_solver_config *original;
    fs_acados *owner;
    FS_NLP(solver_capsule) * capsule;
} fs_acados_instance;

struct fs_acados {
    fs_workspace *work;
    fs_acados_instance instance[FS_HORIZONS];
    double parameters[FS_ACADOS_PARAMETERS];
    const ocp_nlp_out *iterate; /* of the running instance */
    int iterations_left, halted, failed;
};

#endif
