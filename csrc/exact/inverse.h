/* The diagonal of the inverse of L D L', from only the entries in L's own pattern (Takahashi, Fagan and Chin 1973). */
#ifndef PDB_INVERSE_H
#define PDB_INVERSE_H

#include "base/base.h"

/* L is by columns, each sorted and beginning with its 1. `inverse` has room for as many entries. One is NaN if it needs
   an entry that the pattern lacks, as after an exact cancellation. */
void pdb_invert_in_pattern(int32_t n, const int32_t *start, const int32_t *row, const double *value,
                           const double *pivot, double *inverse);

#endif
