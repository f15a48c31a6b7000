#include "sampling/tied.h"

#include "sampling/moves.h"

#define MOST_DEPTH 3 /* this and the next are chosen to keep a move linear in its members */
#define MOST_FOR_EACH_MEMBER 8
/* Scoring a group in which order matters takes a pass over it, so the surroundings keep out of large ones. */
#define LARGEST_ORDERED_GROUP 256

static void include(pdb_tied *t, int32_t v, pdb_tied_node node) {
    t->in_region[v] = 1;
    PDB_PUSH(t->memory, t->variables, v);
    PDB_PUSH(t->memory, t->nodes, node);
}

/* The link of v to the region, if it has just one, and is not costly. */
static const pdb_link *only_link(const pdb_graph *g, const pdb_tied *t, int32_t v, int32_t group) {
    const pdb_link *found = NULL;
    if (g->link_start[v + 1] - g->link_start[v] > 64 || pdb_is_counted(&g->counts, v)) return NULL;
    for (const pdb_link *link = g->link + g->link_start[v]; link < g->link + g->link_start[v + 1]; link++) {
        if (link->other >= 0 && t->in_region[link->other]) {
            if (found) return NULL;
            found = link;
        } else if (link->other == PDB_GROUP_LINK) {
            int32_t members = g->member_start[link->factor + 1] - g->member_start[link->factor];
            if (link->factor == group) return NULL;
            if (members > LARGEST_ORDERED_GROUP && !g->table[g->group_table[link->factor]].symmetric) return NULL;
        }
    }
    return found;
}

/* Which variables are chosen must not depend on any value that the move may change. */
static void grow(const pdb_graph *g, pdb_tied *t, int32_t group, int32_t depth) {
    int64_t most = MOST_FOR_EACH_MEMBER * t->variables.n;
    for (int32_t i = 0; i < t->variables.n && t->nodes.at[i].depth < depth; i++)
        for (int32_t v = t->variables.at[i], k = g->link_start[v]; k < g->link_start[v + 1] && t->variables.n < most;
             k++) {
            int32_t other = g->link[k].other;
            const pdb_link *back = other < 0 || t->in_region[other] ? NULL : only_link(g, t, other, group);
            if (back)
                include(t, other, (pdb_tied_node){i, g->link[k].offset, back->offset, t->nodes.at[i].depth + 1, 0, 0});
        }
}

/* Each variable's log weights from the factors that hold no other variable of the region. */
PDB_INLINE void find_fields(pdb_state *s, pdb_tied *t) {
    const pdb_graph *g = s->graph;
    int32_t used = 0, n = (int32_t)t->variables.n;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = t->variables.at[i];
        t->nodes.at[i].offset = used;
        t->nodes.at[i].old = s->x[v];
        used += pdb_padded(g->size[v]);
        pdb_count_in_groups(s, v, s->x[v], -1);
    }
    PDB_RESERVE(t->memory, t->fields, used);
    PDB_RESERVE(t->memory, t->beliefs, used);
    for (int32_t i = 0; i < n; i++) {
        int32_t v = t->variables.at[i], width = pdb_padded(g->size[v]);
        double *field = t->fields.at + t->nodes.at[i].offset, *belief = t->beliefs.at + t->nodes.at[i].offset;
        for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++)
            t->inside[k] = g->link[k].other < 0 || t->in_region[g->link[k].other];
        pdb_count_in_groups(s, v, s->x[v], 1);
        pdb_field(s, v, t->inside, field);
        pdb_count_in_groups(s, v, s->x[v], -1);
        PDB_EACH(j, width) PDB_OUT(belief, j) = PDB_IN(field, j);
        pdb_exponentiate_padded(belief, width);
    }
    for (int32_t i = 0; i < n; i++) pdb_count_in_groups(s, t->variables.at[i], s->x[t->variables.at[i]], 1);
}

/* Adds the members' log beliefs to `tied`. Returns 0 if weights are so extreme that underflow may have cost accuracy.
 */
