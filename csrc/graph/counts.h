/* Factors on a total of terms. The given arrays are described in pdbsqlite/_graph/counts.py. */
#ifndef PDB_COUNTS_H
#define PDB_COUNTS_H

#include "base/base.h"

/* One term as seen from one of its variables' values. */
typedef struct {
    int32_t count, amount;
    int32_t term; /* or -1 if it reads no other variable */
} pdb_use;

typedef struct {
    int32_t n;
    const int32_t *term_start, *literal_start, *variable, *value, *amount;
    const int32_t *base, *table, *clash, *family;

    int32_t *value_start; /* variable -> where its values begin in `use_start` */
    int32_t *use_start;
    pdb_use *use;     /* each value's are in the order of their counts */
    int32_t *offset;  /* count -> where its table begins */
    int32_t *run_end; /* entry of a table -> the last of the equal entries that follow it */
} pdb_counts;

void pdb_counts_prepare(pdb_counts *counts, pdb_memory *memory, const int32_t *size, int32_t variables,
                        const int32_t *table_start, int32_t tables);

#define PDB_USES(c, v, value) ((c)->use + (c)->use_start[(c)->value_start[v] + (value)])
#define PDB_EACH_USE(u, c, v, value) \
    for (const pdb_use *u = PDB_USES(c, v, value), *u##_end = PDB_USES(c, v, (value) + 1); u < u##_end; u++)
#define PDB_EACH_LITERAL(k, c, term) for (int32_t k = (c)->literal_start[term]; k < (c)->literal_start[(term) + 1]; k++)

/* A variable's uses over all its values end where the next variable's begin. */
static inline int pdb_is_counted(const pdb_counts *c, int32_t v) {
    return c->n && PDB_USES(c, v, 0) < PDB_USES(c, v + 1, 0);
}

/* Whether the term's variables, `except` apart, have its values. */
static inline int pdb_holds(const pdb_counts *c, int32_t term, const int32_t *x, int32_t except) {
    if (term < 0) return 1;
    PDB_EACH_LITERAL(k, c, term) if (c->variable[k] != except && x[c->variable[k]] != c->value[k]) return 0;
    return 1;
}

static inline int64_t pdb_pairs(int64_t n) { return n * (n - 1) / 2; }

#endif
