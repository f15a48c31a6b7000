/* Lists the groupings of each component of nodes that have any real chance, or finds its best one, by branch and bound.
   Only pairs may have weights: the listed ones, the keys, and `each_pair` for any two rows. */
#ifndef PDB_LISTING_H
#define PDB_LISTING_H

#include "kinds/clusters/clustering.h"

typedef struct {
    double each_pair;
    int32_t components;
    const int32_t *start, *node;
    int32_t most; /* groupings of one component; with 1, only the best is sought */

    /* For each component: how many were found, or 0 if it has too many; and a bound on the chance of the others. */
    int32_t *count;
    double *left_out;
    pdb_ints first_row;     /* for each grouping and node, its cluster's */
    pdb_doubles log_weight; /* for each grouping */
} pdb_listing;

/* The lists are in the state's memory. */
int pdb_list_groupings(pdb_clustering_state *p, pdb_listing *listing);

#endif
