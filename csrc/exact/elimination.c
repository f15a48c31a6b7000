#include "exact/elimination.h"

/* A product whose factors' log ranges add up to less than this cannot underflow. */
#define SAFE_RANGE 690
#define GENTLE_RANGE 100 /* chosen, so that a bound in place of the true range seldom decides the above */
#define LOG_2 0.6931471805599453

/* Walks a clique's table in chunks over its fastest variables. */
typedef struct {
    const pdb_bucket *bucket;
    const int32_t *clique, *offsets;
    int32_t width, inner, size, length, operands;
    int32_t digit[PDB_MAX_CLIQUE];
    double range, scale; /* summed over the operands */
} walk;

/* Where a factor's entries begin once the variables outside the clique are fixed. */
static int64_t given_offset(const pdb_state *s, int32_t factor, const walk *w, const int32_t *strides) {
    int64_t entry = pdb_entry_of(s->graph, factor, s->x);
    for (int32_t a = 0; a < w->width; a++) entry -= (int64_t)strides[a] * s->x[w->clique[a]];
    return entry;
}

PDB_INLINE void load_operands(pdb_eliminator *e, const pdb_elimination *block, int32_t i, const pdb_messages *m,
                              walk *w) {
    const pdb_graph *g = e->state->graph;
    const pdb_buckets *b = e->buckets;
    const pdb_bucket *bucket = &b->bucket.at[block->first + i];
    w->bucket = bucket;
    w->clique = b->cliques.at + bucket->clique;
    w->width = bucket->width;
    w->size = g->size[w->clique[0]];
    w->operands = bucket->inputs;
    w->range = w->scale = 0;
    PDB_RESERVE(e->memory, e->operands, bucket->inputs);
    for (int32_t k = 0; k < bucket->inputs; k++) {
        const pdb_input *input = &b->input.at[bucket->input + k];
        pdb_operand *operand = &e->operands.at[k];
        *operand = (pdb_operand){.strides = b->strides.at + input->strides};
        if (input->source < 0) {
            operand->entries = m->messages.at + b->bucket.at[~input->source].message;
            w->range += m->ranges.at[~input->source - block->first];
            continue;
        }
        const pdb_table *table = &g->table[g->factor_table[input->source]];
        int64_t offset = input->is_inside ? g->table_start[g->factor_table[input->source]]
                                          : given_offset(e->state, input->source, w, operand->strides);
        operand->entries = (m->semiring == PDB_LINEAR ? g->linear : g->log) + offset;
        w->range += table->range;
        w->scale += m->semiring == PDB_LINEAR ? table->peak : 0;
    }
}

PDB_INLINE void start_walk(pdb_eliminator *e, walk *w) {
    const int32_t *size = e->state->graph->size;
    if (w->bucket->offsets >= 0) {
        w->inner = w->width, w->length = w->size * (int32_t)w->bucket->message_size;
        w->offsets = e->buckets->offsets.at + w->bucket->offsets;
        return;
    }
    w->length = w->size;
    for (w->inner = 1; w->inner < w->width && (int64_t)w->length * size[w->clique[w->inner]] <= PDB_CHUNK; w->inner++)
        w->length *= size[w->clique[w->inner]];
    PDB_RESERVE(e->memory, e->chunk, w->length);
    PDB_RESERVE(e->memory, e->offsets, (int64_t)w->length * w->operands + 1);
    memset(w->digit, 0, (size_t)w->width * sizeof *w->digit);
    w->offsets = e->offsets.at;
    for (int32_t k = 0; k < w->operands; k++)
        pdb_list_offsets(size, w->clique, w->inner, e->operands.at[k].strides, e->offsets.at + (int64_t)k * w->length);
}

PDB_INLINE int next_chunk(pdb_eliminator *e, walk *w) {
    if (pdb_spend(e->state->watch, (int64_t)w->length * (w->operands + 1) / 16 + 1)) return 0;
    for (int32_t a = w->inner; a < w->width; a++) {
        int32_t size = e->state->graph->size[w->clique[a]], step = ++w->digit[a] < size ? 1 : 1 - size;
        for (int32_t k = 0; k < w->operands; k++) e->operands.at[k].at += (int64_t)step * e->operands.at[k].strides[a];
        if (step == 1 && size > 1) return 1;
        w->digit[a] = 0;
    }
    return 0;
}

