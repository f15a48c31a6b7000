#include "evaluation/bundle.h"

#include "base/vector.h"
#include "evaluation/functions.h"

#define EACH_WORD(w) for (int w = 0; w < PDB_WORDS; w++)
#define EACH_WORLD(i) for (int i = 0; i < PDB_WORLDS; i++)
#define EACH_INPUT(k, l, row) for (int32_t k = (l)->start[row]; k < (l)->start[(row) + 1]; k++)
#define TERMS 16      /* chosen: about as many fetches from memory as can be under way at once */
#define MANY_TERMS 24 /* from which tables of sums pay for themselves */
#define FEW_TERMS 6   /* from which counting by digits does */
#define SPREAD(n) {(n) & 1, (n) >> 1 & 1, (n) >> 2 & 1, (n) >> 3}

/* Four worlds' bits as doubles. */
static const double spread[16][4] = {SPREAD(0),  SPREAD(1),  SPREAD(2),  SPREAD(3), SPREAD(4),  SPREAD(5),
                                     SPREAD(6),  SPREAD(7),  SPREAD(8),  SPREAD(9), SPREAD(10), SPREAD(11),
                                     SPREAD(12), SPREAD(13), SPREAD(14), SPREAD(15)};

PDB_INLINE uint64_t word_of(const pdb_bundle *b, int32_t literal, int w) {
    return b->truths[PDB_WORDS * (int64_t)(literal >> 1) + w] ^ -(uint64_t)(literal & 1);
}

PDB_INLINE uint64_t *truth_at(const pdb_bundle *b, int64_t gate) { return b->truths + PDB_WORDS * gate; }

PDB_INLINE double *number_at(const pdb_bundle *b, int64_t gate) { return b->numbers + PDB_WORLDS * gate; }

PDB_INLINE void load_input(const pdb_bundle *b, const pdb_layer *l, int32_t k, double *restrict out) {
    const double coefficient = l->coefficient[k], *number = l->operand[k] < 0 ? NULL : number_at(b, l->operand[k]);
    if (number) EACH_WORLD(i) out[i] = coefficient * number[i];
    else EACH_WORLD(i) out[i] = coefficient;
}

PDB_INLINE void all(const pdb_bundle *b, const pdb_layer *l, int32_t row) {
    uint64_t holds[PDB_WORDS];
    EACH_WORD(w) holds[w] = ~(uint64_t)0;
    EACH_INPUT(k, l, row) {
        uint64_t any = 0;
        EACH_WORD(w) any |= holds[w] &= word_of(b, l->literal[k], w);
        if (k % TERMS == 0 && !any) break;
    }
    memcpy(truth_at(b, l->first + row), holds, sizeof holds);
}

PDB_INLINE void compare(const pdb_bundle *b, const pdb_layer *l, int32_t row) {
    double left[PDB_WORLDS], right[PDB_WORLDS];
    load_input(b, l, l->start[row], left);
    load_input(b, l, l->start[row] + 1, right);
    EACH_WORD(w) {
        const double *x = left + 64 * w, *y = right + 64 * w;
        uint64_t holds = 0;
        if (l->operation == PDB_LESS)
            for (uint64_t i = 0; i < 64; i++) holds |= (uint64_t)(x[i] < y[i]) << i;
        else
            for (uint64_t i = 0; i < 64; i++) holds |= (uint64_t)(x[i] == y[i]) << i;
        truth_at(b, l->first + row)[w] = holds;
    }
}

/* How many rows from this one on compare one number with consecutive whole numbers, as listing its values does. */
PDB_INLINE int32_t listed_values(const pdb_layer *l, int32_t row) {
    const int32_t *operand = l->operand + l->start[row];
    const double *coefficient = l->coefficient + l->start[row];
    int32_t n = 0;
    if (l->operation != PDB_EQUAL || operand[0] < 0 || !(fabs(coefficient[1]) < 0x1p30) ||
        coefficient[1] != (int32_t)coefficient[1])
        return 0;
    while (row + n < l->rows && operand[2 * n] == operand[0] && coefficient[2 * n] == coefficient[0] &&
           operand[2 * n + 1] < 0 && coefficient[2 * n + 1] == coefficient[1] + n)
        n++;
    return n;
}

