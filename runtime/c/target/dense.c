/* Dense linear algebra for the targets. */
#include "dense.h"

#define FS_DEPENDENT                                                                               \
    FS_EITHER(1e-9, 2e-6) /* a scaled slope that no plant shows within any horizon */
#define FS_NEGLIGIBLE FS_EITHER(1e-15, 2e-7) /* beside a diagonal element */
#define FS_JACOBI_SWEEPS 30

/* Whole rows are multiplied, since a fixed length is faster than a shorter one. */
FS_INTERNAL FS_COMPACT void fs_product(int m, int k, fs_matrix A, int transposed, fs_matrix B,
                                       fs_matrix C) {
    for (int i = 0; i < m; i++) {
        fs_real row[FS_NV] = {0.0};
        for (int j = 0; j < k; j++)
            fs_add(FS_NV, transposed ? A[j][i] : A[i][j], B[j], row);
        memcpy(C[i], row, sizeof row);
    }
}

FS_INTERNAL FS_COMPACT fs_real fs_inner(int n, const fs_real *a, const fs_real *b) {
    return fs_dot(n, a, b);
}

FS_INTERNAL FS_COMPACT int fs_cholesky(int n, fs_matrix M) {
    for (int i = 0; i < n; i++)
        for (int j = 0; j <= i; j++) {
            const fs_real rest = M[i][j] - fs_inner(j, M[i], M[j]);
            if (j == i && !(rest > FS_NEGLIGIBLE * M[i][i] && rest > 0.0))
                return 0;
            M[i][j] = j == i ? sqrt(rest) : rest / M[j][j];
        }
    return 1;
}

FS_INTERNAL FS_COMPACT void fs_cholesky_solve(int n, fs_matrix L, fs_real *x) {
    for (int i = 0; i < n; i++)
        x[i] = (x[i] - fs_inner(i, L[i], x)) / L[i][i];
    for (int i = n - 1; i >= 0; i--) {
        x[i] /= L[i][i];
        fs_add(i, -x[i], L[i], x);
    }
}

static FS_COMPACT void fs_identity(fs_matrix M) {
    memset(M, 0, sizeof(fs_matrix));
    for (int i = 0; i < FS_NV; i++)
        M[i][i] = 1.0;
}

FS_INTERNAL FS_COMPACT int fs_invert(int n, fs_matrix M, fs_matrix inverse) {
    if (!fs_cholesky(n, M))
        return 0;
    fs_identity(inverse);
    for (int i = 0; i < n; i++)
        fs_cholesky_solve(n, M, inverse[i]);
    return 1;
}

static FS_COMPACT void fs_rotate(int n, int stride, fs_real c, fs_real s, fs_real *a, fs_real *b) {
    for (int i = 0; i < n * stride; i += stride) {
        const fs_real first = a[i];
        a[i] = c * first - s * b[i];
        b[i] = s * first + c * b[i];
    }
}

/* By Jacobi's rotations. */
FS_INTERNAL FS_COMPACT void fs_diagonalise(int n, fs_matrix M, fs_matrix V) {
    fs_identity(V);
    for (int sweep = 0, open = 1; open && sweep < FS_JACOBI_SWEEPS; sweep++) {
        open = 0;
        for (int p = 0; p < n; p++)
            for (int q = p + 1; q < n; q++) {
                if (!(fabs(M[p][q]) > FS_NEGLIGIBLE * (fabs(M[p][p]) + fabs(M[q][q]))))
                    continue;
                const fs_real ratio = (M[q][q] - M[p][p]) / (2.0 * M[p][q]);
                const fs_real t = copysign(1.0, ratio) / (fabs(ratio) + sqrt(ratio * ratio + 1.0));
                const fs_real c = 1.0 / sqrt(t * t + 1.0);
                fs_rotate(n, 1, c, t * c, M[p], M[q]);
                fs_rotate(n, FS_NV, c, t * c, (fs_real *)M + p, (fs_real *)M + q);
                fs_rotate(n, 1, c, t * c, V[p], V[q]);
                M[p][q] = M[q][p] = 0.0;
                open = 1;
            }
    }
}

FS_INTERNAL FS_COMPACT fs_real fs_extreme_eigenvalue(int n, fs_matrix M, fs_matrix scratch,
                                                     fs_real sign) {
    fs_real extreme = -INFINITY;
    fs_diagonalise(n, M, scratch);
    for (int i = 0; i < n; i++)
        extreme = fs_max(extreme, sign * M[i][i]);
    return sign * extreme;
}

FS_INTERNAL FS_COMPACT fs_real fs_quadratic(int n, fs_matrix M, const fs_real *x) {
    fs_real sum = 0.0;
    for (int i = 0; i < n; i++)
        sum += x[i] * fs_inner(n, M[i], x);
    return sum;
}

FS_INTERNAL void fs_basis_clear(fs_basis *basis) {
    basis->count = 0;
    fs_identity(basis->Q);
}

/* A reflection turns the first of the remaining rows towards the vector. */
FS_INTERNAL FS_COMPACT int fs_basis_add(fs_basis *basis, const fs_real *vector, int label) {
    const int k = basis->count;
    if (k == FS_NV)
        return 0;
    fs_real *along = basis->R[k], mirror[FS_NV] = {0.0};
    for (int i = 0; i < FS_NV; i++)
        along[i] = fs_dot(FS_NV, basis->Q[i], vector);
    const fs_real rest = copysign(sqrt(fs_inner(FS_NV - k, along + k, along + k)), along[k]);
    if (!(fabs(rest) > FS_DEPENDENT * fs_max(1.0, fs_norm(FS_NV, vector))))
        return 0;
    along[k] += rest;
    const fs_real factor = -1.0 / (rest * along[k]);
    for (int i = k; i < FS_NV; i++)
        fs_add(FS_NV, along[i], basis->Q[i], mirror);
    for (int i = k; i < FS_NV; i++)
        fs_add(FS_NV, factor * along[i], mirror, basis->Q[i]);
    along[k] = -rest;
    basis->label[basis->count++] = label;
    return 1;
}

FS_INTERNAL FS_COMPACT void fs_basis_cancel(const fs_basis *basis, const fs_real *to, fs_real *y) {
    fs_real left[FS_NV];
    for (int i = 0; i < basis->count; i++)
        left[i] = fs_dot(FS_NV, basis->Q[i], to);
    for (int k = basis->count - 1; k >= 0; k--) {
        y[basis->label[k]] = -left[k] / basis->R[k][k];
        fs_add(k, y[basis->label[k]], basis->R[k], left);
    }
}
