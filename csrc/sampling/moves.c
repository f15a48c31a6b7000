#include "sampling/moves.h"

static void swap_values(pdb_state *s, const int32_t *variables, int32_t n, int32_t a, int32_t b) {
    for (int32_t i = 0; i < n; i++) pdb_set(s, variables[i], a + b - s->x[variables[i]]);
}

void pdb_relabel(pdb_state *s, const pdb_sets *sets, pdb_memory *memory, pdb_ints *changed) {
    const int32_t *size = s->graph->size;
    for (int64_t set = 0; set + 1 < sets->start.n && !s->watch->stopped; set++) {
        const int32_t *members = sets->variable.at + sets->start.at[set];
        int32_t n = sets->start.at[set + 1] - sets->start.at[set], leader = members[pdb_below(s->random, n)];
        int32_t a = s->x[leader], b = pdb_below(s->random, size[leader]);
        if (a == b) continue;
        changed->n = 0;
        for (int32_t i = 0; i < n; i++)
            if (size[members[i]] == size[leader] && (s->x[members[i]] == a || s->x[members[i]] == b))
                PDB_PUSH(memory, *changed, members[i]);
        n = (int32_t)changed->n;
        double before = pdb_energy(s, changed->at, n);
        swap_values(s, changed->at, n, a, b);
        if (!pdb_accept(s->random, pdb_energy(s, changed->at, n) - before + pdb_tally_change(s))) {
            swap_values(s, changed->at, n, a, b);
            pdb_tally_change(s);
        }
        pdb_spend(s->watch, n);
    }
}

static void trade_pair(pdb_state *s, const int32_t pair[2]) {
    const int32_t *size = s->graph->size;
    int32_t old[2] = {s->x[pair[0]], s->x[pair[1]]};
    int exchange = size[pair[0]] == size[pair[1]] && pdb_bits(s->random) & 1;
    double before = pdb_energy(s, pair, 2);
    for (int k = 0; k < 2; k++) pdb_set(s, pair[k], exchange ? old[1 - k] : pdb_below(s->random, size[pair[k]]));
    double gain = pdb_energy(s, pair, 2) - before;
    if (gain > -INFINITY && pdb_accept(s->random, gain + pdb_tally_change(s))) return;
    for (int k = 0; k < 2; k++) pdb_set(s, pair[k], old[k]);
    pdb_tally_change(s);
}

void pdb_trade(pdb_state *s, const pdb_sets *sets) {
    for (int64_t set = 0; set + 1 < sets->start.n; set++) {
        const int32_t *members = sets->variable.at + sets->start.at[set];
        int32_t n = sets->start.at[set + 1] - sets->start.at[set];
        for (int32_t i = 0; i < n && !pdb_spend(s->watch, 4); i++) {
            int32_t pair[2] = {members[i], members[(i + 1 + pdb_below(s->random, n - 1)) % n]};
            trade_pair(s, pair);
        }
    }
}

double pdb_assign(pdb_state *s, const int32_t *variables, const int32_t *values, int32_t n) {
    double before = pdb_energy(s, variables, n);
    for (int32_t i = 0; i < n; i++) pdb_set(s, variables[i], values[i]);
    return pdb_energy(s, variables, n) - before + pdb_tally_change(s);
}

int pdb_try(pdb_state *s, const int32_t *variables, const int32_t *values, const int32_t *old, int32_t n,
            double correction) {
    if (pdb_accept(s->random, pdb_assign(s, variables, values, n) + correction)) return 1;
    for (int32_t i = 0; i < n; i++) pdb_set(s, variables[i], old[i]);
    pdb_tally_change(s);
    return 0;
}

