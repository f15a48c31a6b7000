#include "exact/buckets.h"

/* Adds a variable to a clique kept in order of elimination. */
static void include(const int32_t *position, int32_t *clique, int32_t *width, int32_t variable) {
    int32_t at = 0;
    while (at < *width && position[clique[at]] < position[variable]) at++;
    if (at < *width && clique[at] == variable) return;
    memmove(clique + at + 1, clique + at, (size_t)((*width)++ - at) * sizeof *clique);
    clique[at] = variable;
}

enum { EARLIER = 1, LATER = 2 };

/* Whether the factor has other variables in the block that are eliminated before this one, or after. */
static int fellows(const pdb_graph *g, const int32_t *position, int32_t factor, int32_t variable) {
    int found = 0;
    for (int32_t k = g->scope_start[factor]; k < g->scope_start[factor + 1]; k++) {
        int32_t place = position[g->scope[k]];
        if (place && place != position[variable]) found |= place < position[variable] ? EARLIER : LATER;
    }
    return found;
}

static int32_t stride_in(const pdb_buckets *b, const pdb_graph *g, int32_t source, int32_t variable) {
    int32_t stride = 1;
    if (source >= 0) {
        for (int32_t k = g->scope_start[source + 1] - 1; k >= g->scope_start[source]; stride *= g->size[g->scope[k--]])
            if (g->scope[k] == variable) return stride;
        return 0;
    }
    const pdb_bucket *child = &b->bucket.at[~source];
    const int32_t *clique = b->cliques.at + child->clique;
    for (int32_t k = 1; k < child->width; stride *= g->size[clique[k++]])
        if (clique[k] == variable) return stride;
    return 0;
}

static void keep_offsets(pdb_buckets *b, pdb_memory *memory, const pdb_graph *g, pdb_bucket *bucket) {
    const int32_t *clique = b->cliques.at + bucket->clique;
    int64_t entries = bucket->message_size * g->size[clique[0]], end = b->offsets.n + entries * bucket->inputs;
    if (entries > PDB_CHUNK || end >= b->most_offsets) return;
    PDB_RESERVE(memory, b->offsets, end + 1);
    bucket->offsets = (int32_t)b->offsets.n;
    for (const pdb_input *input = b->input.at + bucket->input; b->offsets.n < end; input++, b->offsets.n += entries)
        pdb_list_offsets(g->size, clique, bucket->width, b->strides.at + input->strides, b->offsets.at + b->offsets.n);
}

pdb_elimination pdb_build_buckets(pdb_buckets *b, pdb_memory *memory, const pdb_graph *g, const int32_t *order,
                                  int32_t n, uint8_t *inside) {
    pdb_elimination block = {.first = (int32_t)b->bucket.n, .n = n};
    if (!b->position) b->position = PDB_NEW(memory, int32_t, g->variables);
    PDB_RESERVE(memory, b->child, n);
    PDB_RESERVE(memory, b->sibling, n);
    for (int32_t i = 0; i < n; i++) {
        b->position[order[i]] = i + 1;
        b->child.at[i] = -1;
    }
    for (int32_t i = 0; i < n; i++) {
        int32_t v = order[i], clique[PDB_MAX_CLIQUE] = {v};
        pdb_bucket bucket = {(int32_t)b->cliques.n, 1,  (int32_t)b->input.n, 0,
                             block.field_size,      -1, block.message_size,  1};
        for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
            int32_t factor = g->link[k].factor;
            int found = g->link[k].other == PDB_GROUP_LINK ? 0 : fellows(g, b->position, factor, v);
            inside[k] = found != 0;
            if (found != LATER) continue;
            pdb_input input = {.source = factor, .is_inside = 1};
            for (int32_t a = g->scope_start[factor]; a < g->scope_start[factor + 1]; a++)
                if (b->position[g->scope[a]]) include(b->position, clique, &bucket.width, g->scope[a]);
                else input.is_inside = 0;
            PDB_PUSH(memory, b->input, input);
        }
        for (int32_t c = b->child.at[i]; c >= 0; c = b->sibling.at[c]) {
            const pdb_bucket *child = &b->bucket.at[block.first + c];
            PDB_PUSH(memory, b->input, ((pdb_input){.source = ~(block.first + c)}));
            for (int32_t a = 1; a < child->width; a++)
                include(b->position, clique, &bucket.width, b->cliques.at[child->clique + a]);
        }
        bucket.inputs = (int32_t)b->input.n - bucket.input;
        for (int32_t k = bucket.input; k < b->input.n; k++) {
            b->input.at[k].strides = (int32_t)b->strides.n;
            for (int32_t a = 0; a < bucket.width; a++)
                PDB_PUSH(memory, b->strides, stride_in(b, g, b->input.at[k].source, clique[a]));
        }
        for (int32_t a = 0; a < bucket.width; a++) PDB_PUSH(memory, b->cliques, clique[a]);
        for (int32_t a = 1; a < bucket.width; a++) bucket.message_size *= g->size[clique[a]];
        keep_offsets(b, memory, g, &bucket);
        if (bucket.width > 1) {
            int32_t parent = b->position[clique[1]] - 1;
            b->sibling.at[i] = b->child.at[parent];
            b->child.at[parent] = i;
        }
        block.field_size += pdb_padded(g->size[v]);
        block.message_size += bucket.message_size;
        PDB_PUSH(memory, b->bucket, bucket);
    }
    for (int32_t i = 0; i < n; i++) b->position[order[i]] = 0;
    return block;
}
