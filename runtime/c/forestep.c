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
#include "base/thread_pool.c"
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

#include "ocp/ocp.c"
#if FS_BETWEEN
#include "ocp/between.c"
#endif
#include "ocp/evaluate.c"
#include "ocp/residuals.c"
#include "ocp/subproblem.c"
#include "ocp/fault.c"
#include "ocp/samples.c"
#include "ocp/accuracy.c"
#include "ocp/incumbent.c"
#include "ocp/simulate.c"

#include "methods/stopping.c"
#include "methods/line_search.c"
#include "methods/sqp.c"
#include "methods/feasible.c"
#include "methods/slacks.c"
#include "methods/barrier_measures.c"
#include "methods/filter.c"
#include "methods/restoration.c"
#include "methods/interior.c"
#include "methods/path.c"
#if FS_ACADOS
#include "methods/acados.c"
#endif

#include "solve/cold_start.c"
#include "solve/run.c"
#include "solve/holding.c"
#include "solve/search.c"
#include "solve/safe_input.c"
#include "solve/shortened.c"
#include "solve/first_sample.c"
#include "solve/evidence.c"
#if FS_CRITICAL
#include "solve/probe.c"
#include "solve/worst_case.c"
#include "solve/coverage.c"
#endif
#include "solve/verify.c"

#if FS_DESIGNS
#include "target/dense.c"
#include "target/steady_qp.c"
#include "target/steady.c"
#include "target/linearise.c"
#include "target/lqr.c"
#include "target/region.c"
#include "target/retarget.c"
#endif

#include "control/preview.c"
#include "control/history.c"
#include "control/root.c"
#include "control/warm_start.c"
#include "control/angles.c"
#include "control/horizon.c"
#if FS_TAIL
#include "control/tail.c"
#endif
#include "control/propose.c"
#if FS_CRITICAL
#include "control/shares.c"
#include "control/critical.c"
#endif
#include "control/input.c"
#if FS_SENSORS
#include "control/estimate.c"
#endif
#include "control/targets.c"
#include "control/sample.c"

#include "api/targets.c"
#include "api/step.c"
#include "api/plan.c"
#include "api/setup.c"
#include "api/guess.c"
#if FS_SENSORS
#include "api/observe.c"
#endif
#include "api/derivatives.c"
#include "api/state.c"
#include "api/entry.c"
#ifdef FS_HOSTED
#include "api/host.c"
#endif
