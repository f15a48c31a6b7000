#include "graph/counts.h"

void pdb_counts_prepare(pdb_counts *c, pdb_memory *memory, const int32_t *size, int32_t variables,
                        const int32_t *table_start, int32_t tables) {
    if (!c->n) return;
    int32_t literals = c->literal_start[c->term_start[c->n]];
    c->value_start = PDB_NEW(memory, int32_t, variables + 1);
    for (int32_t v = 0; v < variables; v++) {
        if (size[v] >= INT32_MAX - c->value_start[v]) longjmp(memory->escape, 1);
        c->value_start[v + 1] = c->value_start[v] + size[v];
    }
    int32_t values = c->value_start[variables], *start = c->use_start = PDB_NEW(memory, int32_t, values + 1);
    c->use = PDB_NEW(memory, pdb_use, literals);
    c->offset = PDB_NEW(memory, int32_t, c->n);
    c->run_end = PDB_NEW(memory, int32_t, table_start[tables]);
    for (int32_t k = 0; k < literals; k++) start[c->value_start[c->variable[k]] + c->value[k]]++;
    for (int32_t k = 0; k < values; k++) start[k + 1] += start[k];
    for (int32_t count = c->n - 1; count >= 0; count--) {
        c->offset[count] = table_start[c->table[count]];
        for (int32_t term = c->term_start[count + 1] - 1; term >= c->term_start[count]; term--) {
            int is_alone = c->literal_start[term + 1] - c->literal_start[term] == 1;
            PDB_EACH_LITERAL(k, c, term) {
                int32_t at = --start[c->value_start[c->variable[k]] + c->value[k]];
                c->use[at] = (pdb_use){count, c->amount[term], is_alone ? -1 : term};
            }
        }
    }
}
