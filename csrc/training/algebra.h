/* The linear algebra of training. Sums have one fixed order, which a BLAS does not promise. */
#ifndef PDB_ALGEBRA_H
#define PDB_ALGEBRA_H

#include "base/base.h"

double pdb_dot(const double *left, const double *right, int64_t n);

/* Adds scale * added to `out`, and returns the dot product of the result with `other`, in one pass. */
double pdb_add_and_dot(double *out, double scale, const float *added, const float *other, int64_t n);

/* Multiplies by a sparse matrix made of diagonal runs: out[to[r] + i] += value[r] * in[from[r] + i] for i < length[r].
 */
void pdb_add_runs(double *out, const int32_t *to, const double *in, const int32_t *from, const int32_t *length,
                  const double *value, int64_t runs);

#endif
