#include "graph/graph.h"

static void shape_table(pdb_graph *g, int32_t id, int32_t rows, int32_t columns, int64_t *used) {
    pdb_table *table = &g->table[id];
    if (table->rows) return;
    *table = (pdb_table){.rows = rows, .columns = columns, .padded = (int32_t)*used};
    *used += columns ? (int64_t)rows * pdb_padded(columns) + (int64_t)columns * pdb_padded(rows) : pdb_padded(rows);
    if (*used > INT32_MAX) longjmp(g->memory.escape, 1);
    if (pdb_padded(rows) > g->width) g->width = pdb_padded(rows);
}

static void lay_out_tables(pdb_graph *g) {
    int64_t used = 0;
    g->table = PDB_NEW(&g->memory, pdb_table, g->tables);
    g->unary = PDB_NEW(&g->memory, int32_t, g->variables);
    for (int32_t v = 0; v < g->variables; v++) {
        shape_table(g, g->unary_table[v], g->size[v], 0, &used);
        g->unary[v] = g->table[g->unary_table[v]].padded;
    }
    for (int32_t f = 0; f < g->factors; f++) {
        const int32_t *scope = g->scope + g->scope_start[f];
        if (g->scope_start[f + 1] - g->scope_start[f] == 2)
            shape_table(g, g->factor_table[f], g->size[scope[0]], g->size[scope[1]], &used);
    }
    for (int32_t group = 0; group < g->groups; group++) {
        int32_t id = g->group_table[group], labels = (int32_t)lround(sqrt(g->table_start[id + 1] - g->table_start[id]));
        shape_table(g, id, labels, labels, &used);
    }
    g->log = PDB_NEW(&g->memory, double, g->table_start[g->tables]);
    g->linear = PDB_NEW(&g->memory, double, g->table_start[g->tables]);
    g->padded_log = pdb_aligned_doubles(&g->memory, used);
    g->padded_linear = pdb_aligned_doubles(&g->memory, used);
}

static void link_variables(pdb_graph *g) {
    int32_t arguments = g->scope_start[g->factors], members = g->member_start[g->groups];
    int32_t *start = g->link_start = PDB_NEW(&g->memory, int32_t, g->variables + 1);
    g->link = PDB_NEW(&g->memory, pdb_link, (int64_t)arguments + members);
    g->only_pairs = PDB_NEW(&g->memory, uint8_t, g->variables);
    for (int32_t k = 0; k < arguments; k++) start[g->scope[k]]++;
    for (int32_t k = 0; k < members; k++) start[g->member[k]]++;
    for (int32_t v = 0; v < g->variables; v++) {
        start[v + 1] += start[v];
        g->only_pairs[v] = !pdb_is_tallied(g, v) && !pdb_is_counted(&g->counts, v);
    }
    for (int32_t group = g->groups - 1; group >= 0; group--)
        for (int32_t k = g->member_start[group]; k < g->member_start[group + 1]; k++) {
            g->link[--start[g->member[k]]] = (pdb_link){PDB_GROUP_LINK, k, group};
            g->only_pairs[g->member[k]] = 0;
        }
    for (int32_t f = g->factors - 1; f >= 0; f--) {
        const int32_t *scope = g->scope + g->scope_start[f];
        const pdb_table *table = &g->table[g->factor_table[f]];
        int32_t arity = g->scope_start[f + 1] - g->scope_start[f];
        if (arity == 2) {
            g->link[--start[scope[0]]] = (pdb_link){scope[1], pdb_transposed(table), f};
            g->link[--start[scope[1]]] = (pdb_link){scope[0], table->padded, f};
            continue;
        }
        for (int32_t k = arity - 1, stride = 1; k >= 0; stride *= g->size[scope[k--]]) {
            g->link[--start[scope[k]]] = (pdb_link){PDB_WIDE_LINK, stride, f};
            g->only_pairs[scope[k]] = 0;
        }
    }
}

