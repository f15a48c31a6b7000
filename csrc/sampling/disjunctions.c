#include "sampling/disjunctions.h"

#define LEAST_MISS 1e-30 /* so that it can be divided out again */
#define EACH_MEMBER(m, v)                                      \
    for (const int32_t *v = variables; v < variables + n; v++) \
        for (int32_t m = d->member_start[*v]; m < d->member_start[*v + 1]; m++)

void pdb_credit_disjunctions(const pdb_disjunctions *d, const pdb_state *s, const int32_t *variables, int32_t n,
                             int64_t sweep) {
    EACH_MEMBER(m, v) {
        pdb_disjunction *own = &d->state[d->row[m]];
        if (own->sweep != sweep + 1) *own = (pdb_disjunction){.sweep = sweep + 1, .none = own->next, .next = 1};
        if (!own->drawn++) own->share = own->held ? 0 : own->none, own->was_open = !own->held;
    }
    EACH_MEMBER(m, v) {
        pdb_disjunction *own = &d->state[d->row[m]];
        /* So that members which hold together do not make the credit negative. */
        if (own->drawn > 1 && own->share * own->drawn > 1) own->share = 1.0 / own->drawn;
        own->drawn = 0;
        const double *mass = pdb_mass_of(s, *v);
        double total = 0, miss = d->miss[m], inverse = miss > 0 ? 1 / miss : 0;
        int holds = 0;
        for (const int32_t *value = d->value + d->value_start[m]; value < d->value + d->value_start[m + 1]; value++)
            total += mass[*value], holds |= *value == s->x[*v];
        double chance = total - d->seen[m], weight = own->share * inverse;
        d->credit[d->row[m]] += (weight < 1 ? weight : 1) * (chance - holds) + (holds & !own->held);
        if (own->was_open || miss == 0) d->miss[m] = miss = 1 - chance > LEAST_MISS ? 1 - chance : LEAST_MISS;
        d->seen[m] = total;
        own->held |= holds;
        own->none *= inverse;
        own->next *= miss;
    }
}