PDB_INLINE double *fill_chunk(pdb_eliminator *e, const walk *w, const double *field, int linear) {
    double *restrict chunk = e->chunk.at;
    if (w->size == 2)
        for (int32_t j = 0; j < w->length; j += 2) chunk[j] = field[0], chunk[j + 1] = field[1];
    else
        for (double *row = chunk; row < chunk + w->length; row += w->size)
            for (int32_t j = 0; j < w->size; j++) row[j] = field[j];
    for (int32_t k = 0; k < w->operands; k++) {
        const double *restrict entries = e->operands.at[k].entries + e->operands.at[k].at;
        const int32_t *restrict offsets = w->offsets + (int64_t)k * w->length;
        if (linear)
            for (int32_t j = 0; j < w->length; j++) chunk[j] *= entries[offsets[j]];
        else
            for (int32_t j = 0; j < w->length; j++) chunk[j] += entries[offsets[j]];
    }
    return chunk;
}

static inline double total_of(const double *row, int32_t size) {
    double total = 0;
    for (int32_t j = 0; j < size; j++) total += row[j];
    return total;
}

PDB_INLINE double *reduce_chunk(double *chunk, const walk *w, enum pdb_semiring semiring, double *out) {
    if (semiring == PDB_LINEAR && w->size == 2) {
        for (int32_t j = 0; j < w->length / 2; j++) out[j] = chunk[2 * j] + chunk[2 * j + 1];
        return out + w->length / 2;
    }
    for (double *row = chunk; row < chunk + w->length; row += w->size) {
        if (semiring == PDB_LINEAR) {
            *out++ = total_of(row, w->size);
        } else if (semiring == PDB_MAX) {
            *out++ = pdb_largest(row, w->size);
        } else {
            double peak = pdb_exponentiate(row, w->size);
            *out++ = peak > -INFINITY ? peak + log(total_of(row, w->size)) : peak;
        }
    }
    return out;
}

/* As `frexp` gives it, for a number that is not subnormal. */
static inline int exponent_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return (int)(bits >> 52) - 1022;
}

/* Scales a message so that its largest entry is at most 1, and a single one is 1. Returns the log of the scale, and
   notes how far below 1 its least weight can be. A power of two spares a division and a logarithm. */
PDB_INLINE double normalise(double *message, int64_t n, int linear, double *range) {
    double peak = pdb_largest(message, n), least = peak, scale;
    if (peak == (linear ? 0 : -INFINITY)) return -INFINITY;
    if (!linear) {
        for (int64_t j = 0; j < n; j++) message[j] -= peak;
        return peak;
    }
    if (n == 1) return *message = 1, log(peak);
    uint64_t bits = (uint64_t)(1023 - exponent_of(peak)) << 52;
    memcpy(&scale, &bits, sizeof scale);
    for (int64_t j = 0; j < n; j++) {
        double own = message[j] > 0 ? message[j] : peak;
        least = own < least ? own : least;
        message[j] *= scale;
    }
    *range = (exponent_of(peak) - exponent_of(least) + 1) * LOG_2;
    return exponent_of(peak) * LOG_2;
}

/* The variable's field as a product, which needs no exponentials. Returns 0 unless only a few gentle pairs lead out. */
PDB_INLINE int multiply_field(const pdb_state *s, const uint8_t *inside, walk *w, double *field) {
    const pdb_graph *g = s->graph;
    int32_t v = w->clique[0];
    const pdb_table *table = &g->table[g->unary_table[v]];
    double range = table->range, scale = table->peak;
    for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
        if (inside[k]) continue;
        if (g->link[k].other < 0) return 0;
        table = &g->table[g->factor_table[g->link[k].factor]];
        range += table->range, scale += table->peak;
    }
    if (range > GENTLE_RANGE || w->range + range > SAFE_RANGE || pdb_is_counted(&g->counts, v)) return 0;
    pdb_linear_field(s, v, inside, field, pdb_padded(w->size));
    w->scale += scale;
    return 1;
}

