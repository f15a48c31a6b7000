#include "evaluation/functions.h"

#define EACH(i) for (int32_t i = 0; i < n; i++)
#define STIRLING 10 /* from which five terms of the series are within 2e-14 */

/* The library's own writes a global, so threads could not share it. */
static double log_gamma(double x) {
    double product = 1;
    for (; x < STIRLING; x++) product *= x;
    double r = 1 / (x * x), series = (1 / 12. - r * (1 / 360. - r * (1 / 1260. - r * (1 / 1680. - r / 1188)))) / x;
    return (x - 0.5) * log(x) - x + 0.91893853320467274178 + series - log(product);
}

static double digamma(double x) {
    double shift = 0;
    for (; x < STIRLING; x++) shift += 1 / x;
    double r = 1 / (x * x);
    return log(x) - 0.5 / x - r * (1 / 12. - r * (1 / 120. - r / 252)) - shift;
}

static double power(double x, double y) {
    double value = pow(x, y);
    return isnan(value) ? 0 : value;
}

void pdb_apply(int function, const double *x, const double *y, double *out, int32_t n) {
    if (function == PDB_EXP) EACH(i) out[i] = exp(x[i]);
    else if (function == PDB_LN) EACH(i) out[i] = x[i] > 0 ? log(x[i]) : x[i] == 0 ? y[i] : 0;
    else if (function == PDB_SQRT) EACH(i) out[i] = x[i] > 0 ? sqrt(x[i]) : 0;
    else if (function == PDB_POWER) EACH(i) out[i] = power(x[i], y[i]);
    else if (function == PDB_SIN) EACH(i) out[i] = sin(x[i]);
    else if (function == PDB_COS) EACH(i) out[i] = cos(x[i]);
    else if (function == PDB_ATAN) EACH(i) out[i] = atan(x[i]);
    else if (function == PDB_TANH) EACH(i) out[i] = tanh(x[i]);
    else if (function == PDB_LGAMMA) EACH(i) out[i] = x[i] > 0 ? log_gamma(x[i]) : 0;
    else if (function == PDB_FLOOR) EACH(i) out[i] = floor(x[i]);
    else EACH(i) out[i] = round(x[i] * y[i]) / y[i];
}

void pdb_slopes(int function, double x, double y, double value, double slope[2]) {
    slope[0] = slope[1] = 0;
    if (function == PDB_EXP) slope[0] = value;
    else if (function == PDB_LN && x > 0) slope[0] = 1 / x;
    else if (function == PDB_SQRT && x > 0) slope[0] = 0.5 / value;
    else if (function == PDB_POWER && x != 0) slope[0] = y * value / x, slope[1] = value * log(fabs(x));
    else if (function == PDB_SIN) slope[0] = cos(x);
    else if (function == PDB_COS) slope[0] = -sin(x);
    else if (function == PDB_ATAN) slope[0] = 1 / (1 + x * x);
    else if (function == PDB_TANH) slope[0] = 1 - value * value;
    else if (function == PDB_LGAMMA && x > 0) slope[0] = digamma(x);
}
