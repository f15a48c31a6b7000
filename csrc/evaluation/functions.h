/* The functions that a gate may apply to two numbers, of which most ignore the second. In the order of layers.py. */
#ifndef PDB_FUNCTIONS_H
#define PDB_FUNCTIONS_H

#include "base/base.h"

#define PDB_FORBIDDEN (-1e90) /* stands for a log weight of -inf, so that gates stay finite */

enum { PDB_EXP, PDB_LN, PDB_SQRT, PDB_POWER, PDB_SIN, PDB_COS, PDB_ATAN, PDB_TANH, PDB_LGAMMA, PDB_FLOOR, PDB_ROUND };

/* Outside its domain a function is 0. Other gates say that it is NULL there. */
void pdb_apply(int function, const double *x, const double *y, double *out, int32_t n);

/* The derivatives by x and y, given the value. */
void pdb_slopes(int function, double x, double y, double value, double slope[2]);

#endif
