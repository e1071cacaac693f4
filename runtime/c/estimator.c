/* The estimator for one plant, as a translation unit of its own: it runs the integrators and the QP
 * solvers of the controller, at the sizes of its own model. */
#include "estimator_sizes.h"

#include "base/base.h"

#include "estimator_model.h"

#if FS_IMPLICIT
#include "model/implicit.c"
#else
#include "model/explicit.c"
#endif
#include "model/transition.c"

#include "estimate/linearise.c"
#include "estimate/belief.c"

#if FS_WINDOW
/* The model has no inputs. The window's QP has the noise for them, and no algebraic variables. */
#undef FS_NU
#undef FS_NA
#define FS_NU FS_ND
#define FS_NA 0

#include "model/tree.c"
#include "qp/riccati.c"
#include "qp/active_set.c"
#include "qp/interior_point.c"
#include "qp/qp.c"
#include "estimate/fit.c"
#include "estimate/window.c"
#endif

#include "estimate/observer.c"
