#include "exact/ranks.h"

#define NEGLIGIBLE 1e-300 /* smaller doubles are subnormal, and slow */

/* From the chances of each count of rows before one, to those before the next. The two may be one array. */
static void count_in(const double *before, const double *chances, int32_t end, double *next) {
    for (int32_t n = end - 1; n >= 0; n--) {
        double chance = before[n] * chances[1] + (n ? before[n - 1] * chances[0] : 0);
        next[n] = chance < NEGLIGIBLE ? 0 : chance;
    }
}

void pdb_rank_chances(int32_t lists, const int32_t *start, const double *chances, int32_t skipped, int32_t end,
                      double *before, double *out) {
    for (int32_t list = 0; list < lists; list++) {
        for (int32_t n = 0; n < end; n++) before[n] = n == 0;
        for (int64_t k = start[list]; k < start[list + 1]; k++) {
            double within = 0;
            for (int32_t n = skipped; n < end; n++) within += before[n];
            out[k] = chances[2 * k] * fmin(within, 1);
            count_in(before, chances + 2 * k, end, before);
        }
    }
}

void pdb_rank_slopes(int32_t rows, const double *chances, const double *left, const int32_t *previous, int32_t skipped,
                     int32_t end, double *scratch, double *weight) {
    double *after = scratch, *before = after + end + 1; /* the later rows' mean, given each count before them */
    for (int32_t n = 0; n <= end; n++) after[n] = 0;
    for (int32_t n = 0; n < end; n++) before[n] = n == 0;
    for (int64_t k = 0; k < rows; k++) count_in(before + k * end, chances + 2 * k, end, before + (k + 1) * end);
    for (int64_t k = rows - 1; k >= 0; k--) {
        double slope = 0;
        for (int32_t n = 0; n < end; n++) {
            double if_present = (n >= skipped ? weight[k] : 0) + after[n + 1];
            slope += before[k * end + n] * (if_present - after[n]);
            after[n] = chances[2 * k] * if_present + chances[2 * k + 1] * after[n];
        }
        weight[k] = left[k] > 0 ? slope / left[k] : 0;
    }
    double *through_later = before;
    for (int64_t k = 0; k < rows; k++) through_later[k] = 0;
    for (int64_t k = rows - 1; k >= 0; k--) {
        if (previous[k]) through_later[k - previous[k]] = through_later[k] + weight[k] * chances[2 * k];
        weight[k] += through_later[k];
    }
}
