/* The sizes of the solver's parts, as arrays that nm lists and the linker drops. */
#include "sizes.h"

#include "base/base.h"
#include "model/tree.h"

#include "tables.h"
#include "model.h"

#include "sample/sample.h"

#define PART(name, member) __attribute__((used)) char part_##name[sizeof((fs_solver *)0)->member]

__attribute__((used)) char part_all[sizeof(fs_solver)];
PART(qp, nlp.qp);
PART(iterates, nlp.iterates);
PART(best, nlp.best);
PART(integrator, nlp.work);
PART(tree, nlp.tree);
PART(targets, nlp.target);
PART(plan, plan);
#if FS_NP
PART(parameters, nlp.parameters);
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
PART(critical, critical);
#endif

const size_t iterations_offset = offsetof(fs_solver, nlp.result.iterations);
