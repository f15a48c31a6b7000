#include "exact/ancestral.h"

#define EACH_WORLD(i) for (int i = 0; i < PDB_WORLDS; i++)
#define SLOTS (2 * PDB_WORLDS)

typedef struct {
    const pdb_ancestry *ancestry;
    const pdb_drawing *drawing;
    const pdb_eliminated *component;
    const pdb_bucket *bucket;
    const int32_t *clique;
    int32_t size;
} step;

PDB_INLINE uint16_t *values_of(const step *s, int32_t variable) {
    return s->drawing->drawn + (int64_t)PDB_WORLDS * s->drawing->place[variable];
}

/* Worlds that agree on the rest of the clique share a *context*. Gives each world its context's number, lists an
   example of each, and returns how many there are. */
PDB_INLINE int find_contexts(const step *s, uint8_t *context, uint8_t *example) {
    uint32_t key[PDB_WORLDS] = {0};
    int16_t slot[SLOTS];
    int count = 0, is_direct = s->bucket->message_size <= SLOTS;
    for (int32_t a = 1; a < s->bucket->width; a++) {
        const uint16_t *values = values_of(s, s->clique[a]);
        uint32_t size = (uint32_t)s->ancestry->graph->size[s->clique[a]];
        EACH_WORLD(i) key[i] = key[i] * size + values[i];
    }
    memset(slot, -1, sizeof *slot * (size_t)(is_direct ? s->bucket->message_size : SLOTS));
    if (is_direct) {
        EACH_WORLD(i) slot[key[i]] = (int16_t)i;
        for (int k = 0; k < s->bucket->message_size; k++)
            if (slot[k] >= 0) example[count] = (uint8_t)slot[k], slot[k] = (int16_t)count++;
        EACH_WORLD(i) context[i] = (uint8_t)slot[key[i]];
        return count;
    }
    EACH_WORLD(i) {
        uint32_t at = (uint32_t)pdb_mix(key[i]) % SLOTS;
        while (slot[at] >= 0 && key[example[slot[at]]] != key[i]) at = (at + 1) % SLOTS;
        if (slot[at] < 0) example[count] = (uint8_t)i, slot[at] = (int16_t)count++;
        context[i] = (uint8_t)slot[at];
    }
    return count;
}

/* The weights of the variable's values in this world. */
PDB_INLINE void weigh(const step *s, int world, double *restrict row) {
    const pdb_graph *g = s->ancestry->graph;
    const pdb_buckets *b = s->ancestry->buckets;
    const double *kept = s->ancestry->kept.at, *tables = s->component->is_linear ? g->linear : g->log;
    memcpy(row, kept + s->component->fields + s->bucket->field, (size_t)s->size * sizeof *row);
    for (int32_t k = 0; k < s->bucket->inputs; k++) {
        const pdb_input *input = &b->input.at[s->bucket->input + k];
        const int32_t *strides = b->strides.at + input->strides;
        const double *restrict entries = input->source < 0
                                             ? kept + s->component->messages + b->bucket.at[~input->source].message
                                             : tables + g->table_start[g->factor_table[input->source]];
        for (int32_t a = 1; a < s->bucket->width; a++)
            entries += (int64_t)strides[a] * values_of(s, s->clique[a])[world];
        int64_t stride = strides[0];
        if (!s->component->is_linear)
            for (int32_t j = 0; j < s->size; j++) row[j] += entries[j * stride];
        else if (stride == 1)
            for (int32_t j = 0; j < s->size; j++) row[j] *= entries[j];
        else
            for (int32_t j = 0; j < s->size; j++) row[j] *= entries[j * stride];
    }
    if (!s->component->is_linear) pdb_exponentiate(row, s->size);
}

/* Moves each world's place to the first running sum above its point. All take a step at once, so none waits. */
PDB_INLINE void search(const double *sums, int32_t size, const double *point, int32_t *restrict place) {
    for (int32_t n = size; n > 1; n -= n / 2) {
        const double *middle = sums + n / 2 - 1;
        EACH_WORLD(i) place[i] += -(int32_t)(middle[place[i]] <= point[i]) & n / 2;
    }
}

