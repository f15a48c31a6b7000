#include "training/algebra.h"

/* Separate partial sums let the compiler vectorise without reordering. */
#define SUMS 8

static double total_of(const double *sums) {
    double total = 0;
    for (int k = 0; k < SUMS; k++) total += sums[k];
    return total;
}

double pdb_dot(const double *left, const double *right, int64_t n) {
    double sums[SUMS] = {0};
    int64_t i = 0;
    for (; i + SUMS <= n; i += SUMS)
        for (int k = 0; k < SUMS; k++) sums[k] += left[i + k] * right[i + k];
    for (; i < n; i++) sums[0] += left[i] * right[i];
    return total_of(sums);
}

double pdb_add_and_dot(double *out, double scale, const float *added, const float *other, int64_t n) {
    double sums[SUMS] = {0};
    int64_t i = 0;
    for (; i + SUMS <= n; i += SUMS)
        for (int k = 0; k < SUMS; k++) sums[k] += (out[i + k] += scale * added[i + k]) * other[i + k];
    for (; i < n; i++) sums[0] += (out[i] += scale * added[i]) * other[i];
    return total_of(sums);
}

void pdb_add_runs(double *restrict out, const int32_t *to, const double *restrict in, const int32_t *from,
                  const int32_t *length, const double *value, int64_t runs) {
    for (int64_t r = 0; r < runs; r++) {
        double *target = out + to[r], scale = value[r];
        const double *source = in + from[r];
        for (int32_t i = 0, n = length[r]; i < n; i++) target[i] += scale * source[i];
    }
}
