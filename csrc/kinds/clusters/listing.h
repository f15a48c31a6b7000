/* Lists what has any real chance in each component of nodes: its groupings, by branch and bound, or its clusters.
   Unlisted pairs may only forbid, and sizes may only count against a merger, so listed pairs bound every gain. */
#ifndef PDB_LISTING_H
#define PDB_LISTING_H

#include "kinds/clusters/clustering.h"

#define PDB_NEGLIGIBLE 30 /* what is less likely by so much has a chance below 1e-13 */

typedef struct {
    double each_pair;      /* for any two rows */
    const double *by_size; /* for a cluster's rows, besides; it is concave, and 0 for none */
    int32_t components;
    const int32_t *start, *node;
    int32_t most;

    /* For each component: how many were found, or 0 if it has too many; and a bound on the chance of the others. */
    int32_t *count;
    double *left_out;
    /* For each that was found. */
    pdb_ints items, length;
    pdb_doubles log_weight;
} pdb_listing;

/* What a node of `rows` rows adds through sizes by joining a cluster that has `had`. */
static inline double pdb_growth(const pdb_listing *listing, int32_t had, int32_t rows) {
    return listing->by_size[had + rows] - listing->by_size[had] - listing->by_size[rows];
}

/* Up to `most` groupings of a component; with 1, only the best is sought. One's items are, for each node, its cluster's
   first row. The lists are in the state's memory. */
int pdb_list_groupings(pdb_clustering_state *p, pdb_listing *listing);

/* Up to `most` clusters for each first node, among those that the `ties` of the listed pairs connect. One's items are
   its several nodes, the first in front. */
int pdb_list_clusters(pdb_clustering_state *p, const uint8_t *ties, pdb_listing *listing);

#endif
