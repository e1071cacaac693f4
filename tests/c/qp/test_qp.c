/* Our interior point, HPIPM and the active set agree on random tree QPs, and meet the KKT
 * conditions. */
#include <math.h>

#include "../check.h"
#include "answer.h"

int main(void) {
    int infeasible = 0, wrong = 0;
    for (int seed = 0; seed < 1000; seed++) {
        const answer all[] = {solve_standalone(seed, AS_USUAL), solve_hpipm(seed, AS_USUAL),
                              solve_standalone(seed, LAST_RESORT), solve_hpipm(seed, LAST_RESORT),
                              (seed / 2 % 2 ? solve_standalone : solve_hpipm)(seed, FROM_NONSENSE)};
        infeasible += all[0].infeasible;
        for (int k = 0; k < 5; k++) {
            /* A held row's multiplier carries the rounding of its value times the stiffness, 1e10.
             * At a degenerate row, an interior point's error is the root of its complementarity. */
            const double tolerance = k < 2 ? 1e10 * 2.3e-16 : 1e-4;
            const answer *a = &all[k];
            const double apart =
                fmax(fabs(a->input[0] - all[0].input[0]), fabs(a->input[1] - all[0].input[1]));
            const double cost =
                fabs(a->objective - all[0].objective) / (1.0 + fabs(all[0].objective));
            if (!(a->solved && a->error <= tolerance && apart <= tolerance && cost <= 1e-5 &&
                  a->infeasible == all[0].infeasible)) {
                printf("QP %d, solver %d: solved %d, infeasible %d, error %.1e, inputs %.1e, cost "
                       "%.1e\n",
                       seed, k, a->solved, a->infeasible, a->error, apart, cost);
                wrong++;
            }
        }
    }
    printf("%d of 1000 were infeasible\n", infeasible);
    CHECK(wrong == 0);
    CHECK(infeasible >= 100 && infeasible <= 700);
    return 0;
}
