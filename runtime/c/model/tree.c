#include "tree.h"

FS_INTERNAL void fs_tree_build(fs_tree *tree, int depth, const fs_real *probability, int nominal) {
    const fs_node root = {-1, 0, 0, 0, (short)nominal, 1.0, 1.0};
    int count = 1;
    tree->depth = FS_NR > 1 ? depth : 0;
    tree->node[0] = root;
    tree->first[0] = 0;
    for (int stage = 0; stage < FS_MAX_HORIZON; stage++) {
        const int branches = stage < tree->depth;
        tree->first[stage + 1] = count;
        for (int i = tree->first[stage]; i < tree->first[stage + 1]; i++) {
            fs_node *parent = &tree->node[i];
            parent->first_child = count;
            parent->children = branches ? FS_NR : 1;
            for (int k = 0; k < parent->children; k++) {
                fs_node *child = &tree->node[count++];
                child->parent = i;
                child->first_child = child->children = 0;
                child->stage = (short)(stage + 1);
                child->realisation = (short)(branches ? k : parent->realisation);
                child->share = branches ? probability[k] : 1.0;
                child->probability = parent->probability * child->share;
            }
        }
    }
    tree->first[FS_MAX_HORIZON + 1] = count;
}

#if FS_THREADED
#define FS_LEAST_PART 96   /* nodes; a multiple of a batch of lanes */
#define FS_SUBTREE_PARTS 8 /* few, so that each has long runs of nodes */

typedef struct {
    const fs_tree *tree;
    fs_node_task task;
    void *context;
    int first, end, size;      /* of a part */
    int stage, parts, upwards; /* the subtrees hang from this stage */
} fs_division;

static void fs_run_nodes(void *context, int part, void *room) {
    const fs_division *d = context;
    const int first = d->first + part * d->size;
    d->task(d->context, first, first + d->size < d->end ? first + d->size : d->end, part, room);
}

FS_INTERNAL int fs_over_nodes(const fs_tree *tree, int first, int end, fs_node_task task,
                              void *context) {
    const int size = FS_LEAST_PART * (1 + (end - first) / (FS_LEAST_PART * FS_MOST_PARTS));
    const int parts = (end - first + size - 1) / size;
    fs_division division = {tree, task, context, first, end, size, 0, 0, 0};
    if (tree->nodes > FS_LARGE_TREE && parts > 1) {
        fs_share(tree->pool, parts, fs_run_nodes, &division);
        return parts;
    }
    task(context, first, end, 0, NULL);
    return 1;
}

/* A stage's nodes have equally many descendants, which lie side by side in each later stage. */
static void fs_run_subtrees(void *context, int part, void *room) {
    const fs_division *d = context;
    const fs_tree *tree = d->tree;
    const int roots = fs_tree_width(tree, d->stage);
    const int from = part * roots / d->parts, to = (part + 1) * roots / d->parts;
    for (int k = d->stage + 1; k <= tree->horizon; k++) {
        const int stage = d->upwards ? d->stage + 1 + tree->horizon - k : k;
        const int each = fs_tree_width(tree, stage) / roots, first = tree->first[stage];
        d->task(d->context, first + from * each, first + to * each, part, room);
    }
}

FS_INTERNAL void fs_over_subtrees(const fs_tree *tree, int first, int upwards, fs_node_task task,
                                  void *context) {
    fs_division d = {tree, task, context, 0, 0, 0, 0, FS_SUBTREE_PARTS, upwards};
    while (d.stage + 1 < tree->horizon &&
           (tree->first[d.stage + 1] < first ||
            (d.stage < tree->depth && fs_tree_width(tree, d.stage) < 2 * FS_SUBTREE_PARTS)))
        d.stage++;
    const int trunk = tree->first[d.stage + 1], roots = fs_tree_width(tree, d.stage);
    if (tree->nodes <= FS_LARGE_TREE || trunk < first || roots == 1) {
        task(context, first, tree->nodes, FS_TRUNK, NULL);
        return;
    }
    d.parts = roots < d.parts ? roots : d.parts;
    if (!upwards)
        task(context, first, trunk, FS_TRUNK, NULL);
    fs_share(tree->pool, d.parts, fs_run_subtrees, &d);
    if (upwards)
        task(context, first, trunk, FS_TRUNK, NULL);
}
#endif
