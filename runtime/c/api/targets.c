/* The public functions that set and read the terminal ingredients. */
#include "../control/control.h"

static int fs_target_is_finite(const FS_PUBLIC(target) * t) {
    return fs_all_finite(FS_NU, t->u) && fs_all_finite(FS_NX, t->x) &&
           fs_all_finite(FS_NX, t->multipliers) && fs_all_finite(FS_LIMITS, t->limit_multipliers) &&
           fs_all_finite(FS_NX, t->gradient) && fs_all_finite(FS_NX * FS_NX, t->P) &&
           fs_all_finite(FS_NU * FS_NX, t->K) && fs_all_finite(FS_NX * FS_NX, t->region) &&
           fs_all_finite(FS_NS, t->weights);
}

void FS_PUBLIC(keep_targets)(fs_solver *s) {
    fs_keep_targets(s);
}

fs_error FS_PUBLIC(set_target)(fs_solver *s, int realisation, const FS_PUBLIC(target) * given) {
    if (realisation < 0 || realisation >= FS_NR || !given || !fs_target_is_finite(given) ||
        (FS_REGION && fs_norm(FS_NX * FS_NX, given->region) == 0.0))
        return FS_NAMED(BAD_ARGUMENT);
    fs_replace_target(s, realisation, given);
    fs_note_given(s);
    return FS_NAMED(OK);
}

fs_error FS_PUBLIC(select_point)(fs_solver *s, int point) {
    if (point < 0 || point >= FS_POINTS)
        return FS_NAMED(BAD_ARGUMENT);
    const fs_real *values = fs_point_parameters + point * FS_NP;
    const fs_error error = FS_PUBLIC(set_parameters)(s, values, 1);
    fs_take_stored_targets(s, point);
#if FS_RETARGET
    if (!fs_ends_on(s, values)) { /* some are estimated, so the stored targets are only a start */
        memcpy(s->targeting.state.parameters, values, FS_NP * sizeof(fs_real));
        s->targeting.state.due = FS_CHANGED;
        s->targeting.state.given = 0;
        return error;
    }
#endif
    fs_note_given(s);
    return error;
}

fs_error FS_PUBLIC(get_target)(fs_solver *s, int realisation, FS_PUBLIC(target) * target) {
    if (realisation < 0 || realisation >= FS_NR)
        return FS_NAMED(BAD_ARGUMENT);
    const int found = fs_update_targets(s);
    if (target)
        fs_store_target(&s->ocp.target[realisation], target);
    return found ? FS_NAMED(OK) : FS_NAMED(NO_TARGET);
}