static void lay_out_groups(pdb_graph *g) {
    g->count_start = PDB_NEW(&g->memory, int64_t, g->groups + 1);
    g->tree_start = PDB_NEW(&g->memory, int64_t, g->groups + 1);
    g->own_labels = PDB_NEW(&g->memory, uint8_t, g->member_start[g->groups]);
    for (int32_t group = 0; group < g->groups; group++) {
        int64_t members = g->member_start[group + 1] - g->member_start[group];
        int32_t labels = g->table[g->group_table[group]].rows;
        g->count_start[group + 1] = g->count_start[group] + labels;
        g->tree_start[group + 1] = g->tree_start[group] + labels * members;
        for (int32_t k = g->member_start[group]; k < g->member_start[group + 1]; k++) {
            g->own_labels[k] = g->size[g->member[k]] == labels;
            for (int32_t l = 0; g->own_labels[k] && l < labels; l++)
                g->own_labels[k] = g->label[g->member_labels[k] + l] == l;
        }
    }
}

int pdb_graph_prepare(pdb_graph *g, const double *weights) {
    PDB_GUARD(&g->memory);
    g->avx2 = g->avx2 && pdb_has_avx2();
    g->width = PDB_LANES;
    lay_out_tables(g);
    pdb_counts_prepare(&g->counts, &g->memory, g->size, g->variables, g->table_start, g->tables);
    link_variables(g);
    lay_out_groups(g);
    pdb_graph_set_weights(g, weights);
    return PDB_OK;
}

static void fill_pair(pdb_graph *g, pdb_table *table, const double *log, const double *linear) {
    int32_t rows = table->rows, columns = table->columns, transposed = pdb_transposed(table);
    double floor = table->peak - table->range - 30, coupling = 0, attraction = rows == columns ? INFINITY : 0;
    table->symmetric = rows == columns;
#define AT(i, j) (log[(i) * columns + (j)] > floor ? log[(i) * columns + (j)] : floor)
    for (int32_t i = 0; i < rows; i++)
        for (int32_t j = 0; j < columns; j++) {
            int32_t here = table->padded + i * pdb_padded(columns) + j, there = transposed + j * pdb_padded(rows) + i;
            g->padded_log[here] = g->padded_log[there] = log[i * columns + j];
            g->padded_linear[here] = g->padded_linear[there] = linear[i * columns + j];
            coupling = fmax(coupling, fabs(AT(i, j) - AT(i, 0) - AT(0, j) + AT(0, 0)));
            if (rows != columns || i == j) continue;
            table->symmetric &= log[i * columns + j] == log[j * columns + i];
            attraction = fmin(attraction, (AT(i, i) + AT(j, j) - AT(i, j) - AT(j, i)) / 2);
        }
#undef AT
    if (rows == 2 && columns == 2) attraction = fabs(attraction);
    table->coupling = (float)fmin(coupling, 1e30);
    table->attraction = (float)fmax(fmin(attraction, 1e30), 0);
}

void pdb_graph_set_weights(pdb_graph *g, const double *weights) {
    for (int32_t id = 0; id < g->tables; id++) {
        pdb_table *table = &g->table[id];
        int32_t first = g->table_start[id], entries = g->table_start[id + 1] - first;
        double *log = g->log + first, *linear = g->linear + first, peak = pdb_largest(weights + first, entries);
        double lowest = table->peak = peak > -INFINITY ? peak : 0;
        table->hard = 0;
        for (int32_t i = 0; i < entries; i++) {
            log[i] = weights[first + i];
            table->hard |= log[i] == -INFINITY;
            lowest = log[i] > -INFINITY && log[i] < lowest ? log[i] : lowest;
        }
        for (int32_t i = entries - 1; g->counts.n && i >= 0; i--)
            g->counts.run_end[first + i] =
                i + 1 < entries && log[i] == log[i + 1] ? g->counts.run_end[first + i + 1] : first + i;
        peak = table->peak;
        table->range = peak - lowest;
        for (int32_t i = 0; i < entries; i++) linear[i] = pdb_exp(log[i] - peak);
        if (table->columns) {
            fill_pair(g, table, log, linear);
        } else if (table->rows) {
            memcpy(g->padded_log + table->padded, log, (size_t)entries * sizeof *log);
            memcpy(g->padded_linear + table->padded, linear, (size_t)entries * sizeof *log);
            for (int32_t i = entries; i < pdb_padded(entries); i++) g->padded_log[table->padded + i] = -INFINITY;
        }
    }
}