/* Each world goes to the one row that holds in it. */
PDB_INLINE void list_values(const pdb_bundle *b, const pdb_layer *l, int32_t row, int32_t n) {
    double value[PDB_WORLDS], least = l->coefficient[l->start[row] + 1];
    int32_t place[PDB_WORLDS];
    uint64_t *truths = memset(truth_at(b, l->first + row), 0, sizeof *truths * PDB_WORDS * (size_t)n);
    load_input(b, l, l->start[row], value);
    EACH_WORLD(i) {
        int32_t at = (int32_t)(value[i] >= least && value[i] < least + n ? value[i] - least : -1);
        place[i] = least + at == value[i] ? at : -1;
    }
    for (int bit = 0; bit < 64; bit++) EACH_WORD(w)
    if (place[64 * w + bit] >= 0) truths[PDB_WORDS * (int64_t)place[64 * w + bit] + w] |= (uint64_t)1 << bit;
}

PDB_INLINE void very_first(const pdb_bundle *b, const pdb_layer *l, int32_t row) {
    uint64_t taken[PDB_WORDS] = {0};
    EACH_INPUT(k, l, row) EACH_WORD(w) {
        uint64_t holds = word_of(b, l->literal[k], w);
        truth_at(b, l->first + k)[w] = holds & ~taken[w];
        taken[w] |= holds;
    }
}

PDB_INLINE void first(const pdb_bundle *b, const pdb_layer *l, int32_t row) {
    uint64_t before[PDB_WORLDS] = {0};
    uint64_t open[PDB_WORDS];
    EACH_WORD(w) open[w] = -(uint64_t)(l->end > 0);
    EACH_INPUT(k, l, row) EACH_WORD(w) {
        uint64_t coming = word_of(b, l->literal[k], w) & open[w], kept = 0;
        uint64_t full = 0, *count = before + 64 * w;
        for (uint64_t i = 0; coming && i < 64; i++) {
            kept |= (uint64_t)((int64_t)count[i] >= l->skipped) << i;
            count[i] += coming >> i & 1;
            full |= (uint64_t)((int64_t)count[i] == l->end) << i;
        }
        open[w] &= ~full, kept &= coming;
        truth_at(b, l->first + k)[w] = kept;
    }
}

/* Row 0 is reached in every world. A row is queued again whenever it is reached in more. */
static void reach(const pdb_bundle *b, const pdb_layer *l) {
    int32_t *queue = l->scratch, *is_queued = queue + l->rows;
    memset(truth_at(b, l->first), 0, sizeof(uint64_t) * PDB_WORDS * (size_t)l->rows);
    memset(l->scratch, 0, sizeof(int32_t) * 2 * (size_t)l->rows);
    EACH_WORD(w) truth_at(b, l->first)[w] = ~(uint64_t)0;
    for (int64_t head = 0, tail = 1; head < tail; head++) {
        int32_t row = queue[head % l->rows];
        is_queued[row] = 0;
        EACH_INPUT(k, l, row) {
            int32_t target = l->operand[k];
            uint64_t *there = truth_at(b, l->first + target), grown = 0;
            EACH_WORD(w) {
                uint64_t more = truth_at(b, l->first + row)[w] & word_of(b, l->literal[k], w) & ~there[w];
                there[w] |= more, grown |= more;
            }
            if (grown && !is_queued[target]) is_queued[queue[tail++ % l->rows] = target] = 1;
        }
    }
}

