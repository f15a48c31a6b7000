#include "tree.h"

/* Multiplies a child's message into its parent's belief. Returns 0 if underflow may have cost accuracy. */
PDB_INLINE int pass_up(const double *belief, int32_t size, const double *rows, double *parent, int32_t parent_size,
                       double *message, double *other_half, int32_t width) {
    PDB_EACH(i, width) PDB_OUT(message, i) = PDB_IN(rows, i) * belief[0];
    PDB_EACH(i, width) PDB_OUT(other_half, i) = (pdb_lanes){0};
    /* Two running sums halve the chain of dependent additions. */
    for (int32_t value = 1; value < size; value += 2) {
        pdb_add_scaled(other_half, rows + value * width, belief[value], width);
        if (value + 1 < size) pdb_add_scaled(message, rows + (value + 1) * width, belief[value + 1], width);
    }
    pdb_add(message, other_half, width);
    double total = pdb_padded_total(belief, pdb_padded(size));
    if (total > 1 || total < 1e-24)
        PDB_EACH(i, width) PDB_OUT(parent, i) *= PDB_IN(message, i) * (0x1p-4 / total);
    else pdb_product(parent, parent, message, width);
    int sound = 1;
    for (int32_t i = 0; i < width; i++) sound &= (message[i] > 2 * PDB_TINY) | (i >= parent_size);
    return sound;
}

PDB_INLINE int filter_linear(pdb_state *s, const int32_t *variables, const pdb_node *nodes, int32_t n,
                             const uint8_t *inside, double *beliefs, const int32_t *offsets) {
    const pdb_graph *g = s->graph;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i], size = g->size[v];
        if (i + 256 < n) pdb_fetch_unary(g, variables[i + 256]);
        if (g->only_pairs[v]) {
            pdb_linear_field(s, v, inside, beliefs + offsets[i], pdb_padded(size));
        } else {
            pdb_field(s, v, inside, beliefs + offsets[i]);
            pdb_exponentiate_padded(beliefs + offsets[i], pdb_padded(size));
        }
    }
    for (int32_t i = n - 1; i > 0; i--) {
        int32_t size = g->size[variables[i]], parent_size = g->size[variables[nodes[i].parent]];
        const double *rows = g->padded_linear + nodes[i].up, *belief = beliefs + offsets[i];
        double *parent = beliefs + offsets[nodes[i].parent], message[16], half[16];
        int sound;
        /* Constant widths keep the message in registers. */
        if (parent_size <= 4) sound = pass_up(belief, size, rows, parent, parent_size, message, half, 4);
        else if (parent_size <= 8) sound = pass_up(belief, size, rows, parent, parent_size, message, half, 8);
        else if (parent_size <= 12) sound = pass_up(belief, size, rows, parent, parent_size, message, half, 12);
        else if (parent_size <= 16) sound = pass_up(belief, size, rows, parent, parent_size, message, half, 16);
        else sound = pass_up(belief, size, rows, parent, parent_size, s->row, s->sums, pdb_padded(parent_size));
        if (!sound) return 0;
    }
    return pdb_largest(beliefs, g->size[variables[0]]) > 2 * PDB_TINY;
}

PDB_INLINE void filter_in_logs(pdb_state *s, const int32_t *variables, const pdb_node *nodes, int32_t n,
                               const uint8_t *inside, double *beliefs, const int32_t *offsets) {
    const pdb_graph *g = s->graph;
    for (int32_t i = 0; i < n; i++) pdb_field(s, variables[i], inside, beliefs + offsets[i]);
    for (int32_t i = n - 1; i > 0; i--) {
        int32_t size = g->size[variables[i]], width = pdb_padded(size);
        const double *rows = g->padded_log + nodes[i].down, *belief = beliefs + offsets[i];
        double peak = pdb_largest(belief, size), *parent = beliefs + offsets[nodes[i].parent];
        for (int32_t value = 0; value < g->size[variables[nodes[i].parent]]; value++) {
            PDB_EACH(k, width) PDB_OUT(s->row, k) = PDB_IN(belief, k) + PDB_IN(rows + value * width, k);
            double shift = pdb_exponentiate(s->row, size), total = 0;
            for (int32_t k = 0; k < size; k++) total += s->row[k];
            parent[value] += total > 0 ? shift - peak + log(total) : -INFINITY;
        }
    }
}

PDB_INLINE void draw_tree(pdb_state *s, const int32_t *variables, const pdb_node *nodes, int32_t n,
                          const uint8_t *inside, double *beliefs, int32_t *offsets, int32_t *values) {
    const pdb_graph *g = s->graph;
    int32_t used = 0;
    for (int32_t i = 0; i < n; used += pdb_padded(g->size[variables[i++]])) {
        offsets[i] = used;
        if (i < 256) pdb_fetch_unary(g, variables[i]);
    }
    int linear = filter_linear(s, variables, nodes, n, inside, beliefs, offsets);
    if (!linear) filter_in_logs(s, variables, nodes, n, inside, beliefs, offsets);

    pdb_random random = *s->random;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i], size = g->size[v], width = pdb_padded(size);
        double *belief = beliefs + offsets[i];
        if (i) {
            int32_t row = nodes[i].down + values[nodes[i].parent] * width;
            if (linear) pdb_product(belief, belief, g->padded_linear + row, width);
            else pdb_add(belief, g->padded_log + row, width);
        }
        if (!linear) pdb_exponentiate_padded(belief, width);
        values[i] = pdb_draw_padded(belief, size, width, s->x[v], &random, pdb_mass_of(s, v));
        if (values[i] < 0) values[i] = s->x[v];
    }
    *s->random = random;
    pdb_spend(s->watch, (int64_t)used * g->size[variables[0]] / 32 + n);
}

PDB_DISPATCH(pdb_draw_tree, draw_tree, s->graph->avx2,
             (pdb_state * s, const int32_t *variables, const pdb_node *nodes, int32_t n, const uint8_t *inside,
              double *beliefs, int32_t *offsets, int32_t *values),
             (s, variables, nodes, n, inside, beliefs, offsets, values))