static void propose_swap(pdb_state *s, int32_t one, int32_t other, pdb_memory *memory, pdb_ints scratch[3]) {
    const pdb_counts *c = &s->graph->counts;
    scratch[0].n = scratch[1].n = scratch[2].n = 0;
    for (int32_t a = c->term_start[one], b = c->term_start[other];
         a < c->term_start[one + 1] && b < c->term_start[other + 1];) {
        int32_t gap = c->variable[c->literal_start[a]] - c->variable[c->literal_start[b]];
        int32_t target = gap ? -1 : pdb_holds(c, a, s->x, -1) ? b : pdb_holds(c, b, s->x, -1) ? a : -1;
        if (target >= 0) PDB_EACH_LITERAL(k, c, target) {
                PDB_PUSH(memory, scratch[0], c->variable[k]);
                PDB_PUSH(memory, scratch[1], c->value[k]);
                PDB_PUSH(memory, scratch[2], s->x[c->variable[k]]);
            }
        a += gap <= 0, b += gap >= 0;
    }
    pdb_try(s, scratch[0].at, scratch[1].at, scratch[2].at, (int32_t)scratch[0].n, 0);
}

void pdb_swap_counts(pdb_state *s, const pdb_ints *variables, pdb_memory *memory, pdb_ints scratch[3]) {
    const pdb_counts *c = &s->graph->counts;
    for (const int32_t *v = variables->at; v < variables->at + variables->n && !pdb_spend(s->watch, 4); v++) {
        const pdb_use *first = PDB_USES(c, *v, 0);
        int32_t other = first[pdb_below(s->random, (int32_t)(PDB_USES(c, *v + 1, 0) - first))].count, one = other;
        if (c->family[other] < 0) continue;
        PDB_EACH_USE(use, c, *v, s->x[*v])
        if (c->family[use->count] == c->family[other] && pdb_holds(c, use->term, s->x, -1)) one = use->count;
        int32_t terms = c->term_start[one + 1] - c->term_start[one] + c->term_start[other + 1] - c->term_start[other];
        if (one != other && pdb_uniform(s->random) * terms < 2) propose_swap(s, one, other, memory, scratch);
    }
}

static double swap_states(pdb_state *one, pdb_state *other, const int32_t *variables, int32_t n) {
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i], held = one->x[v];
        pdb_set(one, v, other->x[v]);
        pdb_set(other, v, held);
    }
    return pdb_tally_change(one) + pdb_tally_change(other);
}

double pdb_exchange(pdb_state *one, pdb_state *other, const int32_t *variables, int32_t n) {
    double gain = -pdb_energy(one, variables, n) - pdb_energy(other, variables, n);
    gain += swap_states(one, other, variables, n);
    gain += pdb_energy(one, variables, n) + pdb_energy(other, variables, n);
    if (!pdb_accept(one->random, gain)) swap_states(one, other, variables, n);
    return gain >= 0 ? 1 : gain > -INFINITY ? exp(gain) : 0;
}

/* A broken gate does not say which way to go. So each pass pulls the variables, one by one, towards one value (or
   towards chance), which takes a count through all its values, and keeps any step that breaks no more gates. */
int pdb_mend_tallies(pdb_state *s, int32_t *variables, int32_t n, int32_t passes) {
    const pdb_graph *g = s->graph;
    int64_t broken = 0;
    for (int32_t gate = 0; gate < g->tallies->gates; gate++) broken += s->tallies.outcome[gate] == -INFINITY;
    for (int32_t pass = 0; pass < passes && broken && !s->watch->stopped; pass++) {
        double pull = pdb_uniform(s->random), recklessness = pass % 8 == 7 ? 2.0 / n : 0;
        pdb_shuffle(s->random, variables, n);
        for (int32_t i = 0; i < n && broken && !pdb_spend(s->watch, 4); i++) {
            int32_t v = variables[i], old = s->x[v];
            int32_t value = pass % 3 == 2 ? pdb_below(s->random, g->size[v]) : (int32_t)(pull * g->size[v]);
            pdb_field(s, v, NULL, s->row);
            if (value == old || s->row[value] == -INFINITY) continue;
            pdb_set(s, v, value);
            int64_t change = pdb_counters_score(&s->tallies).broken;
            if (change <= 0 || pdb_uniform(s->random) < recklessness) {
                broken += change;
            } else {
                pdb_set(s, v, old);
                pdb_counters_score(&s->tallies);
            }
        }
    }
    return !broken;
}