/* Takes a few terms at a time, and 32 worlds of them at a time, whose totals then stay in registers. */
PDB_INLINE void sum_constants(const pdb_bundle *b, const pdb_layer *l, int32_t row, double *total) {
    uint64_t bits[TERMS][PDB_WORDS];
    double coefficient[TERMS];
    EACH_WORLD(i) total[i] = 0;
    for (int64_t k = l->start[row], end = l->start[row + 1]; k < end; k += TERMS) {
        int n = 0;
        for (int64_t t = k + TERMS; t < end && t < k + 2 * TERMS; t++) PDB_PREFETCH(truth_at(b, l->literal[t] >> 1));
        for (int64_t t = k; t < end && t < k + TERMS; t++) { /* one that holds in no world is passed over */
            uint64_t any = 0;
            EACH_WORD(w) any |= bits[n][w] = word_of(b, l->literal[t], w);
            coefficient[n] = l->coefficient[t];
            n += any != 0;
        }
        for (int i = 0; i < PDB_WORLDS; i += 32) {
            pdb_lanes held[32 * sizeof(double) / sizeof(pdb_lanes)];
            memcpy(held, total + i, sizeof held);
            for (int t = 0; t < n; t++) {
                uint64_t own = bits[t][i / 64] >> i % 64;
                for (int j = 0; j < 8; j++)
                    pdb_add_scaled((double *)held + 4 * j, spread[own >> 4 * j & 15], coefficient[t], 4);
            }
            memcpy(total + i, held, sizeof held);
        }
    }
}

/* Adds two rows of bits to a third, and leaves what is carried in the first. */
PDB_INLINE void add_bits(uint64_t *one, const uint64_t *other, uint64_t *sum) {
    EACH_WORD(w) {
        uint64_t odd = one[w] ^ other[w];
        one[w] = (one[w] & other[w]) | (odd & sum[w]);
        sum[w] ^= odd;
    }
}

/* Keeps each binary digit of the count as a row of bits, and takes in eight terms at a time (Harley and Seal). */
PDB_INLINE void count(const pdb_bundle *b, const pdb_layer *l, int32_t row, double *total) {
    uint64_t digit[32][PDB_WORDS] = {0};
    int digits = 3;
    for (int64_t k = l->start[row], end = l->start[row + 1]; k < end; k += 8) {
        uint64_t bits[8][PDB_WORDS] = {0};
        for (int t = 0; t < 8 && k + t < end; t++) {
            if (k + t + 2 * TERMS < end) PDB_PREFETCH(truth_at(b, l->literal[k + t + 2 * TERMS] >> 1));
            EACH_WORD(w) bits[t][w] = word_of(b, l->literal[k + t], w);
        }
        for (int place = 0; place < 3; place++)
            for (int t = 0; t < 8; t += 2 << place) add_bits(bits[t], bits[t + (1 << place)], digit[place]);
        digits += (k + 8 - l->start[row]) >> digits != 0;
        for (int place = 3; place < digits; place++) add_bits(bits[0], (uint64_t[PDB_WORDS]){0}, digit[place]);
    }
    EACH_WORLD(i) total[i] = 0;
    for (int place = 0; place < digits; place++)
        for (int i = 0; i < PDB_WORLDS; i += 4)
            pdb_add_scaled(total + i, spread[digit[place][i / 64] >> i % 64 & 15], (double)(1ull << place), 4);
}

/* A coefficient's leading part and the rest. Leading parts on one grid add up exactly (Rump, Ogita and Oishi 2008), so
   that a sum of both rounds as a compensated one does. */
typedef struct {
    double part[2];
} halves;

PDB_INLINE halves both(halves a, halves b) { return (halves){{a.part[0] + b.part[0], a.part[1] + b.part[1]}}; }

