#include "sampling/numbers/tape.h"

#include "base/vector.h"
#include "evaluation/functions.h"

#define EACH_CHAIN(i) for (int32_t i = 0; i < n; i++)
#define EACH_INPUT(k) for (int32_t k = t->start[step], end = t->start[step + 1]; k < end; k++)
#define ROW(array, row) ((array) + (int64_t)n * (row))

PDB_INLINE void load_pair(const pdb_tape *t, int32_t step, double *restrict left, double *restrict right) {
    const int32_t n = t->chains, k = t->start[step];
    const double *x = ROW(t->numbers, t->operand[k]), *y = ROW(t->numbers, t->operand[k + 1]);
    const double a = t->coefficient[k], b = t->coefficient[k + 1];
    EACH_CHAIN(i) left[i] = a * x[i], right[i] = b * y[i];
}

PDB_INLINE void decide(const pdb_tape *t, int32_t step, uint8_t *restrict out) {
    const int32_t n = t->chains;
    double left[PDB_WORLDS], right[PDB_WORLDS];
    if (t->operation[step] == PDB_ALL) {
        EACH_CHAIN(i) out[i] = 1;
        EACH_INPUT(k) {
            const uint8_t *holds = ROW(t->truths, t->literal[k] >> 1), negated = t->literal[k] & 1;
            EACH_CHAIN(i) out[i] &= holds[i] ^ negated;
        }
        return;
    }
    load_pair(t, step, left, right);
    if (t->operation[step] == PDB_LESS) EACH_CHAIN(i) out[i] = left[i] < right[i];
    else EACH_CHAIN(i) out[i] = left[i] == right[i];
}

PDB_INLINE void gather(const pdb_tape *t, int32_t step, double *restrict out) {
    const int32_t n = t->chains, is_greatest = t->operation[step] == PDB_GREATEST;
    EACH_CHAIN(i) out[i] = is_greatest ? -INFINITY : 0;
    EACH_INPUT(k) {
        const uint8_t *holds = ROW(t->truths, t->literal[k] >> 1), negated = t->literal[k] & 1;
        const double *x = ROW(t->numbers, t->operand[k]), a = t->coefficient[k];
        if (is_greatest) EACH_CHAIN(i) out[i] = (holds[i] != negated) & (a * x[i] > out[i]) ? a * x[i] : out[i];
        else if (t->literal[k] == 1) EACH_CHAIN(i) out[i] += a * x[i];
        else EACH_CHAIN(i) {
                double term = a * x[i];
                out[i] += holds[i] != negated ? term : 0;
            }
    }
    if (is_greatest) EACH_CHAIN(i) out[i] = out[i] == -INFINITY ? 0 : out[i];
}

PDB_INLINE void combine(const pdb_tape *t, int32_t step, double *restrict out) {
    const int32_t n = t->chains, operation = t->operation[step];
    double left[PDB_WORLDS], right[PDB_WORLDS];
    load_pair(t, step, left, right);
    if (operation == PDB_APPLIED) pdb_apply(t->function[step], left, right, out, n);
    else if (operation == PDB_PRODUCT) EACH_CHAIN(i) out[i] = left[i] * right[i];
    else EACH_CHAIN(i) {
            double quotient = left[i] / right[i];
            out[i] = right[i] != 0 ? quotient : 0;
        }
    if (operation == PDB_WHOLE_QUOTIENT) EACH_CHAIN(i) out[i] = trunc(out[i]);
}

PDB_INLINE void forward(const pdb_tape *t) {
    const int32_t n = t->chains;
    for (int32_t step = 0; step < t->steps; step++) {
        if (t->operation[step] < PDB_SUM) decide(t, step, ROW(t->truths, t->gate[step]));
        else if (t->operation[step] <= PDB_GREATEST) gather(t, step, ROW(t->numbers, t->gate[step]));
        else combine(t, step, ROW(t->numbers, t->gate[step]));
    }
}

PDB_INLINE void scatter(const pdb_tape *t, int32_t step, double *adjoint) {
    const int32_t n = t->chains, is_greatest = t->operation[step] == PDB_GREATEST;
    const double *restrict from = ROW(adjoint, t->gate[step]), *out = ROW(t->numbers, t->gate[step]);
    EACH_INPUT(k) {
        const uint8_t *holds = ROW(t->truths, t->literal[k] >> 1), negated = t->literal[k] & 1;
        const double *x = ROW(t->numbers, t->operand[k]), a = t->coefficient[k];
        double *restrict to = ROW(adjoint, t->operand[k]);
        if (t->literal[k] == 1 && !is_greatest) EACH_CHAIN(i) to[i] += a * from[i];
        else EACH_CHAIN(i) {
                double slope = a * from[i];
                to[i] += (holds[i] != negated) & ((!is_greatest) | (a * x[i] == out[i])) ? slope : 0;
            }
    }
}

