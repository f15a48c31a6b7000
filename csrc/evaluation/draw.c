/* Draws independent variables for a whole bundle. */
#include "base/vector.h"
#include "evaluation/bundle.h"

#define EACH_WORD(w) for (int w = 0; w < PDB_WORDS; w++)

/* Compilers do not keep the generators in registers unless they are told that those are vectors. */
#if defined(__GNUC__)
typedef uint64_t words __attribute__((vector_size(8 * PDB_WORDS)));
#else
typedef uint64_t words;
#endif
#define PARTS (8 * PDB_WORDS / (int)sizeof(words))
#define EACH_PART(p) for (int p = 0; p < PARTS; p++)
#define ROTATED(x, by) ((x) << (by) | (x) >> (64 - (by)))

/* A xoshiro256++ (Blackman and Vigna 2021) for each word. It has no multiplication, which AVX2 lacks at this width. */
typedef struct {
    words a[PARTS], b[PARTS], c[PARTS], d[PARTS];
} streams;

PDB_INLINE void next(streams *s, int p, words *bits) {
    words sum = s->a[p] + s->d[p], shifted = s->b[p] << 17;
    *bits = ROTATED(sum, 23) + s->a[p];
    s->c[p] ^= s->a[p], s->d[p] ^= s->b[p], s->b[p] ^= s->c[p], s->a[p] ^= s->d[p];
    s->c[p] ^= shifted, s->d[p] = ROTATED(s->d[p], 45);
}

/* Compares a uniform number in each world with the chance, digit by digit, until every world has differed from it.
   That is exact however small the chance is. After twelve digits, one bundle in 16 needs more. */
PDB_INLINE void bernoulli(streams *s, double chance, uint64_t *out) {
    words below[PARTS], tied[PARTS], none = {0};
    uint64_t any = chance > 0 && chance < 1, left[PDB_WORDS];
    EACH_PART(p) below[p] = none - (uint64_t)(chance >= 1), tied[p] = ~none;
    while (any) {
        chance *= 0x1p12;
        int32_t digits = (int32_t)chance;
        chance -= digits;
        for (int place = 11; place >= 0; place--)
            EACH_PART(p) {
                words differs;
                next(s, p, &differs);
                below[p] |= tied[p] & differs & -(uint64_t)(digits >> place & 1);
                tied[p] &= ~differs;
            }
        memcpy(left, tied, sizeof left);
        any = 0;
        EACH_WORD(w) any |= left[w];
    }
    memcpy(out, below, sizeof below);
}

/* Each leaf displaces those before it with its share of the mass so far, as in reservoir sampling. */
PDB_INLINE void draw(const pdb_bundle *b, int32_t variables, const int32_t *start, const double *mass,
                     const double *rest, pdb_random seed) {
    uint64_t *truths = b->truths;
    streams s;
    uint64_t seeds[4][PDB_WORDS];
    EACH_WORD(w) for (int k = 0; k < 4; k++) seeds[k][w] = pdb_bits(&seed);
    memcpy(&s, seeds, sizeof s);
    for (int32_t v = 0; v < variables; v++) {
        double so_far = rest[v];
        if (so_far < 0) continue;
        for (int64_t k = start[v]; k < start[v + 1]; k++) {
            so_far += mass[k];
            bernoulli(&s, mass[k] > 0 ? mass[k] / so_far : 0, truths + PDB_WORDS * (1 + k));
        }
        uint64_t taken[PDB_WORDS] = {0};
        for (int64_t k = start[v + 1] - 1; k >= start[v]; k--) {
            uint64_t *own = truths + PDB_WORDS * (1 + k);
            EACH_WORD(w) own[w] &= ~taken[w], taken[w] |= own[w];
        }
    }
}

PDB_DISPATCH(pdb_draw_leaves, draw, b->use_avx2 && pdb_has_avx2(),
             (const pdb_bundle *b, int32_t variables, const int32_t *start, const double *mass, const double *rest,
              pdb_random seed),
             (b, variables, start, mass, rest, seed))
