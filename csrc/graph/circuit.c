#include "graph/circuit.h"

#include "base/vector.h"

/* The memo is emptied at this size, since sums of reals rarely repeat. */
#define MEMO_WORDS (1 << 22)

static inline int32_t counter_of(int32_t input) { return input < 0 ? ~input : input; }

/* Turns rows of items into the list of rows of each item, without repeats. */
static void invert(pdb_memory *memory, const int32_t *start, const int32_t *items, int32_t rows, int32_t n,
                   int32_t **out_start, int32_t **out_rows) {
    int32_t *offset = *out_start = PDB_NEW(memory, int32_t, n + 1), *last = PDB_NEW(memory, int32_t, n);
    for (int32_t row = 0; row < rows; row++)
        for (int32_t k = start[row]; k < start[row + 1]; k++) {
            int32_t item = counter_of(items[k]);
            offset[item] += last[item] != row + 1;
            last[item] = row + 1;
        }
    for (int32_t item = 0; item < n; item++) offset[item + 1] += offset[item];
    int32_t *found = *out_rows = PDB_NEW(memory, int32_t, offset[n]);
    for (int32_t row = rows - 1; row >= 0; row--)
        for (int32_t k = start[row]; k < start[row + 1]; k++) {
            int32_t item = counter_of(items[k]);
            if (last[item] != ~row) found[--offset[item]] = row;
            last[item] = ~row;
        }
    pdb_release(memory, last);
}

static int make_direct(pdb_circuit *c) {
    if (c->gated || !c->terms || c->argument_start[c->terms] != c->terms) return 0;
    int32_t entries = 0, suits = 1;
    pdb_direct *direct = PDB_NEW(&c->memory, pdb_direct, c->variables);
    for (int32_t v = 0; v < c->variables; v++) direct[v].entry = -1;
    for (int32_t term = 0; term < c->terms && suits; term++) {
        int32_t table = c->term_table[term];
        suits = c->pick[term] < 0 && direct[c->argument[term]].entry < 0;
        direct[c->argument[term]] = (pdb_direct){c->table_start[table], c->slot_start[term]};
        if (c->table_start[table + 1] > entries) entries = c->table_start[table + 1];
    }
    c->yield = PDB_NEW(&c->memory, int32_t, entries);
    for (int32_t entry = 0; entry < entries && suits; entry++) {
        int32_t effects = c->effect_start[entry + 1] - c->effect_start[entry];
        suits = effects <= 1;
        c->yield[entry] = effects ? c->effect_slot[c->effect_start[entry]] : -1;
    }
    if (suits) c->direct = direct;
    else pdb_release(&c->memory, direct);
    return suits;
}

int pdb_circuit_prepare(pdb_circuit *c) {
    PDB_GUARD(&c->memory);
    if (make_direct(c)) return PDB_OK;
    invert(&c->memory, c->argument_start, c->argument, c->terms, c->variables, &c->reader_start, &c->reader);
    if (c->gated) invert(&c->memory, c->input_start, c->input, c->gates, c->counters, &c->listener_start, &c->listener);
    return PDB_OK;
}

static inline void mark(pdb_counters *s, int32_t item) {
    if (s->is_stale[item]) return;
    s->is_stale[item] = 1;
    s->stale[s->stale_count++] = item;
}

PDB_INLINE void apply(pdb_counters *s, const pdb_circuit *c, int32_t term, int64_t sign, int marks) {
    int32_t cell = 0;
    for (int32_t k = c->argument_start[term]; k < c->argument_start[term + 1]; k++) {
        int32_t variable = c->argument[k];
        if (c->pick[k] < 0) cell = cell * c->size[variable] + s->x[variable];
        else if (c->pick[k] != s->x[variable]) return;
    }
    cell += c->table_start[c->term_table[term]];
    for (int32_t e = c->effect_start[cell]; e < c->effect_start[cell + 1]; e++) {
        int32_t counter = c->slot[c->slot_start[term] + c->effect_slot[e]] + c->effect_counter[e];
        s->total[counter] += sign * c->effect_amount[e];
        if (!marks) continue;
        if (!c->gated) mark(s, counter);
        else
            for (int32_t k = c->listener_start[counter]; k < c->listener_start[counter + 1]; k++)
                mark(s, c->listener[k]);
    }
}

