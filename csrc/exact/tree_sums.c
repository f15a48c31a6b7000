#include "exact/tree_sums.h"

/* Underflow loses at most 1e-300 of a product of weights. Divided by a total above this, and then compared with a
   message above this, the loss is still far below rounding. */
#define LEAST 1e-100

/* A constant width lets the compiler keep a row in registers. */
#define WITH_WIDTH(width, call, ...)         \
    ((width) == 4    ? call(__VA_ARGS__, 4)  \
     : (width) == 8  ? call(__VA_ARGS__, 8)  \
     : (width) == 12 ? call(__VA_ARGS__, 12) \
                     : call(__VA_ARGS__, width))

double pdb_find_tree(const pdb_graph *g, const int32_t *variables, int32_t n, pdb_branch *branches) {
    int64_t links = 0;
    for (int32_t i = 0; i < n; i++) {
        if (!g->only_pairs[variables[i]]) return INFINITY;
        links += g->link_start[variables[i] + 1] - g->link_start[variables[i]];
    }
    if (links != 2 * ((int64_t)n - 1)) return INFINITY;
    double entries = g->size[variables[0]];
    branches[0] = (pdb_branch){variables[0], -1, -1};
    for (int32_t i = 0, found = 1; i < found; i++)
        for (int32_t v = branches[i].variable, k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
            if (g->link[k].factor == branches[i].factor) continue;
            if (found == n) return INFINITY;
            branches[found++] = (pdb_branch){g->link[k].other, i, g->link[k].factor};
            entries += (double)g->size[v] * g->size[g->link[k].other];
        }
    return entries;
}

static inline int is_first(const pdb_graph *g, int32_t factor, int32_t variable) {
    return g->scope[g->scope_start[factor]] == variable;
}

/* A pair's padded rows, one for each value of this variable. */
static inline const double *rows_for(const pdb_graph *g, int32_t factor, int32_t variable) {
    const pdb_table *table = &g->table[g->factor_table[factor]];
    return g->padded_linear + (is_first(g, factor, variable) ? table->padded : pdb_transposed(table));
}

PDB_INLINE void combine_rows(double *restrict out, const double *restrict rows, const double *restrict amounts,
                             int32_t n, int32_t width) {
    PDB_EACH(i, width) PDB_OUT(out, i) = PDB_IN(rows, i) * amounts[0];
    for (int32_t k = 1; k < n; k++) pdb_add_scaled(out, rows + k * width, amounts[k], width);
}

PDB_INLINE void add_outer(double *restrict out, const double *restrict amounts, int32_t n, const double *restrict row,
                          int32_t width) {
    for (int32_t k = 0; k < n; k++) pdb_add_scaled(out + k * width, row, amounts[k], width);
}

/* Starts each belief at its unary weights. Returns the log of all that the tables have been divided by. */
PDB_INLINE double load_beliefs(pdb_tree_sums *t, const pdb_branch *branches, int32_t n) {
    const pdb_graph *g = t->state->graph;
    double peaks = 0;
    int64_t used = 0;
    PDB_RESERVE(t->memory, t->row_start, n);
    for (int32_t i = 0; i < n; i++) {
        t->row_start.at[i] = used;
        used += pdb_padded(g->size[branches[i].variable]);
        if (i) used += pdb_padded(g->size[branches[branches[i].parent].variable]);
    }
    PDB_RESERVE(t->memory, t->rows, used);
    for (int32_t i = 0; i < n && !pdb_spend(t->state->watch, 1); i++) {
        int32_t v = branches[i].variable;
        double *belief = t->rows.at + t->row_start.at[i];
        PDB_EACH(k, pdb_padded(g->size[v])) PDB_OUT(belief, k) = PDB_IN(g->padded_linear + g->unary[v], k);
        peaks += g->table[g->unary_table[v]].peak + (i ? g->table[g->factor_table[branches[i].factor]].peak : 0);
    }
    return peaks;
}

