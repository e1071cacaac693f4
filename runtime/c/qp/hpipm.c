/* HPIPM's interior point for tree QPs.
 *
 * Its Riccati recursion takes square roots, so it needs positive semidefinite stage Hessians. Ours
 * may be indefinite although the QP is convex. It is therefore given the same QP with the squares
 * completed by our kernel's factors.
 *
 * Its structures are laid out afresh for every QP, which costs little beside the solve and clears
 * flags that this version keeps between solves. Its bound masks distort the barrier parameter, so
 * a missing bound is a distant one, and none is more distant than that. */
#include "qp.h"

/* Element j of the gradient of a node's value function at this state. */
FS_INLINE double fs_value_slope(const fs_factor *factor, const double *x, int j) {
    return factor->r[FS_NU + j] + fs_dot(FS_NX, &factor->M[FS_NU + j][FS_NU], x);
}

#include <blasfeo_common.h>
#include <hpipm_d_tree_ocp_qp_dim.h>
#include <hpipm_d_tree_ocp_qp.h>
#include <hpipm_d_tree_ocp_qp_sol.h>
#include <hpipm_d_tree_ocp_qp_ipm.h>
#include <hpipm_tree.h>

#define FS_HPIPM_ITERATIONS 60

typedef struct {
    struct tree tree;
    struct d_tree_ocp_qp_dim dim;
    struct d_tree_ocp_qp qp;
    struct d_tree_ocp_qp_sol sol;
    struct d_tree_ocp_qp_ipm_arg arg;
    struct d_tree_ocp_qp_ipm_ws ws;
} fs_hpipm;

static size_t fs_padded(size_t bytes) {
    return (bytes + 63) / 64 * 64;
}

static void *fs_take(char **memory, size_t bytes) {
    *memory += fs_padded(bytes);
    return *memory - fs_padded(bytes);
}

static void fs_hpipm_options(fs_hpipm *h) {
    d_tree_ocp_qp_ipm_arg_create(&h->dim, &h->arg, NULL);
    d_tree_ocp_qp_ipm_arg_set_default(SPEED, &h->arg);
    h->arg.iter_max = FS_HPIPM_ITERATIONS;
    h->arg.comp_res_exit = 1;
}

static size_t fs_hpipm_need(fs_hpipm *h) {
    return fs_padded(d_tree_ocp_qp_memsize(&h->dim)) +
           fs_padded(d_tree_ocp_qp_sol_memsize(&h->dim)) +
           fs_padded(d_tree_ocp_qp_ipm_ws_memsize(&h->dim, &h->arg));
}

static void fs_hpipm_size_node(fs_hpipm *h, int i, int nu, int nx, int on_u, int on_x,
                               int general) {
    h->dim.nu[i] = nu;
    h->dim.nx[i] = nx;
    h->dim.nbu[i] = on_u;
    h->dim.nbx[i] = h->dim.nsbx[i] = on_x;
    h->dim.ng[i] = h->dim.nsg[i] = general;
    h->dim.nb[i] = on_u + on_x;
    h->dim.ns[i] = on_x + general;
}

/* HPIPM's need is affine in the number of nodes, so two short chains of full nodes give it. */
FS_INTERNAL size_t fs_hpipm_bytes(void) {
    enum { SHORT = 2, LONG = 3 };
    struct node nodes[LONG];
    double memory[256];
    size_t need[LONG + 1];
    fs_hpipm h;
    memset(nodes, 0, sizeof nodes);
    h.tree.root = nodes;
    for (int count = SHORT; count <= LONG; count++) {
        d_tree_ocp_qp_dim_create(count, &h.dim, memory);
        h.dim.ttree = &h.tree;
        for (int i = 0; i < count; i++) {
            nodes[i].dad = i - 1;
            fs_hpipm_size_node(&h, i, FS_NU, FS_NX, FS_NU, FS_NB - FS_NU, FS_NC);
        }
        fs_hpipm_options(&h);
        need[count] = fs_hpipm_need(&h);
    }
    const size_t rounding = 512, topology = sizeof(struct node) + 12 * sizeof(int);
    return need[LONG] + 1024 + FS_MAX_NODES * (need[LONG] - need[SHORT] + rounding + topology);
}

/* Lists the node's rows that have a bound, and returns how many. */
static int fs_hpipm_rows(const fs_qp_node *node, int *rows) {
    int count = 0;
    for (int row = 0; row < FS_NROW; row++)
        if (isfinite(node->lower[row]) || isfinite(node->upper[row]))
            rows[count++] = row;
    return count;
}

