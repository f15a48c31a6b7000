/* Finds an order in which to eliminate variables: least fill first, with random ties. */
#ifndef PDB_ORDERING_H
#define PDB_ORDERING_H

#include "graph/graph.h"

typedef struct {
    pdb_ints neighbours; /* may still list vertices that have gone */
    double log_clique;   /* of the table that eliminating the vertex would build */
    double score;
    int32_t depth; /* steps from the start of a sweep */
    int32_t degree, heap_index, rescored;
    uint8_t gone;
} pdb_vertex;

/* Scratch that is kept from one call to the next. */
typedef struct {
    const pdb_graph *graph;
    pdb_memory *memory;
    pdb_watch *watch;
    pdb_random *random;
    int32_t *local; /* variable -> vertex + 1 */
    int32_t *cuts;  /* variable -> how often it has been left out */
    PDB_LIST(pdb_vertex) vertex;
    pdb_ints heap, order;
    PDB_LIST(uint64_t) edges;
    int64_t edge_count;
} pdb_orderer;

/* Orders the variables into orderer->order so that no clique has more than `budget` entries, and returns the total
   number of entries. Groups are ignored. If no such order is found, `may_cut` leaves variables out until there is
   one; otherwise the result is infinite. `noise` above 0 varies the order more than ties do. Below 0, the order sweeps
   across the graph from one end, which suits grids. */
double pdb_order(pdb_orderer *orderer, const int32_t *variables, int32_t n, double budget, int may_cut, double noise);

#endif