PDB_INLINE double sum_upwards(pdb_tree_sums *t, const pdb_branch *branches, int32_t n) {
    const pdb_graph *g = t->state->graph;
    double log_total = load_beliefs(t, branches, n), pending = 1;
    for (int32_t i = n - 1;; i--) {
        int32_t v = branches[i].variable, size = g->size[v], width = pdb_padded(size);
        double *belief = t->rows.at + t->row_start.at[i], *message = belief + width, total = 0, least = 1;
        if (pdb_spend(t->state->watch, 1 + (int64_t)size * width / 64)) return -INFINITY;
        for (int32_t k = 0; k < size; k++) total += belief[k];
        if (!(total > LEAST)) return NAN;
        double scale = 1 / total;
        PDB_EACH(k, width) PDB_OUT(belief, k) *= scale;
        pending *= total;
        if (!i) return log_total + log(pending);
        if (pending < LEAST || pending > 1 / LEAST) {
            log_total += log(pending);
            pending = 1;
        }
        int32_t parent_size = g->size[branches[branches[i].parent].variable], parent_width = pdb_padded(parent_size);
        double *parent = t->rows.at + t->row_start.at[branches[i].parent];
        WITH_WIDTH(parent_width, combine_rows, message, rows_for(g, branches[i].factor, v), belief, size);
        pdb_product(parent, parent, message, parent_width);
        for (int32_t k = 0; k < parent_size; k++) least = message[k] < least ? message[k] : least;
        if (!(least > LEAST)) return NAN;
    }
}

PDB_INLINE void sum_tree(pdb_tree_sums *t, const pdb_branch *branches, int32_t n, double *log_total) {
    *log_total = sum_upwards(t, branches, n);
}

PDB_DISPATCH(pdb_sum_tree, sum_tree, t->state->graph->avx2,
             (pdb_tree_sums * t, const pdb_branch *branches, int32_t n, double *log_total), (t, branches, n, log_total))

/* Pairs in a row that share a table and a destination have their marginals summed before the table multiplies in. */
typedef struct {
    const double *rows; /* one for each value of the parent */
    double *out;
    int32_t parent_size, size, parent_is_first;
} pair_run;

static void end_run(const pair_run *run, const double *pairs) {
    int32_t width = pdb_padded(run->size);
    int32_t parent_stride = run->parent_is_first ? run->size : 1, stride = run->parent_is_first ? 1 : run->parent_size;
    for (int32_t p = 0; p < run->parent_size; p++)
        for (int32_t k = 0; k < run->size; k++)
            run->out[p * parent_stride + k * stride] += pairs[p * width + k] * run->rows[p * width + k];
}

/* Each belief becomes its variable's marginal. */
PDB_INLINE void add_marginals(pdb_tree_sums *t, const pdb_branch *branches, int32_t n, double *expected,
                              const int32_t *expected_start) {
    pdb_state *s = t->state;
    const pdb_graph *g = s->graph;
    pair_run run = {0};
    for (int32_t i = 0; i < n; i++) {
        int32_t v = branches[i].variable, size = g->size[v], width = pdb_padded(size), factor = branches[i].factor;
        double *belief = t->rows.at + t->row_start.at[i], *ratio = belief + width, *mass = pdb_mass_of(s, v);
        if (pdb_spend(s->watch, 1 + (int64_t)size * width / 32)) return;
        if (i) {
            int32_t above = branches[branches[i].parent].variable, parent_size = g->size[above];
            const double *parent = t->rows.at + t->row_start.at[branches[i].parent], *rows = rows_for(g, factor, above);
            /* The padding of a message is zero, and a value too small to matter keeps 0 / 0 away. */
            PDB_EACH(k, pdb_padded(parent_size)) PDB_OUT(ratio, k) = PDB_IN(parent, k) / (PDB_IN(ratio, k) + 1e-300);
            if (expected_start && expected_start[factor] >= 0) {
                if (run.rows != rows || run.out != expected + expected_start[factor]) {
                    end_run(&run, t->pairs.at);
                    run = (pair_run){rows, expected + expected_start[factor], parent_size, size,
                                     is_first(g, factor, above)};
                    PDB_RESERVE(t->memory, t->pairs, (int64_t)parent_size * width);
                    memset(t->pairs.at, 0, (size_t)parent_size * (size_t)width * sizeof(double));
                }
                WITH_WIDTH(width, add_outer, t->pairs.at, ratio, parent_size, belief);
            }
            WITH_WIDTH(width, combine_rows, s->row, rows, ratio, parent_size);
            pdb_product(belief, belief, s->row, width);
        }
        for (int32_t k = 0; mass && k < size; k++) mass[k] += belief[k];
    }
    end_run(&run, t->pairs.at);
}

PDB_DISPATCH(pdb_add_tree_marginals, add_marginals, t->state->graph->avx2,
             (pdb_tree_sums * t, const pdb_branch *branches, int32_t n, double *expected,
              const int32_t *expected_start),
             (t, branches, n, expected, expected_start))
