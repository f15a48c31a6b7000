/* Finds the agents and options of worm.h in a graph's counts. */
#include "sampling/worm.h"

#define STEEP 4          /* a count is full where one more would cost this much; chosen */
#define LEAST_SHARE 1e-9 /* of an agent's draws, for a possible option: far above what rounding could lose */
#define BALANCINGS 16    /* chosen: it only tunes a proposal */

static int32_t capacity_of(const pdb_graph *g, int32_t count, const uint8_t *is_wanted) {
    const pdb_counts *c = &g->counts;
    int32_t first = c->term_start[count], end = c->term_start[count + 1];
    if (c->clash[count] || c->literal_start[end] - c->literal_start[first] != end - first) return 0;
    for (int32_t term = first; term < end; term++)
        if (c->amount[term] != 1 || !is_wanted[c->variable[c->literal_start[term]]]) return 0;
    const double *table = g->log + c->offset[count] + c->base[count];
    for (int32_t total = 1; c->base[count] + total < pdb_highest_total(g, count); total++)
        if (table[total + 1] < table[total] - STEEP) return total;
    return 0;
}

static int32_t count_for(const pdb_agents *a, const pdb_graph *g, int32_t v, int32_t value, int32_t except) {
    PDB_EACH_USE(use, &g->counts, v, value) if (a->capacity[use->count] && use->count != except) return use->count;
    return -1;
}

static int is_only_seated(const pdb_agents *a, const pdb_graph *g, int32_t v, int32_t most_uses) {
    const pdb_counts *c = &g->counts;
    int is_so = g->link_start[v] == g->link_start[v + 1] && !pdb_is_tallied(g, v);
    for (int32_t value = 0; is_so && value < g->size[v]; value++) {
        is_so = PDB_USES(c, v, value + 1) - PDB_USES(c, v, value) <= most_uses;
        PDB_EACH_USE(use, c, v, value) {
            int32_t over = c->base[use->count] + a->capacity[use->count] + 1;
            is_so &= a->capacity[use->count] && pdb_weight_throughout(g, use->count, over, INT32_MAX) == -INFINITY;
        }
    }
    return is_so;
}

/* The at-most-one on one side of a matching whose pairs are variables. */
static void add_owner(pdb_agents *a, pdb_memory *memory, const pdb_graph *g, int32_t count, uint8_t *is_taken) {
    const pdb_counts *c = &g->counts;
    int32_t first = c->literal_start[c->term_start[count]], end = c->literal_start[c->term_start[count + 1]],
            shared = 0;
    for (int32_t k = first; k < end; k++) {
        if (g->size[c->variable[k]] != 2 || is_taken[c->variable[k]] ||
            (k > first && c->variable[k] == c->variable[k - 1]))
            return;
        shared += count_for(a, g, c->variable[k], c->value[k], count) >= 0;
    }
    if (!shared) return;
    const double *table = g->log + c->offset[count] + c->base[count];
    PDB_PUSH(memory, a->option, ((pdb_option){-1, 0, -1, 0, table[0] - table[1], 0}));
    for (int32_t k = first; k < end; k++) {
        int32_t v = c->variable[k], value = c->value[k];
        const double *unary = g->padded_log + g->unary[v];
        double weight = unary[value] - (unary[!value] > -INFINITY ? unary[!value] : 0);
        PDB_PUSH(memory, a->option, ((pdb_option){v, value, count_for(a, g, v, value, count), 0, weight, 0}));
        is_taken[v] = 1;
        a->is_walked[v] = is_only_seated(a, g, v, 2) && PDB_USES(c, v, !value) == PDB_USES(c, v, !value + 1) &&
                          unary[!value] > -INFINITY;
    }
    PDB_PUSH(memory, a->start, (int32_t)a->option.n);
}

static void add_variable(pdb_agents *a, pdb_memory *memory, const pdb_graph *g, int32_t v) {
    int32_t seated = 0;
    for (int32_t value = 0; value < g->size[v]; value++) seated |= count_for(a, g, v, value, -1) >= 0;
    for (int32_t value = 0; seated && value < g->size[v]; value++)
        PDB_PUSH(memory, a->option,
                 ((pdb_option){v, value, count_for(a, g, v, value, -1), 0, g->padded_log[g->unary[v] + value], 0}));
    a->is_walked[v] = seated && is_only_seated(a, g, v, 1);
    if (seated) PDB_PUSH(memory, a->start, (int32_t)a->option.n);
}

