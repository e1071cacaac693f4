/* What a QP solver made of one random QP. */
typedef struct {
    int solved, infeasible;
    double objective, input[2];
    double error; /* in the KKT conditions, worked out apart from the solver */
} answer;

/* With `alone`, by the interior point only; else as the SQP would solve it. */
answer solve_standalone(int seed, int alone);
answer solve_hpipm(int seed, int alone);
