/* The public functions that save a controller's state and restore it.
 *
 * Version 1 is the header below, the solver, the estimator, and a CRC-32 of all those. The solver's
 * matrices and factors go along, since the next sample reuses them and would else round otherwise.
 */
#include "../base/snapshot.h"
#include "../control/control.h"

#define FS_STATE_VERSION 1u

typedef struct {
    char magic[4];
    uint32_t version;
    uint32_t identity[2]; /* a digest of the solver's sources */
    uint32_t bytes[2];    /* the low and the high half; with the lanes, they tell the layout */
    uint32_t lanes;
    uint32_t swapped; /* which of the two iterates is `now` */
} fs_state_header;

static const fs_gap fs_gaps[] = {
    FS_GAP(fs_solver, work.qp.tree),      FS_GAP(fs_solver, work.qp.timer),
    FS_GAP(fs_solver, work.qp.barrier),
#if FS_HPIPM
    FS_GAP(fs_solver, work.qp.interior),
#endif
    FS_GAP(fs_solver, work.ocp),          FS_GAP(fs_solver, work.settings),
    FS_GAP(fs_solver, work.now),          FS_GAP(fs_solver, work.trial),
    FS_GAP(fs_solver, work.result),
#if FS_THREADED
    FS_GAP(fs_solver, ocp.tree.pool),
#endif
#if FS_SENSORS
    FS_GAP(fs_solver, estimate.unwanted), FS_GAP(fs_solver, observer),
#endif
    FS_GAP(fs_solver, search.work),
#if FS_ACADOS
    FS_GAP(fs_solver, search.acados),
#endif
};
#define FS_GAPS (sizeof fs_gaps / sizeof fs_gaps[0])

/* That of zlib, four bits at a time. */
static uint32_t fs_crc32(const unsigned char *bytes, size_t count) {
    uint32_t table[16], crc = 0xffffffffu;
    for (uint32_t k = 0; k < 16; k++) {
        table[k] = k;
        for (int bit = 0; bit < 4; bit++)
            table[k] = table[k] >> 1 ^ (table[k] & 1u ? 0xedb88320u : 0u);
    }
    for (size_t k = 0; k < count; k++) {
        crc = crc >> 4 ^ table[(crc ^ bytes[k]) & 15u];
        crc = crc >> 4 ^ table[(crc ^ bytes[k] >> 4) & 15u];
    }
    return ~crc;
}

size_t FS_PUBLIC(state_bytes)(void) {
    size_t bytes = sizeof(fs_state_header) + sizeof(fs_solver) + sizeof(uint32_t);
#if FS_SENSORS
    bytes += FS_OBSERVER(bytes)(FS_LANES);
#endif
    return bytes;
}

static fs_state_header fs_own_header(const fs_solver *s) {
    const uint64_t bytes = FS_PUBLIC(state_bytes)();
    const fs_state_header header = {{'F', 'S', 'T', 'P'},
                                    FS_STATE_VERSION,
                                    {FS_IDENTITY_LOW, FS_IDENTITY_HIGH},
                                    {(uint32_t)bytes, (uint32_t)(bytes >> 32)},
                                    FS_LANES,
                                    s->work.now != &s->work.iterates.one};
    return header;
}

fs_error FS_PUBLIC(save)(const fs_solver *s, void *state, size_t bytes) {
    const fs_state_header header = fs_own_header(s);
    const size_t checked = FS_PUBLIC(state_bytes)() - sizeof(uint32_t);
    unsigned char *to = state;
    if (!state || bytes < FS_PUBLIC(state_bytes)())
        return state ? FS_NAMED(SMALL_MEMORY) : FS_NAMED(BAD_ARGUMENT);
    memcpy(to, &header, sizeof header);
    fs_copy_around(to + sizeof header, s, sizeof *s, fs_gaps, FS_GAPS, 1);
#if FS_SENSORS
    FS_OBSERVER(copy)(to + sizeof header + sizeof *s, s->observer, 1);
#endif
    const uint32_t crc = fs_crc32(to, checked);
    memcpy(to + checked, &crc, sizeof crc);
    return FS_NAMED(OK);
}

/* Damage is looked for first, so that it does not pass for another solver's state. */
static fs_error fs_check_state(const fs_solver *s, const unsigned char *from, size_t bytes,
                               fs_state_header *header) {
    const fs_state_header own = fs_own_header(s);
    FS_PUBLIC(settings) settings;
    uint32_t crc;
    if (bytes < sizeof *header + sizeof crc)
        return FS_NAMED(DAMAGED_STATE);
    memcpy(header, from, sizeof *header);
    const uint64_t length = header->bytes[0] | (uint64_t)header->bytes[1] << 32;
    if (length > bytes || length < sizeof *header + sizeof crc)
        return FS_NAMED(DAMAGED_STATE);
    memcpy(&crc, from + length - sizeof crc, sizeof crc);
    if (crc != fs_crc32(from, (size_t)length - sizeof crc))
        return FS_NAMED(DAMAGED_STATE);
    if (memcmp(header, &own, offsetof(fs_state_header, swapped)))
        return FS_NAMED(OTHER_SOLVER);
    memcpy(&settings, from + sizeof *header + offsetof(fs_solver, settings), sizeof settings);
    return settings.deadline > 0.0 && !s->work.qp.timer.clock ? FS_NAMED(NO_CLOCK) : FS_NAMED(OK);
}

fs_error FS_PUBLIC(restore)(fs_solver *s, const void *state, size_t bytes) {
    const unsigned char *from = state;
    fs_state_header header;
    const fs_error error = state ? fs_check_state(s, from, bytes, &header) : FS_NAMED(BAD_ARGUMENT);
    if (error != FS_NAMED(OK))
        return error;
    if (header.swapped != fs_own_header(s).swapped)
        fs_swap_iterates(&s->work);
    fs_copy_around(s, from + sizeof header, sizeof *s, fs_gaps, FS_GAPS, 0);
#if FS_SENSORS
    FS_OBSERVER(copy)(s->observer, from + sizeof header + sizeof *s, 0);
#endif
    s->work.qp.timer.deadline = s->settings.deadline;
    return FS_NAMED(OK);
}
