#include "evaluation/moments.h"

void pdb_read_numbers(const pdb_bundle *b, int32_t groups, const int32_t *present, const int32_t *gate,
                      const double *constant, double *numbers) {
    static const double unless[4][2] = {{NAN, NAN}, {1, NAN}, {NAN, 1}, {1, 1}};
    for (int32_t group = 0; group < groups; group++, numbers += PDB_WORLDS) {
        const uint64_t *truth = b->truths + PDB_WORDS * (int64_t)(present[group] >> 1);
        if (gate[group] >= 0)
            memcpy(numbers, b->numbers + PDB_WORLDS * (int64_t)gate[group], sizeof *numbers * PDB_WORLDS);
        else
            for (int i = 0; i < PDB_WORLDS; i++) numbers[i] = constant[group];
        for (int w = 0; w < PDB_WORDS; w++) {
            uint64_t bits = truth[w] ^ -(uint64_t)(present[group] & 1);
            for (double *pair = numbers + 64 * w; ~bits && pair < numbers + 64 * (w + 1);
                 pair += 2, bits = bits >> 2 | 3ull << 62)
                for (int i = 0; i < 2; i++) pair[i] *= unless[bits & 3][i];
        }
    }
}

void pdb_add_moments(pdb_moments *moments, int32_t groups, const double *numbers, int32_t worlds) {
    for (pdb_moments *own = moments; own < moments + groups; own++, numbers += worlds) {
        double seen[PDB_WORLDS + 1];
        int32_t n = 0;
        for (int32_t i = 0; i < worlds; i++) seen[n] = numbers[i], n += numbers[i] == numbers[i];
        if (!n) continue;
        pdb_moments m = *own;
        if (m.count == 0) m.origin = m.least = m.most = seen[0];
        for (int32_t i = 0; i < n; i++) {
            double offset = seen[i] - m.origin, square = offset * offset;
            m.power[0] += offset, m.power[1] += square, m.power[2] += square * offset, m.power[3] += square * square;
            m.least = seen[i] < m.least ? seen[i] : m.least;
            m.most = seen[i] > m.most ? seen[i] : m.most;
        }
        m.count += n;
        *own = m;
    }
}
