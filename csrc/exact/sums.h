/* The distribution of a sum of independent blocks, each of which takes one of a few values. */
#ifndef PDB_SUMS_H
#define PDB_SUMS_H

#include "base/base.h"

typedef struct {
    const int32_t *start; /* block -> its values */
    const double *value, *chance;
} pdb_blocks;

typedef struct {
    double *mass;
    int64_t n;     /* 0 if there was too little room */
    double origin; /* in steps */
} pdb_lattice;

/* Convolves the blocks from `first` to `end` - 1 on the multiples of `step`. A value between two of those is shared
   between them, which keeps the mean. Masses under `negligible` are dropped from both ends. The result lies in
   `scratch`, which has room for 2 * `room` doubles. */
void pdb_convolve(const pdb_blocks *blocks, int32_t first, int32_t end, double step, double negligible, int64_t room,
                  double *scratch, pdb_lattice *sum);

/* Likewise. Writes the least value at or below which each of the two `shares` lies, in the worlds
   that are `present`, the sum being 0 in the others. They are NaN if the room is too small. */
void pdb_sum_quantiles(const pdb_blocks *blocks, int32_t first, int32_t end, double step, double present,
                       double negligible, const double *shares, int64_t room, double *scratch, double *out);

#endif