static double field_range(const double *field, int32_t size) {
    double peak = pdb_largest(field, size), least = peak;
    for (int32_t j = 0; j < size; j++) least = field[j] > -INFINITY && field[j] < least ? field[j] : least;
    return peak > -INFINITY ? peak - least : 0;
}

/* Returns NaN if the linear semiring would not be safe. */
static double forward(pdb_eliminator *e, const pdb_elimination *block, const uint8_t *inside, pdb_messages *m) {
    int linear = m->semiring == PDB_LINEAR;
    double log_total = 0;
    for (int32_t i = 0; i < block->n; i++) {
        const pdb_bucket *bucket = &e->buckets->bucket.at[block->first + i];
        double *field = m->fields.at + bucket->field, *message = m->messages.at + bucket->message, *out = message;
        walk w;
        load_operands(e, block, i, m, &w);
        if (!linear || !multiply_field(e->state, inside, &w, field)) {
            pdb_field(e->state, w.clique[0], inside, field);
            if (linear && w.range + field_range(field, w.size) > SAFE_RANGE) return NAN;
            if (linear) w.scale += pdb_exponentiate(field, w.size);
        }
        start_walk(e, &w);
        do out = reduce_chunk(fill_chunk(e, &w, field, linear), &w, m->semiring, out);
        while (next_chunk(e, &w));
        if (e->state->watch->stopped) return -INFINITY;
        m->ranges.at[i] = 0;
        m->scales.at[i] = normalise(message, bucket->message_size, linear, &m->ranges.at[i]);
        log_total += w.scale + m->scales.at[i];
        if (log_total == -INFINITY) break;
    }
    return log_total;
}

double pdb_eliminate(pdb_eliminator *e, const pdb_elimination *block, const uint8_t *inside, int maximise,
                     pdb_messages *m) {
    PDB_RESERVE(e->memory, e->chunk, PDB_CHUNK);
    PDB_RESERVE(e->memory, m->fields, block->field_size);
    PDB_RESERVE(e->memory, m->messages, block->message_size);
    PDB_RESERVE(e->memory, m->scales, block->n);
    PDB_RESERVE(e->memory, m->ranges, block->n);
    m->semiring = maximise ? PDB_MAX : PDB_LINEAR;
    double log_total = forward(e, block, inside, m);
    if (!isnan(log_total)) return log_total;
    m->semiring = PDB_LOG;
    return forward(e, block, inside, m);
}

void pdb_draw_block(pdb_eliminator *e, const pdb_elimination *block, const pdb_messages *m, int32_t *values) {
    pdb_state *s = e->state;
    if (!e->drawn) e->drawn = PDB_NEW(e->memory, int32_t, s->graph->variables);
    for (int32_t i = block->n - 1; i >= 0; i--) {
        walk w;
        load_operands(e, block, i, m, &w);
        double *row = s->row;
        PDB_EACH(j, pdb_padded(w.size)) PDB_OUT(row, j) = PDB_IN(m->fields.at + w.bucket->field, j);
        for (int32_t k = 0; k < w.operands; k++) {
            const int32_t *strides = e->operands.at[k].strides;
            const double *entries = e->operands.at[k].entries;
            for (int32_t a = 1; a < w.width; a++) entries += (int64_t)strides[a] * e->drawn[w.clique[a]];
            for (int32_t j = 0; j < w.size; j++)
                row[j] =
                    m->semiring == PDB_LINEAR ? row[j] * entries[j * strides[0]] : row[j] + entries[j * strides[0]];
        }
        double peak = pdb_largest(row, w.size);
        int32_t value = 0;
        if (m->semiring == PDB_MAX) {
            while (row[value] < peak) value++;
        } else {
            for (int32_t j = 0; j < w.size && (m->semiring == PDB_LOG || peak <= PDB_TINY); j++)
                row[j] = m->semiring == PDB_LINEAR ? row[j] / peak : pdb_exp(row[j] - peak);
            value = pdb_draw(row, w.size, s->sums, s->random, pdb_mass_of(s, w.clique[0]));
        }
        values[i] = e->drawn[w.clique[0]] = value >= 0 ? value : s->x[w.clique[0]];
    }
    pdb_spend(s->watch, 2 * (int64_t)block->n);
}