static int fs_hpipm_lay_out(const fs_qp *qp, fs_hpipm *h) {
    const fs_tree *tree = qp->tree;
    char *memory = qp->interior.memory;
    h->tree.Nn = tree->nodes;
    h->tree.root = fs_take(&memory, (size_t)tree->nodes * sizeof(struct node));
    h->tree.kids = fs_take(&memory, (size_t)tree->nodes * sizeof(int));
    d_tree_ocp_qp_dim_create(tree->nodes, &h->dim,
                             fs_take(&memory, d_tree_ocp_qp_dim_memsize(tree->nodes)));
    h->dim.ttree = &h->tree;
    for (int i = 0; i < tree->nodes; i++) {
        const fs_node *ours = &tree->node[i];
        struct node *node = &h->tree.root[i];
        int rows[FS_NROW], kinds[3] = {0, 0, 0};
        h->tree.kids[i] = node->idx = i;
        node->dad = ours->parent;
        node->nkids = fs_tree_children(tree, i);
        node->kids = h->tree.kids + (node->nkids ? ours->first_child : 0);
        node->stage = ours->stage;
        node->real = ours->realisation;
        node->idxkid = i ? i - tree->node[ours->parent].first_child : 0;
        for (int k = fs_hpipm_rows(&qp->node[i], rows) - 1; k >= 0; k--)
            kinds[(rows[k] >= FS_NU) + (rows[k] >= FS_NB)]++;
        fs_hpipm_size_node(h, i, node->nkids ? FS_NU : 0, i ? FS_NX : 0, kinds[0], kinds[1],
                           kinds[2]);
    }
    fs_hpipm_options(h);
    if ((size_t)(memory - qp->interior.memory) + fs_hpipm_need(h) > qp->interior.bytes)
        return 0;
    d_tree_ocp_qp_create(&h->dim, &h->qp, fs_take(&memory, d_tree_ocp_qp_memsize(&h->dim)));
    d_tree_ocp_qp_sol_create(&h->dim, &h->sol,
                             fs_take(&memory, d_tree_ocp_qp_sol_memsize(&h->dim)));
    d_tree_ocp_qp_ipm_ws_create(&h->dim, &h->arg, &h->ws, memory);
    return 1;
}

/* The root's state is data to HPIPM, and a leaf has no input: its variables start at `skip`. */
static void fs_hpipm_load_node(const fs_qp *qp, fs_hpipm *h, int i, const double *given) {
    const fs_qp_node *node = &qp->node[i];
    const fs_factor *factor = &qp->factor[i];
    const double probability = qp->tree->node[i].probability;
    const int n = h->dim.nu[i] + h->dim.nx[i], skip = FS_NU - h->dim.nu[i];
    const int bounds = h->dim.nb[i], slacks = h->dim.ns[i];
    double *gradient = h->qp.rqz[i].pa, *limit = h->qp.d[i].pa;
    int rows[FS_NROW];

    for (int c = 0; c < h->dim.nu[i]; c++) {
        const double *m = factor->M[c], scale = probability * factor->inverse[c];
        const double offset = factor->r[c] + (i ? 0.0 : fs_dot(FS_NX, m + FS_NU, qp->root));
        for (int j = c; j < n; j++) {
            gradient[j] += scale * offset * m[j];
            for (int k = c; k <= j; k++)
                BLASFEO_DMATEL(&h->qp.RSQrq[i], j, k) += scale * m[j] * m[k];
        }
    }
    for (int j = 0; j < n; j++)
        BLASFEO_DMATEL(&h->qp.RSQrq[i], n, j) = gradient[j];

    const int count = fs_hpipm_rows(node, rows);
    for (int k = 0; k < count; k++) {
        const int row = rows[k], slack = k - h->dim.nbu[i];
        const double known = i ? 0.0 : fs_qp_row(node, row, given);
        const double lower = node->lower[row] - known, upper = node->upper[row] - known;
        limit[k] = fs_max(lower, fs_min(upper, 0.0) - FS_DISTANT);
        limit[count + k] = -fs_min(upper, fs_max(lower, 0.0) + FS_DISTANT);
        if (k < bounds)
            h->qp.idxb[i][k] = fs_bounded[row] - skip;
        for (int j = 0; k >= bounds && j < n; j++)
            BLASFEO_DMATEL(&h->qp.DCt[i], j, k - bounds) = node->C[row - FS_NB][skip + j];
        if (slack >= 0) {
            h->qp.idxs_rev[i][k] = slack;
            gradient[n + slack] = gradient[n + slacks + slack] =
                probability * fs_weight(qp, i, row);
            h->qp.Z[i].pa[slack] = h->qp.Z[i].pa[slacks + slack] =
                probability * FS_BEND(qp, i, row);
        }
    }
}

