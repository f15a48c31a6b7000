#include "exact/paths.h"

/* A link's padded rows, one for each value of the variable that has it. */
static const double *rows_of(const pdb_graph *g, const pdb_link *link) {
    const pdb_table *table = &g->table[g->factor_table[link->factor]];
    return g->padded_linear + (link->offset == table->padded ? pdb_transposed(table) : table->padded);
}

/* Takes one value of the first end along the path. Returns the last variable, whose weights are left in `row`. */
static int32_t follow(const pdb_graph *g, const uint8_t *is_inner, const pdb_link *link, int32_t value, double *row,
                      double *next, double *log_scale, uint8_t *is_done) {
    int32_t v = link->other, twos = 0;
    memcpy(row, rows_of(g, link) + value * pdb_padded(g->size[v]), (size_t)pdb_padded(g->size[v]) * sizeof *row);
    while (is_inner[v]) {
        const pdb_link *onwards = g->link + g->link_start[v];
        int32_t width = pdb_padded(g->size[v]);
        is_done[v] = 1;
        pdb_product(row, row, g->padded_linear + g->unary[v], width);
        if (g->link_start[v + 1] - g->link_start[v] == 1) break;
        link = onwards + (onwards->factor == link->factor);
        int32_t next_width = pdb_padded(g->size[link->other]), exponent = 0;
        double total = pdb_padded_total(row, width), scale = 1;
        if (total < 0x1p-64 || total > 0x1p64) scale = frexp(total, &exponent) / total, twos += exponent;
        memset(next, 0, (size_t)next_width * sizeof *next);
        for (int32_t k = 0; k < g->size[v]; k++)
            pdb_add_scaled(next, rows_of(g, link) + k * next_width, row[k] * scale, next_width);
        memcpy(row, next, (size_t)next_width * sizeof *row);
        v = link->other;
    }
    *log_scale = twos * 0.6931471805599453;
    return v;
}

static void sum_paths(const pdb_graph *g, const uint8_t *is_inner, pdb_memory *memory, pdb_paths *paths) {
    uint8_t *is_done = PDB_NEW(memory, uint8_t, g->variables);
    double *row = pdb_aligned_doubles(memory, 2 * (int64_t)g->width), log_scale;
    for (int32_t first = 0; first < g->variables; first++)
        for (int32_t k = g->link_start[first]; !is_inner[first] && k < g->link_start[first + 1]; k++) {
            const pdb_link *link = &g->link[k];
            if (link->other < 0 || !is_inner[link->other] || is_done[link->other]) continue;
            int32_t last = -1;
            for (int32_t value = 0; value < g->size[first]; value++) {
                last = follow(g, is_inner, link, value, row, row + g->width, &log_scale, is_done);
                if (is_inner[last]) row[value % g->size[last]] = pdb_padded_total(row, pdb_padded(g->size[last]));
                int is_unary = is_inner[last] || last == first;
                for (int32_t j = 0; j < (is_unary ? 1 : g->size[last]); j++)
                    PDB_PUSH(memory, paths->weights, log(row[is_unary ? value % g->size[last] : j]) + log_scale);
            }
            PDB_PUSH(memory, paths->ends, first);
            PDB_PUSH(memory, paths->ends, is_inner[last] || last == first ? -1 : last);
        }
}

int pdb_sum_paths(const pdb_graph *graph, const uint8_t *is_inner, pdb_memory *memory, pdb_paths *paths) {
    PDB_GUARD(memory);
    sum_paths(graph, is_inner, memory, paths);
    return PDB_OK;
}
