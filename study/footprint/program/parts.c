/* The sizes of the solver's parts, as arrays that nm lists and the linker drops. */
#include "sizes.h"

#include "base/base.h"
#include "model/tree.h"

#include "tables.h"
#include "model.h"

#include "control/control.h"

#define PART(name, member) __attribute__((used)) char part_##name[sizeof((fs_solver *)0)->member]

__attribute__((used)) char part_all[sizeof(fs_solver)];
PART(qp, work.qp);
PART(iterates, work.iterates);
PART(best, work.best);
PART(integrator, work.model);
PART(tree, ocp.tree);
PART(targets, ocp.target);
PART(plan, plan);
#if FS_NP
PART(parameters, ocp.parameters);
#endif
#if FS_RETARGET
PART(targeting, targeting);
#endif
#if FS_TAIL
PART(tail, tail);
#endif
#if FS_EXTEND
PART(shorter, shorter);
#endif
#if FS_CRITICAL
PART(critical, branches);
#endif

const size_t iterations_offset = offsetof(fs_solver, work.result.iterations);