static void start(pdb_counters *s, const int32_t *x) {
    const pdb_circuit *c = s->circuit;
    int32_t watched = c->gated ? c->gates : c->counters;
    s->x = PDB_NEW(&s->memory, int32_t, c->variables);
    if (c->variables) memcpy(s->x, x, (size_t)c->variables * sizeof *x);
    if (c->direct) return;
    s->total = PDB_NEW(&s->memory, int64_t, c->counters);
    s->outcome = PDB_NEW(&s->memory, double, c->gates);
    s->present = PDB_NEW(&s->memory, uint8_t, watched);
    s->is_stale = PDB_NEW(&s->memory, uint8_t, watched);
    s->stale = PDB_NEW(&s->memory, int32_t, watched);
    s->memo_room = 64;
    s->memo = PDB_NEW(&s->memory, pdb_memo_slot, s->memo_room);
    for (int32_t i = 0; i < c->counters; i++) s->total[i] = c->initial[i];
    for (int32_t i = 0; i < watched; i++) mark(s, i);
    const pdb_circuit own = *c; /* a copy, which the compiler knows that the loop cannot change */
    for (int32_t term = 0; term < own.terms; term++) apply(s, &own, term, 1, 0);
}

int pdb_counters_start(pdb_counters *s, const int32_t *x) {
    PDB_GUARD(&s->memory);
    start(s, x);
    return PDB_OK;
}

void pdb_counters_set(pdb_counters *s, int32_t variable, int32_t value) {
    const pdb_circuit *c = s->circuit;
    if (s->x[variable] == value) return;
    int32_t first = c->reader_start[variable], end = c->reader_start[variable + 1];
    for (int32_t k = first; k < end; k++) apply(s, c, c->reader[k], -1, 1);
    s->x[variable] = value;
    for (int32_t k = first; k < end; k++) apply(s, c, c->reader[k], 1, 1);
    s->watch->credit -= end - first;
}

static void grow_memo(pdb_counters *s, int32_t words) {
    if (s->keys.n > MEMO_WORDS) {
        memset(s->memo, 0, (size_t)s->memo_room * sizeof *s->memo);
        s->keys.n = s->memo_count = 0;
    }
    PDB_RESERVE(&s->memory, s->keys, s->keys.n + words);
    if (2 * s->memo_count < s->memo_room) return;
    uint64_t mask = 2 * (uint64_t)s->memo_room - 1;
    pdb_memo_slot *memo = PDB_NEW(&s->memory, pdb_memo_slot, mask + 1);
    for (int64_t i = 0; i < s->memo_room; i++) {
        if (!s->memo[i].key) continue;
        uint64_t at = s->memo[i].hash & mask;
        while (memo[at].key) at = (at + 1) & mask;
        memo[at] = s->memo[i];
    }
    pdb_release(&s->memory, s->memo);
    s->memo = memo;
    s->memo_room *= 2;
}

static int make_room(pdb_counters *s, int32_t words) {
    PDB_GUARD(&s->memory);
    grow_memo(s, words);
    return PDB_OK;
}

double pdb_counters_outcome(pdb_counters *s, int32_t gate) {
    const pdb_circuit *c = s->circuit;
    const int32_t *input = c->input + c->input_start[gate];
    int32_t n = c->input_start[gate + 1] - c->input_start[gate];
    if (s->keys.n + n + 1 > s->keys.room || 2 * s->memo_count >= s->memo_room)
        if (make_room(s, n + 1)) s->watch->stopped = PDB_NO_MEMORY;
    if (pdb_spend(s->watch, n)) return PDB_NO_ROW;

    int64_t *key = s->keys.at + s->keys.n;
    uint64_t hash = pdb_mix((uint64_t)(key[0] = c->gate_class[gate]) + 1), mask = (uint64_t)s->memo_room - 1;
    for (int32_t k = 0; k < n; k++) {
        key[k + 1] = input[k] < 0 ? s->total[~input[k]] > 0 : s->total[input[k]];
        hash = pdb_mix(hash + (uint64_t)key[k + 1]);
    }
    uint64_t at = hash & mask;
    for (; s->memo[at].key; at = (at + 1) & mask) {
        const int64_t *other = s->keys.at + s->memo[at].key - 1;
        if (s->memo[at].hash == hash && other[0] == key[0] && !memcmp(other, key, (size_t)(n + 1) * sizeof *key))
            return s->memo[at].outcome;
    }
    double outcome = s->ask(s->context, c->gate_class[gate], key + 1, n);
    if (pdb_spend(s->watch, 1 << 14)) return PDB_NO_ROW;
    s->memo[at] = (pdb_memo_slot){hash, s->keys.n + 1, outcome};
    s->keys.n += n + 1;
    s->memo_count++;
    return outcome;
}