static void fs_hpipm_load_edge(const fs_qp *qp, fs_hpipm *h, int i, const double *given) {
    const fs_qp_node *node = &qp->node[i];
    const int parent = qp->tree->node[i].parent;
    for (int j = 0; j < FS_NX; j++) {
        const double b = node->b[j] + (parent ? 0.0 : fs_dot(FS_NS, node->J[j], given));
        for (int k = 0; k < (parent ? FS_NS : FS_NU); k++)
            BLASFEO_DMATEL(&h->qp.BAbt[i - 1], k, j) = node->J[j][k];
        BLASFEO_DMATEL(&h->qp.BAbt[i - 1], parent ? FS_NV : FS_NU, j) = h->qp.b[i - 1].pa[j] = b;
    }
}

static int fs_hpipm_read_node(fs_qp *qp, const fs_hpipm *h, int i, const double *given) {
    const double probability = qp->tree->node[i].probability;
    const int n = h->dim.nu[i] + h->dim.nx[i];
    fs_qp_step *step = &qp->step[i];
    int rows[FS_NROW];
    memcpy(step->d, given, sizeof step->d);
    memcpy(step->d + FS_NU - h->dim.nu[i], h->sol.ux[i].pa, (size_t)n * sizeof(double));
    for (int j = 0; j < FS_NX; j++)
        step->lambda[j] = fs_value_slope(&qp->factor[i], step->d + FS_NU, j);
    if (i > 0)
        fs_add(FS_NX, 1.0 / probability, h->sol.pi[i - 1].pa, step->lambda);
    memset(step->mu, 0, sizeof step->mu);
    const int count = fs_hpipm_rows(&qp->node[i], rows);
    for (int k = 0; k < count; k++)
        step->mu[rows[k]] = (h->sol.lam[i].pa[count + k] - h->sol.lam[i].pa[k]) / probability;
    return fs_all_finite(FS_NV, step->d) && fs_all_finite(FS_NROW, step->mu);
}

FS_INTERNAL int fs_hpipm_solve(fs_qp *qp) {
    const fs_tree *tree = qp->tree;
    double given[FS_NV] = {0.0}, rarest = 1.0;
    const double heaviest = fs_qp_heaviest(qp);
    fs_hpipm h;
    memcpy(given + FS_NU, qp->root, sizeof qp->root);
    fs_riccati_solve(qp);
    if (!fs_hpipm_lay_out(qp, &h))
        return 0;
    for (int i = 0; i < tree->nodes; i++) {
        fs_hpipm_load_node(qp, &h, i, given);
        if (i > 0)
            fs_hpipm_load_edge(qp, &h, i, given);
        rarest = fs_min(rarest, tree->node[i].probability);
    }
    h.arg.mu0 = heaviest;
    h.arg.reg_prim = 1e-12 * rarest; /* the completed squares are singular in the states */
    h.arg.res_g_max = fs_max(1e-8 * rarest, 1e-13 * heaviest);
    h.arg.res_b_max = h.arg.res_d_max = 1e-9;
    h.arg.res_m_max = 1e-10 * rarest;
    h.arg.lam_min = h.arg.t_min = h.arg.tau_min =
        0.1 * h.arg.res_m_max / fs_max(heaviest, FS_DISTANT);

    /* Judged by its residuals, not its status: a nearly converged solution still finds the sides.
     * On the rare QP where the predictor-corrector cycles, separate step lengths break the cycle.
     */
    int good = 0;
    for (h.arg.split_step = 0; !good && h.arg.split_step <= 1; h.arg.split_step++) {
        d_tree_ocp_qp_ipm_solve(&h.qp, &h.sol, &h.arg, &h.ws);
        qp->timer.passes += (uint32_t)h.ws.iter;
        const double *residual = h.ws.res->res_max;
        good = fs_norm(3, residual + 1) <= 1e-5 && residual[0] <= 1e-5 * heaviest;
    }
    for (int i = 0; i < tree->nodes; i++)
        good &= fs_hpipm_read_node(qp, &h, i, given);
    return good;
}
