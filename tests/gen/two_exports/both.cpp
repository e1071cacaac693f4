// Each loop gives the same inputs alone as it does while three others run.
#include <cstdio>
#include <future>
#include <vector>

#include "cooled_cstr_solver.h"
#include "economou_cstr_solver.h"

template <class Solver, class Result, class Init, class Step>
std::vector<double> loop(size_t bytes, Init init, Step step, std::vector<double> x) {
    std::vector<char> memory(bytes);
    std::vector<double> inputs;
    Solver *solver;
    Result result;
    if (init(&solver, memory.data(), bytes) != 0)
        return inputs;
    for (int k = 0; k < 300; k++) {
        x[2] += k % 7 < 3 ? 0.4 : -0.3;
        if (step(solver, x.data(), &result) == 0)
            inputs.push_back(result.u[0]);
    }
    return inputs;
}

static std::vector<double> run(int which) {
    if (which < 2)
        return loop<economou_cstr_solver, economou_cstr_result>(
            ECONOMOU_CSTR_MEMORY_BYTES, economou_cstr_init, economou_cstr_step,
            {0.5, 0.5, 427.0 + which});
    return loop<cooled_cstr_solver, cooled_cstr_result>(COOLED_CSTR_MEMORY_BYTES, cooled_cstr_init,
                                                        cooled_cstr_step,
                                                        {0.8, 0.5, 130.0 + which, 134.0});
}

int main() {
    std::vector<std::vector<double>> alone;
    std::vector<std::future<std::vector<double>>> together;
    for (int which = 0; which < 4; which++)
        alone.push_back(run(which));
    for (int which = 0; which < 4; which++)
        together.push_back(std::async(std::launch::async, run, which));
    bool same = alone[0] != alone[1] && alone[2] != alone[3];
    for (int which = 0; which < 4; which++)
        same &= together[which].get() == alone[which] && alone[which].size() == 300;
    std::puts(same ? "same" : "different");
    return !same;
}
