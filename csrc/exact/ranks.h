/* Where independent rows stand among those that are present. */
#ifndef PDB_RANKS_H
#define PDB_RANKS_H

#include "base/base.h"

/* For each row of each list, the chance that it is present after `skipped` to `end` - 1 others. `chances` holds each
   row's chance to be present and to be absent, and `scratch` has room for `end` doubles. */
void pdb_rank_chances(int32_t lists, const int32_t *start, const double *chances, int32_t skipped, int32_t end,
                      double *scratch, double *out);

#endif