pdb_score pdb_counters_score(pdb_counters *s) {
    pdb_score change = {0, 0};
    while (s->stale_count) {
        int32_t gate = s->stale[--s->stale_count];
        double before = s->outcome[gate], after = s->outcome[gate] = pdb_counters_outcome(s, gate);
        s->is_stale[gate] = 0;
        change.broken += (after == -INFINITY) - (before == -INFINITY);
        change.soft += (after > -INFINITY ? after : 0) - (before > -INFINITY ? before : 0);
    }
    return change;
}

static int report_gate(pdb_counters *s, int32_t gate, pdb_ledger *ledger) {
    int32_t before = s->present[gate] ? (int32_t)s->outcome[gate] : PDB_NO_ROW,
            after = (int32_t)pdb_counters_outcome(s, gate);
    if (after == PDB_OWN_ROW) after = s->circuit->gate_row[gate];
    if (before == after) return PDB_OK;
    s->outcome[gate] = after;
    s->present[gate] = after >= 0;
    if (before >= 0) pdb_ledger_add(ledger, before, -1);
    return after >= 0 ? pdb_ledger_add(ledger, after, 1) : PDB_OK;
}

PDB_INLINE int support(const pdb_circuit *c, pdb_direct direct, int32_t value, int32_t change, pdb_ledger *ledger) {
    int32_t slot = c->yield[direct.entry + value], row = c->slot[direct.slot + (slot < 0 ? 0 : slot)];
    if (ledger->group_of) return slot < 0 ? PDB_OK : pdb_ledger_add(ledger, row, change);
    pdb_support(&ledger->rows.at[row], slot < 0 ? 0 : change, ledger->now);
    return PDB_OK;
}

static int report_first(pdb_counters *s, pdb_ledger *ledger) {
    const pdb_circuit *c = s->circuit;
    int status = pdb_ledger_add(ledger, c->counters - 1, 0);
    for (int32_t row = 0; row < c->counters && !status; row++)
        if (c->initial[row] > 0) status = pdb_ledger_add(ledger, row, 1);
    for (int32_t v = 0; v < c->variables && !status; v++)
        if (c->direct[v].entry >= 0 && c->yield[c->direct[v].entry + s->x[v]] >= 0)
            status = support(c, c->direct[v], s->x[v], 1, ledger);
    s->has_reported = 1;
    return status;
}

int pdb_counters_report(pdb_counters *s, const int32_t *variables, const int32_t *x, const int32_t *values, int32_t n,
                        pdb_ledger *ledger) {
    const pdb_circuit *c = s->circuit;
    int status = c->direct && !s->has_reported ? report_first(s, ledger) : PDB_OK;
    for (int32_t k = 0; k < n && !status; k++) {
        int32_t v = variables[k], value = x ? x[v] : values[k];
        if (!c->direct) {
            pdb_counters_set(s, v, value);
        } else if (c->direct[v].entry >= 0) {
            status = support(c, c->direct[v], s->x[v], -1, ledger) | support(c, c->direct[v], value, 1, ledger);
            s->x[v] = value;
        }
    }
    for (int32_t k = 0; k < s->stale_count; k++) {
        int32_t item = s->stale[k];
        s->is_stale[item] = 0;
        if (s->circuit->gated) {
            status |= report_gate(s, item, ledger);
        } else if (s->present[item] != (s->total[item] > 0)) {
            s->present[item] ^= 1;
            status |= pdb_ledger_add(ledger, item, s->present[item] ? 1 : -1);
        }
    }
    s->stale_count = 0;
    if (status) s->watch->stopped = status;
    return s->watch->stopped;
}
