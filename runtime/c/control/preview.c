/* The parameters along the horizon.
 *
 * The user's rows count from the measurement, but under a delay the plan begins later. So the first
 * `lead` rows serve the prediction over the delay, and the plan has the rest. Those rows are kept
 * as their difference from the plan's first, so that they follow whatever moves all stages alike.
 */
#include "control.h"

/* The rows of a grid or a free duration are stages, not samples, and stay with their stages. */
FS_INLINE int fs_lead_for(fs_real delay) {
    return FS_NP == 0 || FS_GRID || FS_DURATION ? 0 : (int)delay;
}

FS_INTERNAL void fs_early_parameters(const fs_solver *s, int row, fs_real *values) {
    for (int j = 0; j < FS_NP; j++)
        values[j] = s->ocp.parameters[0][j] + (row < s->lead ? s->early[row][j] : 0.0);
}

static void fs_find_last_change(fs_solver *s) {
    s->last_change = FS_MAX_HORIZON;
    while (s->last_change > 0 && fs_distance(FS_NP, s->ocp.parameters[s->last_change],
                                             s->ocp.parameters[s->last_change - 1]) == 0.0)
        s->last_change--;
    s->ocp.varies = s->last_change > 0;
}

FS_INTERNAL int fs_load_preview(fs_solver *s, const fs_real *values, int rows) {
    int changed = 0;
    for (int row = s->lead + FS_MAX_HORIZON; row >= 0; row--)
        for (int j = 0; j < FS_NP; j++) {
            const fs_real given = values[(row < rows ? row : rows - 1) * FS_NP + j];
            const fs_real value = fs_unless_estimated(s, j, given);
            if (row < s->lead) {
                s->early[row][j] = value - s->ocp.parameters[0][j];
            } else {
                changed |= s->ocp.parameters[row - s->lead][j] != value;
                s->ocp.parameters[row - s->lead][j] = value;
            }
        }
    fs_find_last_change(s);
    return changed;
}

/* Hands one row from the plan to the delay, or back. Returns whether the plan's have changed. */
static int fs_hand_over_row(fs_solver *s, int later) {
    fs_real(*rows)[FS_SOME(FS_NP)] = s->ocp.parameters;
    const int last = later ? s->lead++ : --s->lead;
    int changed = s->last_change > 0;
    for (int j = 0; later && j < FS_NP; j++)
        s->early[last][j] = rows[0][j] - rows[1][j];
    memmove(rows + !later, rows + later, FS_MAX_HORIZON * sizeof rows[0]);
    for (int j = 0; j < FS_NP; j++) {
        const fs_real step = s->early[last][j];
        changed |= step != 0.0;
        rows[0][j] += later ? 0.0 : step;
        for (int row = 0; row < last; row++)
            s->early[row][j] += later ? step : -step;
    }
    return changed;
}

FS_INTERNAL void fs_lead_preview(fs_solver *s) {
    const int lead = fs_lead_for(s->settings.delay);
    while (FS_NP > 0 && s->lead != lead)
        if (fs_hand_over_row(s, s->lead < lead)) {
            fs_find_last_change(s);
            fs_invalidate(&s->work);
        }
}
