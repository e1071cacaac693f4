#include "tree.h"

FS_INTERNAL void fs_tree_build(fs_tree *tree, int depth, const double *probability, int nominal) {
    const fs_node root = {-1, 0, 0, 0, nominal, 1.0, 1.0};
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
                child->stage = stage + 1;
                child->realisation = branches ? k : parent->realisation;
                child->share = branches ? probability[k] : 1.0;
                child->probability = parent->probability * child->share;
            }
        }
    }
    tree->first[FS_MAX_HORIZON + 1] = count;
}
