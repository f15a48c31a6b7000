#include "sampling/equals.h"

#include "sampling/moves.h"

/* The one value that a pair allows v when the other has `given`; -1 if it allows none, and -2 if several. */
static int32_t follower(const pdb_graph *g, const pdb_link *link, int32_t v, int32_t given) {
    const double *row = g->padded_log + link->offset + given * pdb_padded(g->size[v]);
    int32_t found = -1;
    for (int32_t value = 0; value < g->size[v]; value++) {
        if (row[value] == -INFINITY) continue;
        if (found >= 0) return -2;
        found = value;
    }
    return found;
}

/* The link of the pair's other variable, if v's value decides that one's. */
static int32_t decided_by(const pdb_graph *g, const pdb_link *link, int32_t v) {
    const pdb_table *table = &g->table[g->factor_table[link->factor]];
    pdb_link back = {v, link->offset == table->padded ? pdb_transposed(table) : table->padded, link->factor};
    for (int32_t value = 0; value < g->size[v]; value++)
        if (follower(g, &back, link->other, value) == -2) return -1;
    return back.offset;
}

static void add_class(pdb_equals *e, pdb_memory *memory, const pdb_graph *g, int32_t root) {
    pdb_class class = {.first = (int32_t)e->variable.n, .n = 1, .value = (int32_t)e->value.n};
    PDB_PUSH(memory, e->variable, root);
    e->place[root] = 1, e->link.n = 0;
    for (int32_t i = 0; i < class.n; i++)
        for (int32_t v = e->variable.at[class.first + i], k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
            const pdb_link *link = &g->link[k];
            int32_t offset =
                link->other < 0 || e->place[link->other] || !pdb_is_hard(g, link) ? -1 : decided_by(g, link, v);
            if (offset < 0) continue;
            PDB_PUSH(memory, e->variable, link->other);
            PDB_PUSH(memory, e->link, i);
            PDB_PUSH(memory, e->link, offset);
            e->place[link->other] = ++class.n;
        }
    for (int32_t value = 0; class.n > 1 && value < g->size[root]; value++) {
        int64_t first = e->value.n;
        for (int32_t i = 0, own = value; own >= 0 && i < class.n; i++) {
            if (i) {
                pdb_link link = {.offset = e->link.at[2 * i - 1]};
                own = follower(g, &link, e->variable.at[class.first + i], e->value.at[first + e->link.at[2 * i - 2]]);
            }
            if (own >= 0) PDB_PUSH(memory, e->value, own);
        }
        if (e->value.n - first == class.n) class.settings++;
        else e->value.n = first;
    }
    if (class.settings > 1) PDB_PUSH(memory, e->class, class);
    else e->variable.n = class.first, e->value.n = class.value;
}

void pdb_find_equals(pdb_equals *e, pdb_memory *memory, const pdb_graph *g, const int32_t *variables, int32_t n) {
    int32_t first = (int32_t)e->class.n;
    if (!e->place) e->place = PDB_NEW(memory, int32_t, g->variables);
    for (int32_t i = 0; i < n; i++)
        if (!e->place[variables[i]]) add_class(e, memory, g, variables[i]);
    for (int64_t k = first; k < e->class.n; k++)
        e->class.at[k].fellows = first, e->class.at[k].classes = (int32_t)e->class.n - first;
}

/* Returns 0 if the class is in none of its settings, as it may be under a finite penalty. */
static int propose(pdb_state *s, const pdb_equals *e, const pdb_class *class, pdb_memory *memory, pdb_ints scratch[3]) {
    const int32_t *variables = e->variable.at + class->first, *values = e->value.at + class->value;
    int32_t own = 0;
    while (own < class->settings - 1 && values[own * class->n] != s->x[variables[0]]) own++;
    int32_t other = (own + 1 + pdb_below(s->random, class->settings - 1)) % class->settings;
    for (int32_t i = 0; i < class->n; i++) {
        if (s->x[variables[i]] != values[own * class->n + i]) return 0;
        PDB_PUSH(memory, scratch[0], variables[i]);
        PDB_PUSH(memory, scratch[1], values[other * class->n + i]);
        PDB_PUSH(memory, scratch[2], s->x[variables[i]]);
    }
    return 1;
}

void pdb_move_equals(pdb_state *s, const pdb_equals *e, pdb_memory *memory, pdb_ints scratch[3]) {
    for (const pdb_class *class = e->class.at; class < e->class.at + e->class.n && !pdb_spend(s->watch, class->n);
         class++) {
        const pdb_class *second = e->class.at + class->fellows + pdb_below(s->random, class->classes);
        uint64_t coins = pdb_bits(s->random);
        if (coins & 1) continue; /* a move that is always taken would alternate between two settings */
        scratch[0].n = scratch[1].n = scratch[2].n = 0;
        if (!propose(s, e, class, memory, scratch)) continue;
        if (coins & 2 && second != class && !propose(s, e, second, memory, scratch)) continue;
        pdb_try(s, scratch[0].at, scratch[1].at, scratch[2].at, (int32_t)scratch[0].n, 0);
    }
}
