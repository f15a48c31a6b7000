/* Linear-time array operations that NumPy only offers through sorting. */
#ifndef PDB_ARRAYS_H
#define PDB_ARRAYS_H

#include "base/base.h"

/* Numbers the distinct rows in order of first appearance, and notes in `first` where each appeared. Row i is
   data[start[i]..start[i+1]), or `width` items if `start` is NULL. */
int pdb_number_rows(pdb_memory *memory, const int32_t *data, const int32_t *start, int32_t width, int32_t rows,
                    int32_t *number, pdb_ints *first);

/* A stable counting sort. `start` has groups + 1 zeroed entries. */
void pdb_group(const int32_t *keys, int32_t n, int32_t groups, int32_t *start, int32_t *order);

/* Joins the items of each row in the union-find forest `parent`; the smaller root wins. */
void pdb_unite(int32_t *parent, const int32_t *start, const int32_t *items, int32_t rows);

/* Replaces the forest with set numbers, in order of first item, and returns how many sets there are. */
int32_t pdb_number_sets(int32_t *parent, int32_t n);

#endif