/* Takes eight terms at a time. Their bits in a world make a byte, which picks from a table of their 256 sums. */
PDB_INLINE void sum_by_tables(const pdb_bundle *b, const pdb_layer *l, int32_t row, double shift, double *out) {
    halves total[PDB_WORLDS] = {0}, table[256] = {0};
    for (int64_t k = l->start[row], end = l->start[row + 1]; k < end; k += 8) {
        uint64_t bytes[8][PDB_WORDS] = {0}; /* byte j of bytes[bit][w] is for world 64 w + 8 j + bit */
        for (int t = 0; t < 8 && k + t < end; t++) {
            if (k + t + TERMS < end) PDB_PREFETCH(truth_at(b, l->literal[k + t + TERMS] >> 1));
            uint64_t own[PDB_WORDS];
            EACH_WORD(w) own[w] = word_of(b, l->literal[k + t], w);
            for (int bit = 0; bit < 8; bit++) EACH_WORD(w) bytes[bit][w] |= (own[w] >> bit & 0x0101010101010101u) << t;
            double leading = (l->coefficient[k + t] + shift) - shift;
            halves term = {{leading, l->coefficient[k + t] - leading}};
            for (int i = 0; i < 1 << t; i++) table[(1 << t) + i] = both(table[i], term);
        }
        for (int n = 0; n < 8 * PDB_WORDS; n++) {
            uint64_t eight = bytes[n / PDB_WORDS][n % PDB_WORDS];
            for (int j = 0; j < 8; j++) total[8 * n + j] = both(total[8 * n + j], table[eight >> 8 * j & 255]);
        }
    }
    EACH_WORLD(i) {
        halves own = total[8 * (PDB_WORDS * (i % 8) + i / 64) + i / 8 % 8];
        out[i] = own.part[0] + own.part[1];
    }
}

/* What rounds a coefficient to the grid when it is added. NaN if some term is too small for two parts to hold it. */
PDB_INLINE double shift_for(const pdb_layer *l, int32_t row) {
    double reach = 0, least = INFINITY, terms = l->start[row + 1] - l->start[row];
    EACH_INPUT(k, l, row) {
        double size = fabs(l->coefficient[k]);
        reach += size, least = size > 0 && size < least ? size : least;
    }
    if (reach == 0) return 0;
    return reach < 1e300 && reach * terms < 0x1p50 * least ? ldexp(1.5, ilogb(reach) + 2) : NAN;
}

PDB_INLINE int has_only_constants(const pdb_layer *l, int32_t row) {
    EACH_INPUT(k, l, row) if (l->operand[k] >= 0) return 0;
    return 1;
}

PDB_INLINE int has_only_ones(const pdb_layer *l, int32_t row) {
    int64_t others = 0;
    if (l->coefficient[l->start[row]] != 1) return 0;
    EACH_INPUT(k, l, row) others += l->coefficient[k] != 1;
    return !others;
}

PDB_INLINE void sum(const pdb_bundle *b, const pdb_layer *l, int32_t row, double *out) {
    double total[PDB_WORLDS] = {0}, error[PDB_WORLDS] = {0}, input[PDB_WORLDS];
    EACH_INPUT(k, l, row) {
        load_input(b, l, k, input);
        EACH_WORD(w) {
            uint64_t bits = word_of(b, l->literal[k], w);
            double *own = input + 64 * w;
            for (int n = 0; n < 16; n++) pdb_product(own + 4 * n, own + 4 * n, spread[bits >> 4 * n & 15], 4);
        }
        EACH_WORLD(i) { /* Knuth's two-sum */
            double rounded = total[i] + input[i], added = rounded - total[i];
            error[i] += (total[i] - (rounded - added)) + (input[i] - added);
            total[i] = rounded;
        }
    }
    EACH_WORLD(i) out[i] = total[i] + error[i];
}

PDB_INLINE void sum_quickly(const pdb_bundle *b, const pdb_layer *l, int32_t row, double *out) {
    int may_round = !b->compensates || l->operation == PDB_ONE_OF, is_plain = has_only_constants(l, row);
    int has_many = l->start[row + 1] - l->start[row] >= MANY_TERMS;
    if (is_plain && l->start[row + 1] - l->start[row] >= FEW_TERMS && has_only_ones(l, row)) {
        count(b, l, row, out);
        return;
    }
    double shift = is_plain && has_many && !may_round ? shift_for(l, row) : NAN;
    if (is_plain && may_round) sum_constants(b, l, row, out);
    else if (isnan(shift)) sum(b, l, row, out);
    else sum_by_tables(b, l, row, shift, out);
}