/* Points each operand at where its marginal is summed: scratch for a child's message, `expected` for a factor. */
static void aim_posteriors(pdb_eliminator *e, const pdb_bucket *bucket, const walk *w, double *expected,
                           const int32_t *expected_start) {
    const pdb_graph *g = e->state->graph;
    const pdb_input *input = e->buckets->input.at + bucket->input;
    int64_t needed = 1, used = 0;
    for (int32_t k = 0; k < w->operands; k++)
        if (input[k].source < 0) needed += e->buckets->bucket.at[~input[k].source].message_size;
    PDB_RESERVE(e->memory, e->posteriors, needed);
    memset(e->posteriors.at, 0, (size_t)needed * sizeof(double));
    for (int32_t k = 0; k < w->operands; k++) {
        int32_t source = input[k].source;
        pdb_operand *operand = &e->operands.at[k];
        if (source < 0) {
            operand->posterior = e->posteriors.at + used;
            used += e->buckets->bucket.at[~source].message_size;
        } else if (expected_start && expected_start[source] >= 0) {
            int64_t offset =
                given_offset(e->state, source, w, operand->strides) - g->table_start[g->factor_table[source]];
            operand->posterior = expected + expected_start[source] + offset;
        }
    }
}

/* Each child's message is replaced with its separator's marginal divided by the message. */
static void pass_down(pdb_eliminator *e, const pdb_bucket *bucket, pdb_messages *m) {
    for (int32_t k = 0; k < bucket->inputs; k++) {
        int32_t source = e->buckets->input.at[bucket->input + k].source;
        if (source >= 0) continue;
        const pdb_bucket *child = &e->buckets->bucket.at[~source];
        const double *posterior = e->operands.at[k].posterior;
        double *message = m->messages.at + child->message;
        for (int64_t j = 0; j < child->message_size; j++) {
            if (m->semiring == PDB_LINEAR) message[j] = posterior[j] > 0 ? posterior[j] / message[j] : 0;
            else message[j] = posterior[j] > 0 ? log(posterior[j]) - message[j] : -INFINITY;
        }
    }
}

void pdb_add_marginals(pdb_eliminator *e, const pdb_elimination *block, pdb_messages *m, double *expected,
                       const int32_t *expected_start) {
    int linear = m->semiring == PDB_LINEAR;
    for (int32_t i = block->n - 1; i >= 0 && !e->state->watch->stopped; i--) {
        const pdb_bucket *bucket = &e->buckets->bucket.at[block->first + i];
        /* A root's message is the one entry 1, which is also what comes down to it. */
        const double *down = m->messages.at + bucket->message;
        walk w;
        load_operands(e, block, i, m, &w);
        start_walk(e, &w);
        aim_posteriors(e, bucket, &w, expected, expected_start);
        double *mass = pdb_mass_of(e->state, w.clique[0]), scale = linear ? exp(-m->scales.at[i]) : -m->scales.at[i];
        do {
            double *chunk = fill_chunk(e, &w, m->fields.at + bucket->field, linear);
            for (double *row = chunk; row < chunk + w.length; row += w.size, down++)
                for (int32_t j = 0; j < w.size; j++) {
                    row[j] = linear ? row[j] * scale * *down : exp(row[j] + scale + *down);
                    if (mass) mass[j] += row[j];
                }
            for (int32_t k = 0; k < w.operands; k++) {
                if (!e->operands.at[k].posterior) continue;
                double *posterior = e->operands.at[k].posterior + e->operands.at[k].at;
                const int32_t *offsets = w.offsets + (int64_t)k * w.length;
                for (int32_t j = 0; j < w.length; j++) posterior[offsets[j]] += chunk[j];
            }
        } while (next_chunk(e, &w));
        pass_down(e, bucket, m);
    }
}