PDB_INLINE int filter(pdb_state *s, pdb_tied *t, int32_t members, double *tied) {
    const pdb_graph *g = s->graph;
    for (int32_t i = (int32_t)t->variables.n - 1; i >= 0; i--) {
        const pdb_tied_node *node = &t->nodes.at[i];
        const double *belief = t->beliefs.at + node->offset;
        int32_t size = g->size[t->variables.at[i]];
        if (i < members) {
            for (int32_t value = 0; value < size; value++) {
                if (belief[value] < PDB_TINY && t->fields.at[node->offset + value] > -INFINITY) return 0;
                tied[value] += log(belief[value]);
            }
            continue;
        }
        int32_t parent_size = g->size[t->variables.at[node->parent]], width = pdb_padded(parent_size);
        double *parent = t->beliefs.at + t->nodes.at[node->parent].offset;
        PDB_EACH(j, width) PDB_OUT(s->row, j) = (pdb_lanes){0};
        for (int32_t value = 0; value < size; value++)
            pdb_add_scaled(s->row, g->padded_linear + node->up + value * width, belief[value], width);
        for (int32_t value = 0; value < parent_size; value++)
            if (s->row[value] < 2 * PDB_TINY) return 0;
        pdb_product(parent, parent, s->row, width);
    }
    return 1;
}

PDB_INLINE void move_tied(pdb_state *s, pdb_tied *t, int32_t group) {
    const pdb_graph *g = s->graph;
    int32_t first = g->member_start[group], end = g->member_start[group + 1];
    int32_t leader = first + pdb_below(s->random, end - first), old = s->x[g->member[leader]];
    if (!g->own_labels[leader] || pdb_is_counted(&g->counts, g->member[leader])) return;
    if (!t->in_region) {
        t->in_region = PDB_NEW(t->memory, uint8_t, g->variables);
        t->inside = PDB_NEW(t->memory, uint8_t, g->link_start[g->variables]);
    }
    int32_t labels = g->size[g->member[leader]];
    PDB_RESERVE(t->memory, t->tied, labels);
    double *tied = memset(t->tied.at, 0, (size_t)labels * sizeof *tied);
    t->variables.n = t->nodes.n = 0;
    for (int32_t k = first; k < end; k++) {
        if (!g->own_labels[k] || pdb_is_counted(&g->counts, g->member[k])) continue;
        /* Taking a value that other members have could not be undone by this move. */
        if (s->x[g->member[k]] == old) include(t, g->member[k], (pdb_tied_node){.parent = -1});
        else tied[s->x[g->member[k]]] = -INFINITY;
    }
    int32_t members = (int32_t)t->variables.n;
    grow(g, t, group, 1 + pdb_below(s->random, MOST_DEPTH));
    find_fields(s, t);
    int32_t n = (int32_t)t->variables.n, value = -1;
    const int32_t *variables = t->variables.at;
    const double *table = g->log + g->table_start[g->group_table[group]];
    double pairs = members * (members - 1.0) / 2;
    for (int32_t i = 0; i < n; i++) t->in_region[variables[i]] = 0;
    pdb_spend(s->watch, 8 * (int64_t)n + end - first);
    if (members > 1 && filter(s, t, members, tied)) {
        for (int32_t l = 0; l < labels; l++) tied[l] += pairs * table[l * labels + l];
        pdb_exponentiate(tied, labels);
        value = pdb_draw(tied, labels, s->sums, s->random, NULL);
    }
    if (value < 0 || value == old) return;

    /* What the proposal's own model gains; the test is on how much more the graph does. */
    double gain = pairs * (table[value * labels + value] - table[old * labels + old]);
    PDB_RESERVE(t->memory, t->values, n);
    int32_t *values = t->values.at;
    for (int32_t i = 0; i < n; i++) {
        const pdb_tied_node *node = &t->nodes.at[i];
        values[i] = value;
        if (i >= members) {
            int32_t size = g->size[variables[i]], width = pdb_padded(size);
            int32_t row = node->down + values[node->parent] * width,
                    was = node->down + t->nodes.at[node->parent].old * width;
            pdb_product(s->row, t->beliefs.at + node->offset, g->padded_linear + row, width);
            values[i] = pdb_draw_padded(s->row, size, width, node->old, s->random, NULL);
            if (values[i] < 0) return;
            gain += g->padded_log[row + values[i]] - g->padded_log[was + node->old];
        }
        gain += t->fields.at[node->offset + values[i]] - t->fields.at[node->offset + node->old];
    }
    if (pdb_accept(s->random, pdb_assign(s, variables, values, n) - gain)) return;
    for (int32_t i = 0; i < n; i++) pdb_set(s, variables[i], t->nodes.at[i].old);
    pdb_tally_change(s);
}

PDB_DISPATCH(pdb_move_tied, move_tied, s->graph->avx2, (pdb_state * s, pdb_tied *t, int32_t group), (s, t, group))
