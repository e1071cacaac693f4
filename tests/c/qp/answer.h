typedef enum { AS_USUAL, LAST_RESORT, FROM_NONSENSE } method;

/* What a QP solver made of one random QP. */
typedef struct {
    int solved, infeasible;
    double objective, input[2];
    double error; /* in the KKT conditions, worked out apart from the solver */
} answer;

answer solve_standalone(int seed, method how);
answer solve_hpipm(int seed, method how);