PDB_INLINE void greatest(const pdb_bundle *b, const pdb_layer *l, int32_t row, double *out) {
    double input[PDB_WORLDS];
    EACH_WORLD(i) out[i] = -INFINITY;
    EACH_INPUT(k, l, row) {
        load_input(b, l, k, input);
        EACH_WORD(w) {
            uint64_t holds = word_of(b, l->literal[k], w);
            double *own = input + 64 * w, *most = out + 64 * w;
            for (uint64_t i = 0; i < 64; i++) most[i] = (holds >> i & (own[i] > most[i])) ? own[i] : most[i];
        }
    }
    EACH_WORLD(i) out[i] = out[i] == -INFINITY ? 0 : out[i];
}

/* Whole numbers are below 2**53, so they convert exactly. */
PDB_INLINE void arithmetic(const pdb_bundle *b, const pdb_layer *l, int32_t row, double *out) {
    double left[PDB_WORLDS], right[PDB_WORLDS];
    load_input(b, l, l->start[row], left);
    load_input(b, l, l->start[row] + 1, right);
    if (l->operation == PDB_APPLIED) pdb_apply(l->function, left, right, out, PDB_WORLDS);
    else if (l->operation == PDB_PRODUCT) EACH_WORLD(i) out[i] = left[i] * right[i];
    else if (l->operation == PDB_QUOTIENT) EACH_WORLD(i) out[i] = right[i] != 0 ? left[i] / right[i] : 0;
    else EACH_WORLD(i) out[i] = right[i] != 0 ? (double)((int64_t)left[i] / (int64_t)right[i]) : 0;
}

PDB_INLINE void evaluate(const pdb_bundle *b, const pdb_layer *l, int *overflows) {
    for (int32_t row = 0; row < l->rows; row++) {
        if (l->operation == PDB_ALL) all(b, l, row);
        else if (l->operation == PDB_FIRST && l->end == 1 && !l->skipped) very_first(b, l, row);
        else if (l->operation == PDB_FIRST) first(b, l, row);
        else if (l->operation < PDB_SUM) {
            int32_t values = listed_values(l, row);
            if (values > 2) list_values(b, l, row, values), row += values - 1;
            else compare(b, l, row);
        } else {
            double *out = number_at(b, l->first + row);
            if (l->operation == PDB_GREATEST) greatest(b, l, row, out);
            else if (l->operation > PDB_GREATEST) arithmetic(b, l, row, out);
            else sum_quickly(b, l, row, out);
            int64_t is_infinite = 0;
            EACH_WORLD(i) is_infinite |= out[i] - out[i] != 0;
            *overflows |= is_infinite != 0;
        }
    }
}

PDB_DISPATCH(pdb_evaluate_rows, evaluate, b->use_avx2 &&pdb_has_avx2(),
             (const pdb_bundle *b, const pdb_layer *l, int *overflows), (b, l, overflows))

int pdb_evaluate_layer(const pdb_bundle *b, const pdb_layer *l) {
    int overflows = 0;
    if (l->operation == PDB_REACH) reach(b, l);
    else if (l->operation == PDB_TOP || l->operation == PDB_RANK) pdb_order_rows(b, l);
    else if (l->operation != PDB_DRAWN) pdb_evaluate_rows(b, l, &overflows);
    return !overflows;
}

int pdb_evaluate_row(const pdb_bundle *b, const pdb_layer *l, int32_t row) {
    pdb_layer one = *l;
    if (l->operation != PDB_REACH) one.start += row, one.rows = 1;
    if (l->operation != PDB_REACH && l->operation != PDB_FIRST && !l->keys) one.first += row;
    return pdb_evaluate_layer(b, &one);
}
