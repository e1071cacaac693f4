/* The whole runtime for one plant, as one translation unit. This is the only file to compile. */
#ifdef FS_HOSTED
#define _POSIX_C_SOURCE 199309L
#endif

#include "base.h"
#include "tree.h"

#include "tables.h"
#include "model.h"

#include "tree.c"
#if FS_IMPLICIT
#include "implicit.c"
#else
#include "explicit.c"
#endif

#include "riccati.c"
#include "active_set.c"
#if FS_HPIPM
#include "hpipm.c"
#else
#include "interior_point.c"
#endif
#include "qp.c"

#include "evaluate.c"
#include "subproblem.c"
#include "stopping.c"
#include "fault.c"
#include "line_search.c"
#include "sqp.c"
#include "rollout.c"
#include "feasible.c"
#if FS_ACADOS
#include "acados.c"
#endif

#include "warm_start.c"
#include "horizon.c"
#include "path.c"
#include "attempts.c"
#include "limits.c"

#include "sample.c"
#include "setup.c"
#include "entry.c"
#ifdef FS_HOSTED
#include "host.c"
#endif
