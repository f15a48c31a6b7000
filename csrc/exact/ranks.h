/* Where independent rows stand among those that are present. */
#ifndef PDB_RANKS_H
#define PDB_RANKS_H

#include "base/base.h"

/* For each row of each list, the chance that it is present after `skipped` to `end` - 1 others. `chances` holds each
   row's chance to be present and to be absent, and `scratch` has room for `end` doubles. */
void pdb_rank_chances(int32_t lists, const int32_t *start, const double *chances, int32_t skipped, int32_t end,
                      double *scratch, double *out);

/* For one list, the slope of the sum of those chances, each times its `weight`, along each row's chance. The slopes
   replace the weights, and `scratch` has room for (rows + 2) * end + 1 doubles.

   A row's chance may be given that none before it in its block is present, which has the chance `left`. The slopes
   are then along the rows' own chances. `previous` is how far back the block's row before it is, or 0. */
void pdb_rank_slopes(int32_t rows, const double *chances, const double *left, const int32_t *previous, int32_t skipped,
                     int32_t end, double *scratch, double *weight);

#endif
