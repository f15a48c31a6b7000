#include "exact/ranks.h"

#define NEGLIGIBLE 1e-300 /* smaller doubles are subnormal, and slow */

void pdb_rank_chances(int32_t lists, const int32_t *start, const double *chances, int32_t skipped, int32_t end,
                      double *before, double *out) {
    for (int32_t list = 0; list < lists; list++) {
        for (int32_t n = 0; n < end; n++) before[n] = n == 0;
        for (int64_t k = start[list]; k < start[list + 1]; k++) {
            double present = chances[2 * k], absent = chances[2 * k + 1], within = 0;
            for (int32_t n = skipped; n < end; n++) within += before[n];
            out[k] = present * fmin(within, 1);
            for (int32_t n = end - 1; n >= 0; n--) {
                double chance = before[n] * absent + (n ? before[n - 1] * present : 0);
                before[n] = chance < NEGLIGIBLE ? 0 : chance;
            }
        }
    }
}
