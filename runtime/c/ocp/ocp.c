/* What follows from the problem's data without the model. */
#include "ocp.h"

FS_INTERNAL fs_real fs_region_form(const fs_target *target, const fs_real *x) {
    fs_real dx[FS_NX], product[FS_NX];
    return fs_form(target->v + FS_NU, target->shape, x, dx, product);
}

FS_INTERNAL void fs_clamp_inputs(const fs_ocp *ocp, fs_real *v) {
    for (int j = 0; j < FS_NPREV; j++) {
        const int row = fs_change_row[j];
        if (row >= 0) {
            const fs_real before = v[FS_NU + FS_NY + j];
            const fs_real unit = fs_row_scale[row] / fs_scale[fs_remembered[j]];
            v[fs_remembered[j]] = fs_clamp(v[fs_remembered[j]], before + unit * ocp->lower[row],
                                           before + unit * ocp->upper[row]);
        }
    }
    for (int j = 0; j < FS_NU; j++)
        v[j] = fs_clamp(v[j], ocp->lower[j], ocp->upper[j]);
}

FS_INTERNAL void fs_hold_inputs(int stage, fs_real *v) {
    for (int j = 0; FS_HELD && j < FS_NPREV; j++)
        if (FS_IS_HELD(stage, fs_remembered[j]))
            v[fs_remembered[j]] = v[FS_NU + FS_NY + j];
    (void)stage;
}

FS_INTERNAL void fs_terminal_law(const fs_ocp *ocp, int realisation, fs_real *v) {
    const fs_target *target = &ocp->target[realisation];
    for (int j = 0; j < FS_NU; j++) {
        v[j] = target->exists ? target->v[j] : ocp->last_input[j];
        for (int k = 0; k < FS_NX; k++)
            v[j] -= target->K[j][k] * (v[FS_NU + k] - target->v[FS_NU + k]);
    }
    fs_clamp_inputs(ocp, v);
}