/* Notes each option's share in `keeps`, with its count's price added, and how many agents each count then expects. */
static void add_up(pdb_agents *a, const double *price, double *expected) {
    for (int64_t agent = 0; agent + 1 < a->start.n; agent++) {
        pdb_option *first = a->option.at + a->start.at[agent], *end = a->option.at + a->start.at[agent + 1];
        double peak = -1e300, total = 1e-300;
        for (pdb_option *o = first; o < end; o++)
            peak = o->weight + price[o->count] > peak ? o->weight + price[o->count] : peak;
        for (pdb_option *o = first; o < end; o++) total += o->keeps = pdb_exp(o->weight + price[o->count] - peak);
        for (pdb_option *o = first; o < end; o++) expected[o->count] += o->keeps /= total;
    }
}

/* Turns one agent's shares into weights and aliases (Vose 1991). */
static void make_aliases(pdb_option *option, int32_t first, int32_t end) {
    double total = 1e-300;
    for (pdb_option *o = option + first; o < option + end; o++)
        total += o->keeps += o->weight > -INFINITY ? LEAST_SHARE : 0;
    int32_t largest = first;
    for (int32_t k = first; k < end; k++) {
        option[k].weight = log(option[k].keeps);
        option[k].keeps *= (end - first) / total;
        largest = option[k].keeps > option[largest].keeps ? k : largest;
    }
    for (int32_t k = first; k < end; k++) option[k].alias = largest;
    for (int32_t scanned = first, giver = first; scanned < end; scanned++)
        for (int32_t k = scanned; k <= scanned && option[k].keeps < 1; k = giver) {
            while (giver < end && option[giver].keeps < 1) giver++;
            if (giver == end) return;
            option[k].alias = giver;
            option[giver].keeps -= 1 - option[k].keeps;
        }
}

/* Prices that fill each count about to its capacity (Sinkhorn 1964), so that walks neither crowd nor shun it. */
static void balance(pdb_agents *a, pdb_memory *memory, const pdb_graph *g) {
    const pdb_counts *c = &g->counts;
    double *scratch = PDB_NEW(memory, double, 2 * ((int64_t)c->n + 1)), *price = scratch + 1,
           *expected = price + c->n + 1;
    for (int round = 0; add_up(a, price, expected), round < BALANCINGS; round++)
        for (int32_t count = 0; count < c->n; expected[count++] = 0) {
            if (!(expected[count] > 0)) continue;
            const double *full = g->log + c->offset[count] + c->base[count] + a->capacity[count];
            price[count] = fmin(price[count] + log(a->capacity[count] / expected[count]), full[0] - full[-1]);
        }
    for (int64_t k = 0; k + 1 < a->start.n; k++) make_aliases(a->option.at, a->start.at[k], a->start.at[k + 1]);
    pdb_release(memory, scratch);
}

void pdb_find_agents(pdb_agents *a, pdb_memory *memory, const pdb_graph *g, const uint8_t *is_wanted) {
    const pdb_counts *c = &g->counts;
    if (!c->n) return;
    uint8_t *is_taken = PDB_NEW(memory, uint8_t, g->variables);
    a->is_walked = PDB_NEW(memory, uint8_t, g->variables);
    a->capacity = PDB_NEW(memory, int32_t, c->n);
    a->seat_start = PDB_NEW(memory, int32_t, c->n + 1);
    PDB_PUSH(memory, a->start, 0);
    for (int32_t count = 0; count < c->n; count++) a->capacity[count] = capacity_of(g, count, is_wanted);
    for (int32_t count = 0; count < c->n; count++)
        if (a->capacity[count] == 1) add_owner(a, memory, g, count, is_taken);
    for (int32_t v = 0; v < g->variables; v++)
        if (!is_taken[v]) add_variable(a, memory, g, v);
    for (int64_t k = 0; k < a->option.n; k++) a->seat_start[a->option.at[k].count + 1] += a->option.at[k].count >= 0;
    for (int32_t count = 0; count < c->n; count++) a->seat_start[count + 1] += a->seat_start[count];
    if (a->option.n) balance(a, memory, g);
    pdb_release(memory, is_taken);
}
