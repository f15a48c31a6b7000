#include "exact/inverse.h"

void pdb_invert_in_pattern(int32_t n, const int32_t *start, const int32_t *row, const double *value,
                           const double *pivot, double *inverse) {
    for (int32_t j = n - 1; j >= 0; j--) {
        int32_t first = start[j] + 1, end = start[j + 1];
        for (int32_t a = first; a < end; a++) inverse[a] = 0;
        for (int32_t a = first; a < end; a++) {
            int32_t at = start[row[a]], last = start[row[a] + 1];
            inverse[a] -= value[a] * inverse[at];
            for (int32_t b = a + 1; b < end; b++) {
                while (at < last && row[at] < row[b]) at++;
                double entry = at < last && row[at] == row[b] ? inverse[at] : NAN;
                inverse[a] -= value[b] * entry, inverse[b] -= value[a] * entry;
            }
        }
        inverse[start[j]] = 1 / pivot[j];
        for (int32_t a = first; a < end; a++) inverse[start[j]] -= value[a] * inverse[a];
    }
}
