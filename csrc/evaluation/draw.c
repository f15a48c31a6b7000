/* Draws independent variables for a whole bundle. */
#include "base/vector.h"
#include "evaluation/bundle.h"

#define EACH_WORD(w) for (int w = 0; w < PDB_WORDS; w++)

/* A xoshiro256++ (Blackman and Vigna 2021) for each word. It has no multiplication, which AVX2 lacks at this width. */
typedef struct {
    uint64_t a[PDB_WORDS], b[PDB_WORDS], c[PDB_WORDS], d[PDB_WORDS];
} streams;

PDB_INLINE uint64_t rotated(uint64_t x, int by) { return x << by | x >> (64 - by); }

PDB_INLINE uint64_t next(streams *s, int w) {
    uint64_t bits = rotated(s->a[w] + s->d[w], 23) + s->a[w], shifted = s->b[w] << 17;
    s->c[w] ^= s->a[w], s->d[w] ^= s->b[w], s->b[w] ^= s->c[w], s->a[w] ^= s->d[w];
    s->c[w] ^= shifted, s->d[w] = rotated(s->d[w], 45);
    return bits;
}

/* Compares a uniform number in each world with the chance, digit by digit, until every world has differed from it.
   That is exact however small the chance is. After twelve digits, one bundle in 16 needs more. */
PDB_INLINE void bernoulli(streams *s, double chance, uint64_t *out) {
    uint64_t below[PDB_WORDS], tied[PDB_WORDS], any = chance > 0 && chance < 1;
    EACH_WORD(w) below[w] = -(uint64_t)(chance >= 1), tied[w] = ~(uint64_t)0;
    while (any) {
        chance *= 0x1p12;
        int32_t digits = (int32_t)chance;
        chance -= digits;
        for (int place = 11; place >= 0; place--) {
            uint64_t digit = -(uint64_t)(digits >> place & 1);
            EACH_WORD(w) {
                uint64_t differs = next(s, w);
                below[w] |= tied[w] & differs & digit;
                tied[w] &= ~differs;
            }
        }
        any = 0;
        EACH_WORD(w) any |= tied[w];
    }
    EACH_WORD(w) out[w] = below[w];
}

/* Each leaf displaces those before it with its share of the mass so far, as in reservoir sampling. */
PDB_INLINE void draw(const pdb_bundle *b, int32_t variables, const int32_t *start, const double *mass,
                     const double *rest, pdb_random seed) {
    uint64_t *truths = b->truths;
    streams s;
    EACH_WORD(w) s.a[w] = pdb_bits(&seed), s.b[w] = pdb_bits(&seed), s.c[w] = pdb_bits(&seed), s.d[w] = pdb_bits(&seed);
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
