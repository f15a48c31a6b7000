#include "sampling/joint.h"

/* Returns 0 when it is back at the first setting. */
static inline int next_setting(const pdb_graph *g, const int32_t *variables, int32_t n, int32_t *x) {
    for (int32_t i = n - 1; i >= 0; x[variables[i--]] = 0)
        if (++x[variables[i]] < g->size[variables[i]]) return 1;
    return 0;
}

int32_t pdb_list_settings(pdb_joints *j, pdb_memory *memory, const pdb_graph *g, const int32_t *variables, int32_t n) {
    const pdb_counts *c = &g->counts;
    if (!j->x) {
        j->x = PDB_NEW(memory, int32_t, g->variables);
        j->listed = PDB_NEW(memory, int32_t, c->n);
        PDB_PUSH(memory, j->start, 0);
    }
    int32_t first = (int32_t)j->start.n - 1;
    do {
        int32_t own = (int32_t)j->share.n;
        for (const int32_t *v = variables; v < variables + n; v++) PDB_EACH_USE(use, c, *v, j->x[*v]) {
                if (use->term >= 0 &&
                    (c->variable[c->literal_start[use->term]] != *v || !pdb_holds(c, use->term, j->x, -1)))
                    continue;
                if (j->listed[use->count] <= own) {
                    PDB_PUSH(memory, j->share, ((pdb_share){use->count, 0}));
                    j->listed[use->count] = (int32_t)j->share.n;
                }
                j->share.at[j->listed[use->count] - 1].amount += use->amount;
            }
        if (j->share.n > INT32_MAX / 2) longjmp(memory->escape, 1);
        PDB_PUSH(memory, j->start, (int32_t)j->share.n);
    } while (next_setting(g, variables, n, j->x));
    return first;
}

#define EACH_SHARE(share, j, setting)                                     \
    for (const pdb_share *share = (j)->share.at + (j)->start.at[setting]; \
         share < (j)->share.at + (j)->start.at[(setting) + 1]; share++)

static inline void assign_digits(const pdb_graph *g, const int32_t *variables, int32_t n, int32_t setting,
                                 int32_t *values) {
    for (int32_t i = n - 1; i >= 0; setting /= g->size[variables[i--]]) values[i] = setting % g->size[variables[i]];
}

void pdb_draw_jointly(pdb_state *s, const pdb_joints *j, int32_t first, const int32_t *variables, int32_t n) {
    const pdb_graph *g = s->graph;
    double weight[PDB_MOST_SETTINGS], sums[PDB_MOST_SETTINGS];
    int64_t broken[PDB_MOST_SETTINGS];
    int32_t own = 0, settings = 0, links = 0, values[32];
    for (const int32_t *v = variables; v < variables + n; v++) {
        own = own * g->size[*v] + s->x[*v], s->x[*v] = 0;
        links += g->link_start[*v + 1] - g->link_start[*v];
    }
    EACH_SHARE(share, j, first + own) s->total[share->count] -= share->amount;
    do {
        pdb_score score = {links ? pdb_local_energy(s, variables, n) : 0, 0};
        for (int32_t i = 0; !links && i < n; i++)
            score.soft += g->padded_log[g->unary[variables[i]] + s->x[variables[i]]];
        EACH_SHARE(share, j, first + settings)
        pdb_step(g, share->count, s->total[share->count], s->total[share->count] + share->amount, &score);
        weight[settings] = score.soft, broken[settings++] = score.broken;
    } while (next_setting(g, variables, n, s->x));
    EACH_SHARE(share, j, first + own) s->total[share->count] += share->amount;

    for (int32_t k = 0; k < settings; k++) weight[k] += pdb_penalty(g, broken[k] - broken[own]);
    pdb_exponentiate(weight, settings);
    int32_t drawn = pdb_draw(weight, settings, sums, s->random, NULL);
    double total = sums[settings - 1];
    for (int32_t k = 0; s->mass && drawn >= 0 && k < settings; k++, next_setting(g, variables, n, s->x))
        for (const int32_t *v = variables; weight[k] > 0 && v < variables + n; v++)
            if (pdb_mass_of(s, *v)) pdb_mass_of(s, *v)[s->x[*v]] += weight[k] / total;
    assign_digits(g, variables, n, own, values);
    for (int32_t i = 0; i < n; i++) s->x[variables[i]] = values[i];
    assign_digits(g, variables, n, drawn < 0 ? own : drawn, values);
    for (int32_t i = 0; i < n; i++) pdb_set(s, variables[i], values[i]);
    pdb_spend(s->watch, 2 * settings);
}
