/* Arithmetic on rows padded to whole vectors.

   A sampler's loop is written once as an inline body, and PDB_DISPATCH compiles it twice: for AVX2 and for the
   baseline. Neither fuses multiplies with adds, so both give the same bits and a seed means the same everywhere. */
#ifndef PDB_VECTOR_H
#define PDB_VECTOR_H

#include "base/base.h"

#define PDB_LANES 4
/* Every factor of a product is at most 1, so a sum above this has lost nothing that matters to underflow. */
#define PDB_TINY 1e-200

#if defined(__GNUC__)
#define PDB_INLINE static inline __attribute__((always_inline))
typedef double pdb_lanes __attribute__((vector_size(32), aligned(8), may_alias));
#define PDB_EACH(i, width) for (int32_t i = 0; i < (width); i += PDB_LANES)
#define PDB_PREFETCH(address) __builtin_prefetch(address)
#else
#define PDB_INLINE static inline
typedef double pdb_lanes;
#define PDB_EACH(i, width) for (int32_t i = 0; i < (width); i++)
#define PDB_PREFETCH(address) ((void)(address))
#endif
#define PDB_OUT(row, i) (*(pdb_lanes *)((row) + (i)))
#define PDB_IN(row, i) (*(const pdb_lanes *)((row) + (i)))

#if defined(__GNUC__) && defined(__x86_64__)
#define PDB_AVX2 __attribute__((target("avx2")))
static inline int pdb_has_avx2(void) { return __builtin_cpu_supports("avx2") != 0; }
#else
#define PDB_AVX2
static inline int pdb_has_avx2(void) { return 0; }
#endif

#define PDB_DISPATCH(name, body, use_avx2, parameters, arguments)   \
    PDB_AVX2 static void name##_avx2 parameters { body arguments; } \
    static void name##_baseline parameters { body arguments; }      \
    void name parameters { ((use_avx2) ? name##_avx2 : name##_baseline) arguments; }

static inline int32_t pdb_padded(int32_t size) { return (size + PDB_LANES - 1) & -PDB_LANES; }

PDB_INLINE void pdb_add(double *out, const double *row, int32_t width) {
    PDB_EACH(i, width) PDB_OUT(out, i) += PDB_IN(row, i);
}

PDB_INLINE void pdb_add_scaled(double *out, const double *row, double scale, int32_t width) {
    PDB_EACH(i, width) PDB_OUT(out, i) += PDB_IN(row, i) * scale;
}

PDB_INLINE void pdb_product(double *out, const double *left, const double *right, int32_t width) {
    PDB_EACH(i, width) PDB_OUT(out, i) = PDB_IN(left, i) * PDB_IN(right, i);
}

PDB_INLINE double pdb_largest(const double *row, int64_t size) {
    double largest = -INFINITY;
    for (int64_t i = 0; i < size; i++) largest = row[i] > largest ? row[i] : largest;
    return largest;
}

/* exp(x) for x <= 0, and 0 below -700. Free of calls and branches, so that loops over it vectorise. */
PDB_INLINE double pdb_exp(double x) {
    double clipped = x > -700 ? x : -700;
    double shifted = clipped * 1.4426950408889634 + 0x1.8p52, twos = shifted - 0x1.8p52;
    double r = (clipped - twos * 0x1.62e42feep-1) - twos * 0x1.a39ef35793c76p-33;
    double r2 = r * r, r4 = r2 * r2;
    double low = (1 + r) + r2 * (1.0 / 2 + r * (1.0 / 6));
    double middle = (1.0 / 24 + r * (1.0 / 120)) + r2 * (1.0 / 720 + r * (1.0 / 5040));
    double high = (1.0 / 40320 + r * (1.0 / 362880)) + r2 * (1.0 / 3628800 + r * (1.0 / 39916800));
    double series = low + r4 * (middle + r4 * (high + r4 * (1.0 / 479001600)));
    uint64_t bits;
    double scale;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&scale, &bits, sizeof scale);
    return x > -700 ? series * scale : 0;
}

/* Log weights become weights whose largest is 1, or all 0 if every value is impossible. Returns the shift. */
PDB_INLINE double pdb_exponentiate(double *row, int32_t size) {
    double peak = pdb_largest(row, size), shift = peak > -INFINITY ? peak : 0;
    for (int32_t i = 0; i < size; i++) row[i] = pdb_exp(row[i] - shift);
    return peak;
}

/* The same for a whole padded row, whose padding is -infinity. */
PDB_INLINE void pdb_exponentiate_padded(double *row, int32_t width) {
    double peaks[PDB_LANES] = {-INFINITY, -INFINITY, -INFINITY, -INFINITY};
    for (int32_t i = 0; i < width; i += PDB_LANES)
        for (int32_t k = 0; k < PDB_LANES; k++) peaks[k] = row[i + k] > peaks[k] ? row[i + k] : peaks[k];
    double peak = pdb_largest(peaks, PDB_LANES), shift = peak > -INFINITY ? peak : 0;
    for (int32_t i = 0; i < (width & -PDB_LANES); i++) row[i] = pdb_exp(row[i] - shift);
}

PDB_INLINE double pdb_padded_total(const double *row, int32_t width) {
    double lanes[PDB_LANES] = {row[0], row[1], row[2], row[3]};
    for (int32_t i = PDB_LANES; i < width; i += PDB_LANES) pdb_add(lanes, row + i, PDB_LANES);
    return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
}

/* Draws an index in proportion to a row of weights padded with zeros, or returns -1 if they are too small to trust.
   The `likely` index is tried first: the processor guesses that branch, and starts on the next variable meanwhile.
   `mass`, if given, is credited with the whole distribution. */
PDB_INLINE int32_t pdb_draw_padded(const double *weights, int32_t size, int32_t width, int32_t likely,
                                   pdb_random *random, double *mass) {
    double total = pdb_padded_total(weights, width);
    if (!(total > PDB_TINY)) return -1;
    double point = pdb_uniform(random) * total, scale = mass ? 1 / total : 0;
    for (int32_t i = 0; mass && i < size; i++) mass[i] += weights[i] * scale;
    if (size == 2) return point >= weights[0];
    point -= weights[likely];
    int32_t index = likely;
    for (int32_t i = 0; point >= 0 && i < size; i++) {
        if (i == likely || !(weights[i] > 0)) continue;
        point -= weights[index = i];
    }
    return index;
}

/* The same for a row that is not padded. `sums` is scratch. */
PDB_INLINE int32_t pdb_draw(const double *weights, int32_t size, double *sums, pdb_random *random, double *mass) {
    double total = 0;
    for (int32_t i = 0; i < size; i++) sums[i] = total += weights[i];
    if (!(total > PDB_TINY)) return -1;
    double point = pdb_uniform(random) * total;
    int32_t index = 0;
    for (int32_t i = 0; i < size - 1; i++) index += sums[i] <= point;
    if (mass) {
        double scale = 1 / total;
        for (int32_t i = 0; i < size; i++) mass[i] += weights[i] * scale;
    }
    return index;
}

#endif
