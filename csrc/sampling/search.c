#include "sampling/search.h"

/* Above this many variables, scanning for the most constrained one would make the search quadratic. */
#define SCAN_LIMIT 4096
#define WIDEST_COUNT 1024 /* terms; likewise */

typedef struct {
    int32_t variable, value;
    int64_t trail;
} decision;

typedef struct {
    const pdb_graph *g;
    pdb_memory *memory;
    pdb_watch *watch;
    pdb_random random;
    int64_t effort;
    const uint8_t *leave;
    int64_t *start;
    uint8_t *removed, *supported, *queued;
    int32_t *left;
    float *conflicts;
    pdb_ints trail, queue, order; /* the trail holds (variable, value) pairs */
    PDB_LIST(decision) decisions;
} search;

/* Whether a count allows all totals up to some number, and no others. */
static inline int is_ceiling(const pdb_graph *g, int32_t count) {
    int32_t offset = g->counts.offset[count];
    return g->log[offset] > -INFINITY &&
           pdb_weight_throughout(g, count, g->counts.run_end[offset] - offset + 1, INT32_MAX) == -INFINITY;
}

/* Counts are queued after the factors' numbers. A ceiling does not care that a value which adds to it `is_gone`. */
static void enqueue_counts(search *s, int32_t v, int32_t value, int is_gone) {
    const pdb_counts *c = &s->g->counts;
    if (c->n) PDB_EACH_USE(use, c, v, value) {
            int32_t number = s->g->factors + use->count,
                    terms = c->term_start[use->count + 1] - c->term_start[use->count];
            if (s->queued[number] || !s->g->table[c->table[use->count]].hard ||
                (s->decisions.n && terms > WIDEST_COUNT))
                continue;
            if (is_gone && use->amount > 0 && is_ceiling(s->g, use->count)) continue;
            s->queued[number] = 1;
            PDB_PUSH(s->memory, s->queue, number);
        }
}

static void enqueue_factors(search *s, int32_t v) {
    for (int32_t value = 0; s->g->counts.n && s->left[v] == 1 && value < s->g->size[v]; value++)
        if (!s->removed[s->start[v] + value]) enqueue_counts(s, v, value, 0);
    for (int32_t k = s->g->link_start[v]; k < s->g->link_start[v + 1]; k++) {
        const pdb_link *link = &s->g->link[k];
        if (!pdb_is_hard(s->g, link) || s->queued[link->factor]) continue;
        s->queued[link->factor] = 1;
        PDB_PUSH(s->memory, s->queue, link->factor);
    }
}

static void remove_value(search *s, int32_t v, int32_t value) {
    s->removed[s->start[v] + value] = 1;
    s->left[v]--;
    PDB_PUSH(s->memory, s->trail, v);
    PDB_PUSH(s->memory, s->trail, value);
    enqueue_counts(s, v, value, 1);
}

static void undo(search *s, int64_t length) {
    for (; s->trail.n > length; s->trail.n -= 2) {
        int32_t v = s->trail.at[s->trail.n - 2];
        s->removed[s->start[v] + s->trail.at[s->trail.n - 1]] = 0;
        s->left[v]++;
    }
}

/* Marks the values that some allowed entry of the table uses, and returns whether there is one. */
static int find_support(search *s, const int32_t *scope, int32_t arity, const double *table, int64_t index) {
    if (!arity) return table[index] > -INFINITY;
    int32_t v = scope[0], size = s->g->size[v], any = 0;
    s->effort -= size;
    s->watch->credit -= size / 2;
    for (int32_t value = 0; value < size; value++)
        if (!s->removed[s->start[v] + value] && find_support(s, scope + 1, arity - 1, table, index * size + value))
            any = s->supported[s->start[v] + value] = 1;
    return any;
}

static int revise(search *s, int32_t factor) {
    const pdb_graph *g = s->g;
    const int32_t *scope = g->scope + g->scope_start[factor];
    int32_t arity = g->scope_start[factor + 1] - g->scope_start[factor];
    if (!find_support(s, scope, arity, g->log + g->table_start[g->factor_table[factor]], 0)) {
        for (int32_t a = 0; a < arity; a++) s->conflicts[scope[a]]++;
        return 0;
    }
    for (int32_t a = 0; a < arity; a++) {
        int32_t v = scope[a], before = s->left[v];
        for (int32_t value = 0; value < g->size[v]; value++) {
            if (!s->removed[s->start[v] + value] && !s->supported[s->start[v] + value]) remove_value(s, v, value);
            s->supported[s->start[v] + value] = 0;
        }
        if (s->left[v] < before) enqueue_factors(s, v);
    }
    return 1;
}

/* What some terms may add to their count: one with several variables, or all those of one variable alone. */
typedef struct {
    int32_t end, variable; /* -1 for several */
    int64_t low, high;
    int32_t idle; /* values that are left and add nothing */
} reach;

