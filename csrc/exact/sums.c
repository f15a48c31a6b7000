#include "exact/sums.h"

#include "base/vector.h"

#define ROUNDING 1e-9 /* of a cumulative share, so that one which is exactly the level reaches it */

PDB_INLINE void add_shifted(double *restrict out, const double *restrict mass, int64_t n, double chance) {
    if (chance > 0)
        for (int64_t i = 0; i < n; i++) out[i] += chance * mass[i];
}

/* Returns 0 if there is too little room. */
PDB_INLINE int convolve(pdb_lattice *sum, const pdb_blocks *b, int32_t block, double step, int64_t room, double *out) {
    double least = INFINITY, most = -INFINITY;
    for (int32_t k = b->start[block]; k < b->start[block + 1]; k++) {
        double at = b->value[k] / step;
        least = at < least ? at : least, most = at > most ? at : most;
    }
    least = floor(least);
    double n = (double)sum->n + ceil(most) - least;
    if (!(n <= (double)room)) return 0;
    memset(out, 0, (size_t)n * sizeof *out);
    for (int32_t k = b->start[block]; k < b->start[block + 1]; k++) {
        double at = b->value[k] / step, below = floor(at), *there = out + (int64_t)(below - least);
        add_shifted(there, sum->mass, sum->n, b->chance[k] * (1 - (at - below)));
        add_shifted(there + 1, sum->mass, sum->n, b->chance[k] * (at - below));
    }
    *sum = (pdb_lattice){out, (int64_t)n, sum->origin + least};
    return 1;
}

PDB_INLINE void convolve_all(const pdb_blocks *b, int32_t first, int32_t end, double step, double negligible,
                             int64_t room, double *scratch, pdb_lattice *sum) {
    *sum = (pdb_lattice){scratch, 1, 0};
    scratch[0] = 1;
    for (int32_t block = first; block < end && sum->n; block++) {
        if (!convolve(sum, b, block, step, room, scratch + (block - first + 1) % 2 * room)) sum->n = 0;
        while (sum->n > 1 && sum->mass[sum->n - 1] < negligible) sum->n--;
        while (sum->n > 1 && sum->mass[0] < negligible) sum->n--, sum->mass++, sum->origin++;
    }
}

PDB_DISPATCH(pdb_convolve, convolve_all, pdb_has_avx2(),
             (const pdb_blocks *b, int32_t first, int32_t end, double step, double negligible, int64_t room,
              double *scratch, pdb_lattice *sum),
             (b, first, end, step, negligible, room, scratch, sum))

void pdb_sum_quantiles(const pdb_blocks *b, int32_t first, int32_t end, double step, double present, double negligible,
                       const double *shares, int64_t room, double *scratch, double *out) {
    pdb_lattice sum;
    pdb_convolve(b, first, end, step, negligible, room, scratch, &sum);
    out[0] = out[1] = NAN;
    if (!sum.n) return;
    int is_given = present < 1 && sum.origin <= 0 && -sum.origin < (double)sum.n;
    double total = 0, *zero = is_given ? sum.mass + (int64_t)-sum.origin : NULL;
    if (zero) *zero = 0; /* subtracting the absent worlds would round a rare group away */
    for (int64_t i = 0; i < sum.n; i++) total += sum.mass[i];
    if (zero) total += *zero = fmax(present - total, 0);
    for (int k = 0; k < 2; k++) {
        int64_t i = 0;
        for (double reached = sum.mass[0]; i + 1 < sum.n && reached < (shares[k] - ROUNDING) * total;)
            reached += sum.mass[++i];
        out[k] = (sum.origin + (double)i) * step;
    }
}
