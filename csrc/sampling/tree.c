#include "sampling/tree.h"

#define AHEAD 16 /* variables; chosen so that a fetch from memory is done in time */
/* Where all of a tree's rows have one small width, `uniform` is that constant, and its loops unroll. Otherwise it is 0.
 */
#define WIDTH(size) (uniform ? uniform : pdb_padded(size))
#define OFFSET(i) (uniform ? (i) * uniform : offsets[i])

/* Multiplies a child's message into its parent's belief. Returns 0 if underflow may have cost accuracy. */
PDB_INLINE int pass_up(const double *belief, int32_t size, const double *rows, double *parent, int32_t parent_size,
                       double *message, double *other_half, int32_t width, int32_t own_width) {
    PDB_EACH(i, width) PDB_OUT(message, i) = PDB_IN(rows, i) * belief[0];
    PDB_EACH(i, width) PDB_OUT(other_half, i) = (pdb_lanes){0};
    /* Two running sums halve the chain of dependent additions. */
    for (int32_t value = 1; value < size; value += 2) {
        pdb_add_scaled(other_half, rows + value * width, belief[value], width);
        if (value + 1 < size) pdb_add_scaled(message, rows + (value + 1) * width, belief[value + 1], width);
    }
    pdb_add(message, other_half, width);
    double total = pdb_padded_total(belief, own_width);
    if (total > 1 || total < 1e-24)
        PDB_EACH(i, width) PDB_OUT(parent, i) *= PDB_IN(message, i) * (0x1p-4 / total);
    else pdb_product(parent, parent, message, width);
    int64_t sound = 0; /* the padding is 0, and so does not count */
    for (int32_t i = 0; i < width; i++) sound += message[i] > 2 * PDB_TINY;
    return sound == parent_size;
}

PDB_INLINE int filter_linear(pdb_state *s, const int32_t *variables, const pdb_node *nodes, int32_t n,
                             const uint8_t *inside, double *beliefs, const int32_t *offsets, int32_t uniform) {
    const pdb_graph *g = s->graph;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i], width = WIDTH(g->size[v]);
        if (i + AHEAD < n) pdb_fetch_unary(g, variables[i + AHEAD]);
        if (g->only_pairs[v]) {
            pdb_linear_field(s, v, inside, beliefs + OFFSET(i), width);
        } else {
            pdb_field(s, v, inside, beliefs + OFFSET(i));
            pdb_exponentiate_padded(beliefs + OFFSET(i), width);
        }
    }
    for (int32_t i = n - 1; i > 0; i--) {
        int32_t size = g->size[variables[i]], parent_size = g->size[variables[nodes[i].parent]];
        double message[16], half[16];
        if (!pass_up(beliefs + OFFSET(i), size, g->padded_linear + nodes[i].up, beliefs + OFFSET(nodes[i].parent),
                     parent_size, uniform ? message : s->row, uniform ? half : s->sums, WIDTH(parent_size),
                     WIDTH(size)))
            return 0;
        if (uniform && s->mass)
            PDB_EACH(k, uniform) PDB_OUT(beliefs + (int64_t)(n + i) * uniform, k) = PDB_IN(message, k);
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

PDB_INLINE void draw_back(pdb_state *s, const int32_t *variables, const pdb_node *nodes, int32_t n,
                          const double *beliefs, const int32_t *offsets, int32_t *values, int linear, int32_t uniform) {
    const pdb_graph *g = s->graph;
    pdb_random random = *s->random;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i], size = g->size[v], width = WIDTH(size);
        const double *belief = beliefs + OFFSET(i);
        double small[16], *row = uniform ? small : s->row;
        PDB_EACH(k, width) PDB_OUT(row, k) = PDB_IN(belief, k);
        if (i) {
            int32_t given = nodes[i].down + values[nodes[i].parent] * width;
            if (linear) pdb_product(row, belief, g->padded_linear + given, width);
            else pdb_add(row, g->padded_log + given, width);
        }
        if (!linear) pdb_exponentiate_padded(row, width);
        int32_t value = pdb_draw_padded(row, size, width, s->x[v], &random, uniform ? NULL : pdb_mass_of(s, v));
        values[i] = value < 0 ? s->x[v] : value;
    }
    *s->random = random;
}