static reach reach_of(const search *s, int32_t term, int32_t end) {
    const pdb_counts *c = &s->g->counts;
    int32_t v = c->variable[c->literal_start[term]];
    if (c->literal_start[term + 1] - c->literal_start[term] > 1) {
        int may_hold = 1, must_hold = 1;
        PDB_EACH_LITERAL(k, c, term) {
            may_hold &= !s->removed[s->start[c->variable[k]] + c->value[k]];
            must_hold &= s->left[c->variable[k]] == 1;
        }
        int32_t amount = may_hold * c->amount[term], least = must_hold * amount;
        return (reach){term + 1, -1, amount < 0 ? amount : least, amount < 0 ? least : amount, 0};
    }
    reach r = {term, v, INT32_MAX, INT32_MIN, s->left[v]};
    for (; r.end < end && c->literal_start[r.end + 1] - c->literal_start[r.end] == 1 &&
           c->variable[c->literal_start[r.end]] == v;
         r.end++) {
        if (s->removed[s->start[v] + c->value[c->literal_start[r.end]]]) continue;
        r.idle--;
        r.low = c->amount[r.end] < r.low ? c->amount[r.end] : r.low;
        r.high = c->amount[r.end] > r.high ? c->amount[r.end] : r.high;
    }
    if (r.idle) r.low = r.low < 0 ? r.low : 0, r.high = r.high > 0 ? r.high : 0;
    return r;
}

/* `low` and `high` bound the total without this variable. */
static void narrow(search *s, int32_t count, int32_t first, const reach *r, int64_t low, int64_t high) {
    const pdb_counts *c = &s->g->counts;
    int32_t v = r->variable, before = s->left[v];
    uint8_t *removed = s->removed + s->start[v], *has_term = s->supported + s->start[v];
    for (int32_t term = first; term < r->end; term++) {
        int32_t value = c->value[c->literal_start[term]];
        has_term[value] = 1;
        if (!removed[value] &&
            pdb_weight_throughout(s->g, count, low + c->amount[term], high + c->amount[term]) == -INFINITY)
            remove_value(s, v, value);
    }
    if (r->idle && pdb_weight_throughout(s->g, count, low, high) == -INFINITY)
        for (int32_t value = 0; value < s->g->size[v]; value++)
            if (!removed[value] && !has_term[value]) remove_value(s, v, value);
    for (int32_t term = first; term < r->end; term++) has_term[c->value[c->literal_start[term]]] = 0;
    if (s->left[v] < before) enqueue_factors(s, v);
}

/* Removes the values that would leave only forbidden totals within reach. */
static int revise_count(search *s, int32_t count) {
    const pdb_counts *c = &s->g->counts;
    int32_t first = c->term_start[count], end = c->term_start[count + 1];
    int64_t low = c->base[count], high = low;
    s->effort -= 4 * (end - first), s->watch->credit -= end - first;
    for (reach r = {.end = first}; r.end < end; low += r.low, high += r.high) r = reach_of(s, r.end, end);
    if (pdb_weight_throughout(s->g, count, low, high) == -INFINITY) {
        for (int32_t k = c->literal_start[first]; k < c->literal_start[end]; k++) s->conflicts[c->variable[k]]++;
        return 0;
    }
    for (int32_t term = first; term < end;) {
        reach r = reach_of(s, term, end);
        if (r.variable >= 0 && s->left[r.variable] > 1) narrow(s, count, term, &r, low - r.low, high - r.high);
        if (r.variable >= 0 && !s->left[r.variable]) return 0;
        term = r.end;
    }
    return 1;
}

static int propagate(search *s) {
    int consistent = 1;
    while (s->queue.n) {
        int32_t factor = s->queue.at[--s->queue.n];
        int32_t count = factor - s->g->factors;
        if (count >= 0) s->queued[factor] = 0; /* its own removals may let it remove more */
        consistent = consistent && !pdb_spend(s->watch, 1) && (count < 0 ? revise(s, factor) : revise_count(s, count));
        if (count < 0) s->queued[factor] = 0;
    }
    return consistent;
}

static int32_t open_variable(search *s, const int32_t *variables, int32_t n, int32_t *cursor, int scan) {
    while (*cursor < n && s->left[variables[*cursor]] == 1) ++*cursor;
    if (*cursor == n) return -1;
    int32_t best = variables[*cursor];
    if (!scan || (s->leave && s->leave[best] && !s->decisions.n)) return best;
    for (int32_t i = *cursor; i < n; i++) {
        int32_t v = variables[i];
        if (s->left[v] > 1 && s->left[v] * (1 + s->conflicts[best]) < s->left[best] * (1 + s->conflicts[v])) best = v;
    }
    s->effort -= n - *cursor;
    return best;
}

/* One of the values that are left, other than `except`. */
static int32_t any_value(search *s, int32_t v, int32_t except) {
    const uint8_t *removed = s->removed + s->start[v];
    int32_t value = 0, skip = pdb_below(&s->random, s->left[v] - (except >= 0 && !removed[except]));
    while (removed[value] || value == except || skip--) value++;
    return value;
}

