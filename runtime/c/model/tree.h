/* The scenario tree; a chain is a tree with one branch.
 *
 * Nodes are in breadth-first order, so a shorter horizon is a prefix of a longer one and changing
 * the horizon only changes two counts. */
#ifndef FS_TREE_H
#define FS_TREE_H

#include "../base/thread_pool.h"

/* One solver of the bank. */
typedef struct {
    int horizon;
    int nodes;
    int inner; /* the nodes below this index have children */
} fs_entry;

typedef struct {
    int parent, first_child;
    short children, stage; /* the limits on the sizes keep these three small */
    short realisation;     /* of the edge that leads here */
    fs_real share;         /* probability given the parent */
    fs_real probability;   /* of reaching this node */
} fs_node;

typedef struct {
    int horizon, nodes, inner;
    int depth; /* the number of stages that branch */
    int first[FS_MAX_HORIZON + 2];
    fs_node node[FS_MAX_NODES];
#if FS_THREADED
    fs_thread_pool *pool; /* or NULL; the loader sets it, and sets it anew in a copy */
#endif
} fs_tree;

/* Lays out the tree of the longest horizon. Without branching, all nodes are `nominal`. */
FS_INTERNAL void fs_tree_build(fs_tree *tree, int depth, const fs_real *probability, int nominal);

FS_INLINE void fs_tree_select(fs_tree *tree, const fs_entry *entry) {
    tree->horizon = entry->horizon;
    tree->nodes = entry->nodes;
    tree->inner = entry->inner;
}

FS_INLINE int fs_tree_children(const fs_tree *tree, int node) {
    return node < tree->inner ? tree->node[node].children : 0;
}

FS_INLINE int fs_tree_width(const fs_tree *tree, int stage) {
    return tree->first[stage + 1] - tree->first[stage];
}

/* Work on the nodes [first, end). `part` is below FS_MOST_PARTS, and `room` as in fs_task. */
typedef void (*fs_node_task)(void *context, int first, int end, int part, void *room);

#if FS_THREADED
#define FS_MOST_PARTS 32
#define FS_TASK static

/* Runs the task on parts of [first, end), and returns how many. They are the same with any number
 * of threads, so sums over them are too. */
FS_INTERNAL int fs_over_nodes(const fs_tree *tree, int first, int end, fs_node_task task,
                              void *context);

/* The same for nodes from `first` on that need their parent done first, or with `upwards` their
 * children. The task must take its own nodes in that order. A part comes stage by stage, and has
 * all children of a node or none. The nodes near the root are FS_TRUNK, which runs alone. */
FS_INTERNAL void fs_over_subtrees(const fs_tree *tree, int first, int upwards, fs_node_task task,
                                  void *context);
#else
#define FS_MOST_PARTS 1
#define FS_TASK FS_INLINE

FS_INLINE int fs_one_part(void) {
    return 1;
}

#define fs_over_nodes(tree, first, end, task, context)                                             \
    (task(context, first, end, 0, NULL), fs_one_part())
#define fs_over_subtrees(tree, first, upwards, task, context)                                      \
    task(context, first, (tree)->nodes, FS_TRUNK, NULL)
#endif
#define FS_TRUNK (FS_MOST_PARTS - 1)

/* The length of a stage in samples, or under a free duration in equal shares of it. */
#if FS_GRID
#define FS_LENGTH(stage) fs_grid[stage]
#else
#define FS_LENGTH(stage) 1.0
#endif

#endif
