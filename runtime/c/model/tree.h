/* The scenario tree; a chain is a tree with one branch.
 *
 * Nodes are in breadth-first order, so a shorter horizon is a prefix of a longer one and changing
 * the horizon only changes two counts. */
#ifndef FS_TREE_H
#define FS_TREE_H

#include "../base/base.h"

/* One solver of the bank. */
typedef struct {
    int horizon;
    int nodes;
    int inner; /* the nodes below this index have children */
} fs_entry;

typedef struct {
    int parent, first_child, children, stage;
    int realisation;    /* of the edge that leads here */
    double share;       /* probability given the parent */
    double probability; /* of reaching this node */
} fs_node;

typedef struct {
    int horizon, nodes, inner;
    int depth; /* the number of stages that branch */
    int first[FS_MAX_HORIZON + 2];
    fs_node node[FS_MAX_NODES];
} fs_tree;

/* Lays out the tree of the longest horizon. Without branching, all nodes are `nominal`. */
FS_INTERNAL void fs_tree_build(fs_tree *tree, int depth, const double *probability, int nominal);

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

/* The length of a stage in samples, or under a free duration in equal shares of it. */
#if FS_GRID
#define FS_LENGTH(stage) fs_grid[stage]
#else
#define FS_LENGTH(stage) 1.0
#endif

#endif
