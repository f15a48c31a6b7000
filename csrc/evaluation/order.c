/* Orders items by numbers that differ from world to world. An item is `keys` inputs, and the lesser comes first. */
#include "evaluation/bundle.h"

typedef struct {
    const pdb_bundle *bundle;
    const pdb_layer *layer;
    int world;
} view;

static inline double key_of(view v, int64_t input) {
    int64_t operand = v.layer->operand[input];
    return v.layer->coefficient[input] * (operand < 0 ? 1 : v.bundle->numbers[PDB_WORLDS * operand + v.world]);
}

static inline int compare(view v, int64_t left, int64_t right) {
    for (int32_t k = 0, keys = v.layer->keys; k < keys; k++) {
        double x = key_of(v, left * keys + k), y = key_of(v, right * keys + k);
        if (x != y) return x < y ? -1 : 1;
    }
    return 0;
}

static inline int is_later(view v, int32_t left, int32_t right) {
    int order = compare(v, left, right);
    return order ? order > 0 : left > right;
}

/* A heap has its last item on top. This puts one in the top's place. */
static void sink(view v, int32_t *heap, int32_t n, int32_t item) {
    int64_t at = 0;
    for (int64_t child = 1; child < n; at = child, child = 2 * at + 1) {
        child += child + 1 < n && is_later(v, heap[child + 1], heap[child]);
        if (!is_later(v, heap[child], item)) break;
        heap[at] = heap[child];
    }
    heap[at] = item;
}

static void rise(view v, int32_t *heap, int32_t at, int32_t item) {
    for (; at && is_later(v, item, heap[(at - 1) / 2]); at = (at - 1) / 2) heap[at] = heap[(at - 1) / 2];
    heap[at] = item;
}

/* Leaves in each world's heap the first `end` items that are present. */
static void select_first(const pdb_bundle *b, const pdb_layer *l, int32_t row, int32_t *count) {
    double bar[PDB_WORLDS]; /* the first key of a full heap's top */
    for (int i = 0; i < PDB_WORLDS; i++) count[i] = 0, bar[i] = INFINITY;
    for (int32_t input = l->start[row]; input < l->start[row + 1]; input += l->keys) {
        int32_t literal = l->literal[input], item = input / l->keys;
        const uint64_t *truth = b->truths + PDB_WORDS * (int64_t)(literal >> 1);
        for (view v = {b, l, 0}; v.world < PDB_WORLDS; v.world++) {
            int i = v.world, is_present = (truth[i / 64] >> i % 64 ^ literal) & 1;
            if (!(is_present & (key_of(v, input) <= bar[i]))) continue;
            int32_t *heap = l->scratch + l->end * i;
            if (count[i] < l->end) rise(v, heap, count[i]++, item);
            else if (is_later(v, heap[0], item)) sink(v, heap, count[i], item);
            if (count[i] == l->end) bar[i] = key_of(v, (int64_t)heap[0] * l->keys);
        }
    }
}

static void sort(view v, int32_t *heap, int32_t n) {
    while (--n > 0) {
        int32_t last = heap[0];
        sink(v, heap, n, heap[n]);
        heap[n] = last;
    }
}

void pdb_order_rows(const pdb_bundle *b, const pdb_layer *l) {
    size_t first = (size_t)(l->start[0] / l->keys), items = (size_t)(l->start[l->rows] / l->keys) - first;
    uint64_t *truths = l->operation == PDB_TOP ? b->truths + PDB_WORDS * (int64_t)l->first : NULL;
    double *ranks = truths ? NULL : b->numbers + PDB_WORLDS * (int64_t)l->first;
    if (truths) memset(truths + PDB_WORDS * first, 0, items * PDB_WORDS * sizeof *truths);
    else memset(ranks + PDB_WORLDS * first, 0, items * PDB_WORLDS * sizeof *ranks);
    for (int32_t row = 0, count[PDB_WORLDS]; row < l->rows; row++) {
        select_first(b, l, row, count);
        for (view v = {b, l, 0}; v.world < PDB_WORLDS; v.world++) {
            int32_t *heap = l->scratch + l->end * v.world, n = count[v.world];
            if (ranks || l->skipped) sort(v, heap, n);
            for (int64_t k = l->skipped, rank = 1; k < n; k++) {
                if (truths) {
                    truths[PDB_WORDS * (int64_t)heap[k] + v.world / 64] |= (uint64_t)1 << v.world % 64;
                    continue;
                }
                if (k && compare(v, heap[k - 1], heap[k])) rank = k + 1;
                ranks[PDB_WORLDS * (int64_t)heap[k] + v.world] = (double)rank;
            }
        }
    }
}
