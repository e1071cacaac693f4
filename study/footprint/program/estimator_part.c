/* The size of the estimator, as in parts.c. */
#include "estimator.c"

__attribute__((used)) char part_estimator[sizeof(fs_observer)];
