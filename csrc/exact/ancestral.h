/* Draws a bundle of independent worlds exactly, from the messages that one elimination left: each variable is drawn
   given those that were eliminated after it. */
#ifndef PDB_ANCESTRAL_H
#define PDB_ANCESTRAL_H

#include "evaluation/bundle.h"
#include "exact/buckets.h"
#include "exact/diagram.h"

#define PDB_ROW_ROOM 65536 /* values are 16 bits, so no variable may have more */

/* One component's elimination, with where its unary rows and its messages are kept. */
typedef struct {
    pdb_elimination block;
    int64_t fields, messages;
    int is_linear;
} pdb_eliminated;

typedef struct {
    const pdb_graph *graph;
    const pdb_buckets *buckets;
    PDB_LIST(pdb_eliminated) components;
    pdb_doubles kept;
    const pdb_diagrams *diagrams;
    PDB_LIST(pdb_diagram) walked; /* components that are drawn as paths instead */
} pdb_ancestry;

/* Variable v has the leaves from leaf_start[v] to leaf_start[v + 1]. */
typedef struct {
    const int32_t *leaf_start, *leaf_value;
    uint16_t *drawn;  /* scratch: a bundle of values for each variable of the largest component */
    int32_t *place;   /* scratch: one for each variable */
    double *row;      /* scratch: PDB_ROW_ROOM */
    uint64_t *holder; /* scratch: a truth for each value of the widest variable */
} pdb_drawing;

/* It changes nothing in the ancestry, so threads may share one. */
void pdb_draw_ancestrally(const pdb_ancestry *ancestry, const pdb_bundle *bundle, const pdb_drawing *drawing,
                          pdb_random seed);

#endif
