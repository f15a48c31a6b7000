/* Running moments of many groups' numbers, a bundle of worlds at a time. */
#ifndef PDB_MOMENTS_H
#define PDB_MOMENTS_H

#include "evaluation/bundle.h"

typedef struct {
    double count, least, most;
    double origin;   /* one of its own values, so that a number that never varies has no deviation at all */
    double power[4]; /* sums of powers of number - origin */
} pdb_moments;

/* A row of PDB_WORLDS for each group: its gate's numbers, or its constant if the gate is negative, and NaN where the
   literal `present` does not hold. */
void pdb_read_numbers(const pdb_bundle *bundle, int32_t groups, const int32_t *present, const int32_t *gate,
                      const double *constant, double *numbers);

/* `numbers` has a row of `worlds` for each group, with NaN for those that lack it. */
void pdb_add_moments(pdb_moments *moments, int32_t groups, const double *numbers, int32_t worlds);

#endif