PDB_INLINE void divide_between(const pdb_tape *t, int32_t step, double *adjoint) {
    const int32_t n = t->chains, k = t->start[step];
    const double *from = ROW(adjoint, t->gate[step]), *out = ROW(t->numbers, t->gate[step]);
    double left[PDB_WORLDS], right[PDB_WORLDS], slope[2][PDB_WORLDS];
    load_pair(t, step, left, right);
    if (t->operation[step] == PDB_PRODUCT) EACH_CHAIN(i) slope[0][i] = right[i], slope[1][i] = left[i];
    else if (t->operation[step] == PDB_QUOTIENT) EACH_CHAIN(i) {
            double inverse = 1 / right[i];
            slope[0][i] = right[i] != 0 ? inverse : 0, slope[1][i] = -out[i] * slope[0][i];
        }
    else EACH_CHAIN(i) {
            double own[2];
            pdb_slopes(t->function[step], left[i], right[i], out[i], own);
            slope[0][i] = own[0], slope[1][i] = own[1];
        }
    for (int side = 0; side < 2; side++) {
        double *restrict to = ROW(adjoint, t->operand[k + side]), a = t->coefficient[k + side];
        EACH_CHAIN(i) {
            double added = a * from[i] * slope[side][i];
            to[i] += from[i] != 0 ? added : 0; /* a branch that is not taken may have overflowed */
        }
    }
}

PDB_INLINE void backward(const pdb_tape *t, double *adjoint) {
    for (int32_t step = t->steps - 1; step >= 0; step--) {
        if (t->operation[step] < PDB_SUM || t->operation[step] == PDB_WHOLE_QUOTIENT) continue;
        if (t->operation[step] <= PDB_GREATEST) scatter(t, step, adjoint);
        else divide_between(t, step, adjoint);
    }
}

PDB_DISPATCH(pdb_tape_forward, forward, t->use_avx2 &&pdb_has_avx2(), (const pdb_tape *t), (t))
PDB_DISPATCH(pdb_tape_backward, backward, t->use_avx2 &&pdb_has_avx2(), (const pdb_tape *t, double *adjoint),
             (t, adjoint))

void pdb_tape_distances(const pdb_tape *t, double *distance) {
    const int32_t n = t->chains;
    double left[PDB_WORLDS], right[PDB_WORLDS];
    for (int32_t step = 0; step < t->steps; step++) {
        if (t->operation[step] >= PDB_SUM) continue;
        double *to_hold = ROW(distance, 2 * (int64_t)t->gate[step]), *to_fail = to_hold + n;
        if (t->operation[step] == PDB_ALL) {
            EACH_CHAIN(i) to_hold[i] = 0, to_fail[i] = INFINITY;
            EACH_INPUT(k) EACH_CHAIN(i) {
                to_hold[i] += ROW(distance, t->literal[k])[i];
                to_fail[i] = fmin(to_fail[i], ROW(distance, t->literal[k] ^ 1)[i]);
            }
            continue;
        }
        load_pair(t, step, left, right);
        EACH_CHAIN(i) {
            double gap = fabs(left[i] - right[i]), holds = ROW(t->truths, t->gate[step])[i];
            to_hold[i] = holds ? 0 : gap, to_fail[i] = holds ? gap : 0;
        }
    }
}

void pdb_tape_normals(const pdb_tape *t, const double *distance, double *weight, double *adjoint) {
    const int32_t n = t->chains;
    double left[PDB_WORLDS], right[PDB_WORLDS];
    for (int32_t step = t->steps - 1; step >= 0; step--) {
        if (t->operation[step] >= PDB_SUM) continue;
        const double *to_hold = ROW(weight, 2 * (int64_t)t->gate[step]), *to_fail = to_hold + n;
        if (t->operation[step] == PDB_ALL) {
            const double *nearest = ROW(distance, 2 * (int64_t)t->gate[step] + 1);
            EACH_INPUT(k) EACH_CHAIN(i) {
                ROW(weight, t->literal[k])[i] += to_hold[i];
                ROW(weight, t->literal[k] ^ 1)[i] += to_fail[i] * (ROW(distance, t->literal[k] ^ 1)[i] == nearest[i]);
            }
            continue;
        }
        load_pair(t, step, left, right);
        EACH_CHAIN(i)
        left[i] = (ROW(t->truths, t->gate[step])[i] ? to_fail[i] : to_hold[i]) * (left[i] < right[i] ? -1 : 1);
        EACH_INPUT(k)
        EACH_CHAIN(i) ROW(adjoint, t->operand[k])[i] += (k + 1 < end ? 1 : -1) * t->coefficient[k] * left[i];
    }
}
