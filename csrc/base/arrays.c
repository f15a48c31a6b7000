#include "base/arrays.h"

typedef struct {
    uint32_t hash;
    int32_t number; /* plus one, so that zeroed memory is empty */
} slot;

static slot *doubled(pdb_memory *memory, slot *old, uint64_t room) {
    slot *slots = PDB_NEW(memory, slot, 2 * room);
    for (uint64_t i = 0; i < room; i++) {
        if (!old[i].number) continue;
        uint64_t at = old[i].hash & (2 * room - 1);
        while (slots[at].number) at = (at + 1) & (2 * room - 1);
        slots[at] = old[i];
    }
    pdb_release(memory, old);
    return slots;
}

static void number_rows(pdb_memory *memory, const int32_t *data, const int32_t *start, int32_t width, int32_t rows,
                        int32_t *number, pdb_ints *first) {
    uint64_t room = 64;
    slot *slots = PDB_NEW(memory, slot, room);
    for (int32_t i = 0; i < rows; i++) {
        const int32_t *row = data + (start ? start[i] : (int64_t)i * width);
        int32_t length = start ? start[i + 1] - start[i] : width;
        uint64_t hash = (uint64_t)length;
        for (int32_t k = 0; k < length; k++) hash = pdb_mix(hash + 0x9e3779b97f4a7c15u * ((uint32_t)row[k] + 1ull));
        uint64_t at = (uint32_t)hash & (room - 1);
        for (; slots[at].number; at = (at + 1) & (room - 1)) {
            if (slots[at].hash != (uint32_t)hash) continue;
            int32_t j = first->at[slots[at].number - 1], k = 0;
            if (start && start[j + 1] - start[j] != length) continue;
            const int32_t *other = data + (start ? start[j] : (int64_t)j * width);
            while (k < length && row[k] == other[k]) k++;
            if (k == length) break;
        }
        if (!slots[at].number) {
            PDB_PUSH(memory, *first, i);
            slots[at] = (slot){(uint32_t)hash, (int32_t)first->n};
        }
        number[i] = slots[at].number - 1;
        if ((uint64_t)first->n * 3 > room * 2) {
            slots = doubled(memory, slots, room);
            room *= 2;
        }
    }
    pdb_release(memory, slots);
}

/* Single items that are small enough need no hashing. Returns whether they were. */
static int number_directly(pdb_memory *memory, const int32_t *items, int32_t n, int32_t *number, pdb_ints *first) {
    uint32_t largest = 0;
    for (int32_t i = 0; i < n; i++) largest = (uint32_t)items[i] > largest ? (uint32_t)items[i] : largest;
    if (largest / 4 > (uint32_t)n) return 0;
    int32_t *known = PDB_NEW(memory, int32_t, (int64_t)largest + 1);
    for (int32_t i = 0; i < n; i++) {
        if (!known[items[i]]) {
            PDB_PUSH(memory, *first, i);
            known[items[i]] = (int32_t)first->n;
        }
        number[i] = known[items[i]] - 1;
    }
    return 1;
}

int pdb_number_rows(pdb_memory *memory, const int32_t *data, const int32_t *start, int32_t width, int32_t rows,
                    int32_t *number, pdb_ints *first) {
    PDB_GUARD(memory);
    if (start || width != 1 || !number_directly(memory, data, rows, number, first))
        number_rows(memory, data, start, width, rows, number, first);
    return PDB_OK;
}

void pdb_group(const int32_t *keys, int32_t n, int32_t groups, int32_t *start, int32_t *order) {
    for (int32_t i = 0; i < n; i++) start[keys[i]]++;
    for (int32_t group = 0; group < groups; group++) start[group + 1] += start[group];
    for (int32_t i = n - 1; i >= 0; i--) order[--start[keys[i]]] = i;
}

void pdb_unite(int32_t *parent, const int32_t *start, const int32_t *items, int32_t rows) {
    for (int32_t row = 0; row < rows; row++) {
        for (int32_t k = start[row] + 1; k < start[row + 1]; k++) {
            int32_t a = pdb_root(parent, items[k - 1]), b = pdb_root(parent, items[k]);
            parent[a > b ? a : b] = a > b ? b : a;
        }
    }
}

int32_t pdb_number_sets(int32_t *parent, int32_t n) {
    int32_t sets = 0;
    for (int32_t i = 0; i < n; i++) parent[i] = parent[i] == i ? sets++ : parent[parent[i]];
    return sets;
}
