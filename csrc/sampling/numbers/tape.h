/* Evaluates gates in the worlds of several chains at once, and their derivatives backwards. Each gate has a row with an
   entry for each chain. A step is one gate of a layer: see pdbsqlite/_sampling/numbers/tape.py. */
#ifndef PDB_TAPE_H
#define PDB_TAPE_H

#include "evaluation/bundle.h"

typedef struct {
    int32_t steps, chains; /* at most PDB_WORLDS */
    const int32_t *operation, *function, *gate, *start, *literal, *operand;
    const double *coefficient;
    uint8_t *truths;
    double *numbers;
    int use_avx2;
} pdb_tape;

void pdb_tape_forward(const pdb_tape *tape);

/* Given the derivative of a total by some numbers, adds what it is through them by all earlier ones. */
void pdb_tape_backward(const pdb_tape *tape, double *adjoint);

/* For each literal, how far the numbers are from making it hold. Those of the leaves are given. */
void pdb_tape_distances(const pdb_tape *tape, double *distance);

/* Given how much each literal's distance counts in a total, sets that total's derivative by the numbers compared. */
void pdb_tape_normals(const pdb_tape *tape, const double *distance, double *weight, double *adjoint);

#endif