PDB_INLINE void draw_variable(const step *s, pdb_random *random) {
    uint8_t context[PDB_WORLDS], example[PDB_WORLDS];
    uint16_t *values = values_of(s, s->clique[0]);
    double total[PDB_WORLDS], *rows = s->drawing->row, point[PDB_WORLDS];
    int contexts = find_contexts(s, context, example), at_once = PDB_ROW_ROOM / s->size;
    EACH_WORLD(i) point[i] = pdb_uniform(random);
    for (int first = 0; first < contexts; first += at_once) {
        int n = contexts - first < at_once ? contexts - first : at_once;
        for (int c = 0; c < n; c++) weigh(s, example[first + c], rows + c * s->size);
        /* The contexts' running sums do not wait for each other. */
        for (int32_t j = 1; j < s->size; j++)
            for (int c = 0; c < n; c++) rows[c * s->size + j] += rows[c * s->size + j - 1];
        for (int c = 0; c < n; c++) total[c] = rows[(c + 1) * s->size - 1] * (1 - 0x1p-53);
        int32_t own[PDB_WORLDS], place[PDB_WORLDS];
        double scaled[PDB_WORLDS];
        EACH_WORLD(i) {
            own[i] = (unsigned)(context[i] - first) < (unsigned)n ? context[i] - first : 0;
            place[i] = own[i] * s->size, scaled[i] = point[i] * total[own[i]];
        }
        search(rows, s->size, scaled, place);
        EACH_WORLD(i) values[i] = context[i] - first == own[i] ? (uint16_t)(place[i] - own[i] * s->size) : values[i];
    }
}

PDB_INLINE void write_leaves(const step *s, const pdb_bundle *bundle) {
    const pdb_drawing *d = s->drawing;
    const int32_t *start = d->leaf_start + s->clique[0];
    const uint16_t *values = values_of(s, s->clique[0]);
    if (start[0] == start[1]) return;
    memset(d->holder, 0, sizeof *d->holder * PDB_WORDS * (size_t)s->size);
    for (int bit = 0; bit < 64; bit++)
        for (int w = 0; w < PDB_WORDS; w++) d->holder[PDB_WORDS * values[64 * w + bit] + w] |= (uint64_t)1 << bit;
    for (int64_t k = start[0]; k < start[1]; k++)
        memcpy(bundle->truths + PDB_WORDS * (1 + k), d->holder + PDB_WORDS * d->leaf_value[k], 8 * PDB_WORDS);
}

PDB_INLINE void walk(const pdb_ancestry *a, const pdb_diagram *diagram, const pdb_bundle *bundle, const pdb_drawing *d,
                     pdb_random *random) {
    const pdb_level *levels = a->diagrams->level.at + diagram->first;
    int32_t node[PDB_WORLDS];
    EACH_WORLD(i) node[i] = levels->first_node;
    for (const pdb_level *level = levels; level < levels + diagram->n; level++) {
        step s = {.ancestry = a, .drawing = d, .clique = &level->variable, .size = a->graph->size[level->variable]};
        d->place[level->variable] = 0;
        EACH_WORLD(i) {
            const pdb_edge *edge = pdb_draw_edge(a->diagrams, node[i], pdb_uniform(random), NULL);
            d->drawn[i] = (uint16_t)edge->value, node[i] = edge->to;
        }
        write_leaves(&s, bundle);
    }
}

PDB_INLINE void draw(const pdb_ancestry *a, const pdb_bundle *bundle, const pdb_drawing *d, pdb_random seed) {
    for (int64_t c = 0; c < a->walked.n; c++) walk(a, &a->walked.at[c], bundle, d, &seed);
    for (int64_t c = 0; c < a->components.n; c++) {
        step s = {.ancestry = a, .drawing = d, .component = &a->components.at[c]};
        for (int32_t i = s.component->block.n - 1; i >= 0; i--) {
            s.bucket = &a->buckets->bucket.at[s.component->block.first + i];
            s.clique = a->buckets->cliques.at + s.bucket->clique;
            s.size = a->graph->size[s.clique[0]];
            d->place[s.clique[0]] = i;
            draw_variable(&s, &seed);
            write_leaves(&s, bundle);
        }
    }
}

PDB_DISPATCH(pdb_draw_ancestrally, draw, bundle->use_avx2 &&pdb_has_avx2(),
             (const pdb_ancestry *a, const pdb_bundle *bundle, const pdb_drawing *d, pdb_random seed),
             (a, bundle, d, seed))
