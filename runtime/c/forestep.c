/* The whole runtime for one plant, as one translation unit. This is the only file to compile,
 * apart from estimator.c for a plant with measurements. */
#ifdef FS_HOSTED
#define _POSIX_C_SOURCE 200112L
#define _DARWIN_C_SOURCE
#endif

#include "sizes.h"

#include "base/base.h"
#include "model/tree.h"

#include "tables.h"
#include "model.h"

#if FS_THREADED
#include "base/crew.c"
#endif
#include "model/tree.c"
#if FS_IMPLICIT
#include "model/implicit.c"
#else
#include "model/explicit.c"
#endif
#include "model/transition.c"

#include "qp/riccati.c"
#include "qp/active_set.c"
#if FS_HPIPM
#include "qp/hpipm.c"
#endif
#include "qp/interior_point.c"
#include "qp/qp.c"

#include "nlp/evaluate.c"
#include "nlp/measure.c"
#include "nlp/subproblem.c"
#include "nlp/stopping.c"
#include "nlp/fault.c"
#include "nlp/accuracy.c"
#include "nlp/incumbent.c"
#include "nlp/line_search.c"
#include "nlp/sqp.c"
#include "nlp/rollout.c"
#include "nlp/feasible.c"
#include "nlp/slacks.c"
#include "nlp/standing.c"
#include "nlp/filter.c"
#include "nlp/restoration.c"
#include "nlp/interior.c"
#if FS_ACADOS
#include "nlp/acados.c"
#endif

#if FS_DESIGNS
#include "target/dense.c"
#include "target/steady_qp.c"
#include "target/steady.c"
#include "target/linearise.c"
#include "target/lqr.c"
#include "target/region.c"
#include "target/retarget.c"
#endif

#include "sample/preview.c"
#include "sample/warm_start.c"
#include "sample/cold_start.c"
#include "sample/angles.c"
#include "sample/search.c"
#if FS_TAIL
#include "sample/tail.c"
#include "sample/continuation.c"
#include "sample/renewal.c"
#endif
#include "sample/horizon.c"
#include "sample/path.c"
#include "sample/attempts.c"
#if FS_CRITICAL
#include "sample/probe.c"
#include "sample/threats.c"
#include "sample/shares.c"
#include "sample/critical.c"
#endif
#include "sample/safe_input.c"
#if FS_SENSORS
#include "sample/estimate.c"
#endif

#include "api/history.c"
#include "api/targets.c"
#include "api/step.c"
#include "api/plan.c"
#include "api/setup.c"
#include "api/guess.c"
#if FS_SENSORS
#include "api/observe.c"
#endif
#include "api/derivatives.c"
#include "api/entry.c"
#ifdef FS_HOSTED
#include "api/host.c"
#endif
