/* Evaluates layers of gates in a bundle of worlds at once: a world is one bit of a truth, and one double of a number.
   The arrays are described in pdbsqlite/_graph/layers.py. */
#ifndef PDB_BUNDLE_H
#define PDB_BUNDLE_H

#include "base/base.h"

#define PDB_WORDS 4 /* one AVX2 register */
#define PDB_WORLDS (64 * PDB_WORDS)

enum {
    PDB_ALL,
    PDB_LESS,
    PDB_EQUAL,
    PDB_FIRST,
    PDB_REACH,
    PDB_TOP,
    PDB_SUM,
    PDB_ONE_OF,
    PDB_GREATEST,
    PDB_PRODUCT,
    PDB_QUOTIENT,
    PDB_WHOLE_QUOTIENT,
    PDB_RANK,
    PDB_APPLIED,
    PDB_DRAWN
};

typedef struct {
    uint64_t *truths;
    double *numbers;
    int use_avx2;
    int compensates; /* whether sums keep their rounding errors, as SQLite's do */
} pdb_bundle;

typedef struct {
    int32_t operation, first, rows;
    const int32_t *start, *literal, *operand;
    const double *coefficient;
    int64_t skipped, end;
    int32_t keys, function;
    int32_t *scratch; /* two for each row of PDB_REACH; a bundle for each item that PDB_TOP or PDB_RANK keeps */
} pdb_layer;

/* Truth 1 + k is that the variable whose leaves hold k has that leaf's value. `rest` is the mass of its other values,
   or negative for a variable that is drawn by other means. */
void pdb_draw_leaves(const pdb_bundle *bundle, int32_t variables, const int32_t *start, const double *mass,
                     const double *rest, pdb_random seed);

void pdb_order_rows(const pdb_bundle *bundle, const pdb_layer *layer);

/* Returns whether all the numbers that it made are finite. */
int pdb_evaluate_layer(const pdb_bundle *bundle, const pdb_layer *layer);

/* The same for one row, or for all of PDB_REACH. */
int pdb_evaluate_row(const pdb_bundle *bundle, const pdb_layer *layer, int32_t row);

#endif
