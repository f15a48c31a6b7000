/* What every kernel needs: status codes, owned memory, random numbers and a way to be stopped. */
#ifndef PDB_BASE_H
#define PDB_BASE_H

#include <math.h>
#include <setjmp.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { PDB_OK = 0, PDB_STOPPED = 1, PDB_NO_MEMORY = 2 };

/* Memory is owned by an object and freed with it. A failed allocation jumps to `escape`, which each entry point
   arms with PDB_GUARD, so the code in between checks nothing. */
typedef struct pdb_block pdb_block;
typedef struct {
    pdb_block *blocks;
    jmp_buf escape;
} pdb_memory;

void *pdb_allocate(pdb_memory *memory, size_t count, size_t size);           /* zeroed */
void *pdb_resize(pdb_memory *memory, void *data, size_t count, size_t size); /* new part not zeroed */
double *pdb_aligned_doubles(pdb_memory *memory, int64_t count); /* zeroed; cannot be resized or released alone */
void pdb_release(pdb_memory *memory, void *data);
void pdb_release_all(pdb_memory *memory);

#define PDB_GUARD(memory) \
    if (setjmp((memory)->escape)) return PDB_NO_MEMORY
#define PDB_NEW(memory, type, count) ((type *)pdb_allocate(memory, (size_t)(count), sizeof(type)))
#define PDB_LIST(type)   \
    struct {             \
        type *at;        \
        int64_t n, room; \
    }
#define PDB_RESERVE(memory, list, wanted)                                                \
    do {                                                                                 \
        if ((wanted) > (list).room) {                                                    \
            int64_t room_ = (wanted) + (list).room / 2 + 4;                              \
            (list).at = pdb_resize(memory, (list).at, (size_t)room_, sizeof *(list).at); \
            (list).room = room_;                                                         \
        }                                                                                \
    } while (0)
#define PDB_PUSH(memory, list, value)            \
    do {                                         \
        PDB_RESERVE(memory, list, (list).n + 1); \
        (list).at[(list).n] = (value);           \
        (list).n++;                              \
    } while (0)

typedef PDB_LIST(int32_t) pdb_ints;
typedef PDB_LIST(double) pdb_doubles;

/* Long loops report their work; every few milliseconds of it, `poll` is asked whether to stop. */
typedef struct {
    int (*poll)(void *context);
    void *context;
    int64_t credit;
    int stopped;
    char apart[128]; /* keeps the watches of two threads off one cache line */
} pdb_watch;

static inline int pdb_spend(pdb_watch *watch, int64_t work) {
    watch->credit -= work;
    if (watch->credit < 0) {
        watch->credit = 1 << 19;
        if (!watch->stopped) watch->stopped = watch->poll(watch->context);
    }
    return watch->stopped;
}

/* The SplitMix64 finaliser (Steele, Lea and Flood 2014): hashes keys, and makes a counter a random stream. */
static inline uint64_t pdb_mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
    return z ^ (z >> 31);
}

typedef uint64_t pdb_random;

static inline uint64_t pdb_bits(pdb_random *random) { return pdb_mix(*random += 0x9e3779b97f4a7c15u); }

static inline double pdb_uniform(pdb_random *random) { return (double)(int64_t)(pdb_bits(random) >> 11) * 0x1p-53; }

static inline int32_t pdb_below(pdb_random *random, int32_t n) { return (int32_t)(pdb_uniform(random) * n); }

/* The Metropolis test. NaN, from leaving one impossible world for another, rejects. */
static inline int pdb_accept(pdb_random *random, double log_ratio) {
    double u = pdb_uniform(random), y = -log_ratio;
    /* exp(-y) (1 + y + y^2/2 + y^3/6) <= 1 settles most rejections with one branch and no call. */
    return u * ((1 + y) + y * y * (0.5 + y * (1.0 / 6))) < 1 ? y <= 0 || u < exp(log_ratio) : y == -INFINITY;
}

static inline void pdb_shuffle(pdb_random *random, int32_t *items, int32_t n) {
    for (int32_t i = n - 1; i > 0; i--) {
        int32_t j = pdb_below(random, i + 1), held = items[i];
        items[i] = items[j];
        items[j] = held;
    }
}

/* The root of `item` in a union-find forest. */
static inline int32_t pdb_root(int32_t *parent, int32_t item) {
    while (parent[item] != item) {
        parent[item] = parent[parent[item]];
        item = parent[item];
    }
    return item;
}

#endif
