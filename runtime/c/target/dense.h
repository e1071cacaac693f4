/* Dense linear algebra on the leading part of matrices as large as a node's variables. */
#ifndef FS_DENSE_H
#define FS_DENSE_H

#include "../base/base.h"

typedef fs_real fs_matrix[FS_NV][FS_NV];

/* An orthonormal basis in the rows of Q, whose first `count` span the vectors added so far.
 * Lowering `count` takes the last ones out again. */
typedef struct {
    int count, label[FS_NV];
    fs_matrix Q, R; /* vector k is the sum over i <= k of R[k][i] Q[i] */
} fs_basis;

/* fs_dot for a length that is not a constant. */
FS_INTERNAL fs_real fs_inner(int n, const fs_real *a, const fs_real *b);

/* C = A B, or A'B if `transposed`. C has m rows, and B has k. */
FS_INTERNAL void fs_product(int m, int k, fs_matrix A, int transposed, fs_matrix B, fs_matrix C);

/* Replaces the lower triangle by Cholesky's factor. Returns 0 unless M is positive definite. */
FS_INTERNAL int fs_cholesky(int n, fs_matrix M);
FS_INTERNAL void fs_cholesky_solve(int n, fs_matrix L, fs_real *x);

/* For a positive definite M, which is lost. */
FS_INTERNAL int fs_invert(int n, fs_matrix M, fs_matrix inverse);

/* Leaves the eigenvalues of a symmetric M on its diagonal, and the vectors in the rows of V. */
FS_INTERNAL void fs_diagonalise(int n, fs_matrix M, fs_matrix V);

/* The largest eigenvalue times `sign`, times `sign`. Both matrices are lost. */
FS_INTERNAL fs_real fs_extreme_eigenvalue(int n, fs_matrix M, fs_matrix scratch, fs_real sign);

FS_INTERNAL fs_real fs_quadratic(int n, fs_matrix M, const fs_real *x);

FS_INTERNAL void fs_basis_clear(fs_basis *basis);

/* Returns 0, and adds nothing, if the vector depends on those before it. */
FS_INTERNAL int fs_basis_add(fs_basis *basis, const fs_real *vector, int label);

/* Sets y[label] of each vector so that `to` + the sum of y times the vectors is least. */
FS_INTERNAL void fs_basis_cancel(const fs_basis *basis, const fs_real *to, fs_real *y);

#endif