/* Credits each variable's marginal within the tree, which varies far less than its conditional given its parent. The
   messages follow the beliefs, and each belief becomes the marginal. */
PDB_INLINE void credit_marginals(pdb_state *s, const int32_t *variables, const pdb_node *nodes, int32_t n,
                                 double *beliefs, int32_t width) {
    const pdb_graph *g = s->graph;
    for (int32_t i = 0; i < n; i++) {
        double *belief = beliefs + (int64_t)i * width, *mass = pdb_mass_of(s, variables[i]), ratio[16], down[2][16];
        if (i) {
            const double *parent = beliefs + (int64_t)nodes[i].parent * width, *message = belief + (int64_t)n * width;
            const double *rows = g->padded_linear + nodes[i].down;
            int32_t size = g->size[variables[nodes[i].parent]];
            PDB_EACH(k, width) {
                PDB_OUT(ratio, k) = PDB_IN(parent, k) * (1 / (PDB_IN(message, k) + 1e-300));
                PDB_OUT(down[0], k) = PDB_OUT(down[1], k) = (pdb_lanes){0};
            }
            for (int32_t value = 0; value < width; value++)
                if (value < size) pdb_add_scaled(down[value & 1], rows + value * width, ratio[value], width);
            PDB_EACH(k, width) PDB_OUT(belief, k) *= PDB_IN(down[0], k) + PDB_IN(down[1], k);
        } else {
            double scale = 1 / pdb_padded_total(belief, width);
            PDB_EACH(k, width) PDB_OUT(belief, k) *= scale;
        }
        for (int32_t k = 0; mass && k < g->size[variables[i]]; k++) mass[k] += belief[k];
    }
}

PDB_INLINE int draw_linear(pdb_state *s, const int32_t *variables, const pdb_node *nodes, int32_t n,
                           const uint8_t *inside, double *beliefs, const int32_t *offsets, int32_t *values,
                           int32_t uniform) {
    if (!filter_linear(s, variables, nodes, n, inside, beliefs, offsets, uniform)) return 0;
    draw_back(s, variables, nodes, n, beliefs, offsets, values, 1, uniform);
    if (uniform && s->mass) credit_marginals(s, variables, nodes, n, beliefs, uniform);
    return 1;
}

PDB_INLINE void draw_tree(pdb_state *s, const int32_t *variables, const pdb_node *nodes, int32_t n,
                          const uint8_t *inside, double *beliefs, int32_t *offsets, int32_t *values) {
    const pdb_graph *g = s->graph;
    int32_t used = 0, uniform = pdb_padded(g->size[variables[0]]), drawn;
    for (int32_t i = 0; i < n; i++) {
        int32_t width = pdb_padded(g->size[variables[i]]);
        offsets[i] = used;
        used += width;
        uniform = width == uniform ? uniform : 0;
        if (i < AHEAD) pdb_fetch_unary(g, variables[i]);
    }
    if (uniform == 4) drawn = draw_linear(s, variables, nodes, n, inside, beliefs, offsets, values, 4);
    else if (uniform == 8) drawn = draw_linear(s, variables, nodes, n, inside, beliefs, offsets, values, 8);
    else if (uniform == 12) drawn = draw_linear(s, variables, nodes, n, inside, beliefs, offsets, values, 12);
    else drawn = draw_linear(s, variables, nodes, n, inside, beliefs, offsets, values, 0);
    if (!drawn) {
        filter_in_logs(s, variables, nodes, n, inside, beliefs, offsets);
        draw_back(s, variables, nodes, n, beliefs, offsets, values, 0, 0);
    }
    pdb_spend(s->watch, (int64_t)used * g->size[variables[0]] / 32 + n);
}

PDB_DISPATCH(pdb_draw_tree, draw_tree, s->graph->avx2,
             (pdb_state * s, const int32_t *variables, const pdb_node *nodes, int32_t n, const uint8_t *inside,
              double *beliefs, int32_t *offsets, int32_t *values),
             (s, variables, nodes, n, inside, beliefs, offsets, values))