static int32_t choose_value(search *s, int32_t v, int32_t present, int stay_near) {
    if (s->leave && s->leave[v] && (stay_near || !s->decisions.n)) return any_value(s, v, present);
    return stay_near && !s->removed[s->start[v] + present] ? present : any_value(s, v, -1);
}

static enum pdb_finding descend(search *s, const int32_t *variables, int32_t n, const int32_t *x, int64_t failures,
                                int64_t restart) {
    int32_t cursor = 0;
    for (int32_t v; (v = open_variable(s, variables, n, &cursor, restart && n <= SCAN_LIMIT)) >= 0;) {
        int32_t value = choose_value(s, v, x[v], restart < 2);
        PDB_PUSH(s->memory, s->decisions, ((decision){v, value, s->trail.n}));
        for (int32_t other = 0; other < s->g->size[v]; other++)
            if (other != value && !s->removed[s->start[v] + other]) remove_value(s, v, other);
        enqueue_factors(s, v);
        while (!propagate(s)) {
            if (s->watch->stopped) return PDB_GAVE_UP;
            if (!s->decisions.n) return PDB_NONE_EXISTS;
            if (failures-- <= 0 || s->effort < 0) return PDB_GAVE_UP;
            decision last = s->decisions.at[--s->decisions.n];
            undo(s, last.trail);
            remove_value(s, last.variable, last.value);
            enqueue_factors(s, last.variable);
            s->effort -= cursor / 8;
            cursor = 0;
        }
    }
    return PDB_FOUND;
}

static void undo_decisions(search *s) {
    if (s->decisions.n) undo(s, s->decisions.at[0].trail);
    s->decisions.n = 0;
}

static const int32_t *leavers_first(search *s, const int32_t *variables, int32_t n) {
    s->order.n = 0;
    for (int leaves = 1; leaves >= 0; leaves--) {
        for (int32_t i = 0; i < n; i++)
            if (s->leave[variables[i]] == leaves) PDB_PUSH(s->memory, s->order, variables[i]);
        if (leaves) pdb_shuffle(&s->random, s->order.at, (int32_t)s->order.n);
    }
    return s->order.at;
}

static enum pdb_finding solve_component(search *s, const int32_t *variables, int32_t n, int64_t effort, int32_t *x) {
    const pdb_graph *g = s->g;
    s->trail.n = 0;
    s->effort = effort + 1000 * (int64_t)n;
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i];
        for (int32_t value = 0; value < g->size[v]; value++) {
            uint8_t *removed = &s->removed[s->start[v] + value];
            *removed |= g->padded_log[g->unary[v] + value] == -INFINITY;
            s->left[v] += !*removed;
            enqueue_counts(s, v, value, 0);
        }
        if (!s->left[v]) return PDB_NONE_EXISTS;
        enqueue_factors(s, v);
    }
    if (!propagate(s)) return s->watch->stopped ? PDB_GAVE_UP : PDB_NONE_EXISTS;
    if (s->leave) variables = leavers_first(s, variables, n);
    enum pdb_finding finding = PDB_GAVE_UP;
    for (int64_t restart = 0, failures = 64; effort >= 0 && finding == PDB_GAVE_UP; restart++) {
        if (s->watch->stopped || (restart && s->effort < 0)) break;
        undo_decisions(s);
        finding = descend(s, variables, n, x, failures, restart);
        failures += failures / 2;
    }
    for (int32_t i = 0; finding == PDB_FOUND && i < n; i++) x[variables[i]] = any_value(s, variables[i], -1);
    undo_decisions(s);
    return finding;
}

static enum pdb_finding solve(search *s, int64_t effort, int32_t *x) {
    const pdb_graph *g = s->g;
    s->start = PDB_NEW(s->memory, int64_t, g->variables + 1);
    s->left = PDB_NEW(s->memory, int32_t, g->variables);
    s->conflicts = PDB_NEW(s->memory, float, g->variables);
    s->queued = PDB_NEW(s->memory, uint8_t, g->factors + (int64_t)g->counts.n);
    for (int32_t v = 0; v < g->variables; v++) s->start[v + 1] = s->start[v] + g->size[v];
    s->supported = PDB_NEW(s->memory, uint8_t, s->start[g->variables]);
    enum pdb_finding worst = PDB_FOUND;
    for (int32_t c = 0; c < g->components && worst != PDB_NONE_EXISTS && !s->watch->stopped; c++) {
        int32_t first = g->component_start[c], n = g->component_start[c + 1] - first;
        enum pdb_finding finding = solve_component(s, g->component_variable + first, n, effort, x);
        if (finding != PDB_FOUND) worst = finding;
    }
    return worst;
}

int pdb_search(const pdb_graph *graph, pdb_memory *memory, pdb_watch *watch, pdb_random random,
               const pdb_search_terms *terms, int32_t *x, enum pdb_finding *finding) {
    PDB_GUARD(memory);
    search s = {.g = graph, .memory = memory, .watch = watch, .random = random};
    s.leave = terms->leave;
    s.removed = terms->ruled_out;
    *finding = solve(&s, terms->effort, x);
    return watch->stopped;
}
