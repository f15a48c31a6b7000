/* What a finished diagram answers. frontier.c builds it. */
#include "exact/diagram.h"

#define EACH_EDGE(e, d, node)                                         \
    for (const pdb_edge *e = (d)->edge.at + (d)->edge_start.at[node]; \
         e < (d)->edge.at + (d)->edge_start.at[(node) + 1]; e++)
#define EACH_LEVEL(l, d, diagram)                                                                                    \
    for (const pdb_level *l = (d)->level.at + (diagram)->first; l < (d)->level.at + (diagram)->first + (diagram)->n; \
         l++)

static inline double onwards(const pdb_diagrams *d, const pdb_edge *edge) {
    return edge->weight + d->below.at[edge->to];
}

double pdb_sum_diagram(pdb_diagrams *d, const pdb_diagram *diagram, int maximise) {
    if (diagram->is_empty) return -INFINITY;
    int32_t root = d->level.at[diagram->first].first_node, end = d->level.at[diagram->first + diagram->n].first_node;
    PDB_RESERVE(d->memory, d->below, d->edge_start.n);
    d->below.at[end] = 0;
    for (int32_t node = end - 1; node >= root && !pdb_spend(d->watch, 2); node--) {
        double peak = -INFINITY, total = 0;
        EACH_EDGE(edge, d, node) peak = onwards(d, edge) > peak ? onwards(d, edge) : peak;
        if (!maximise && peak > -INFINITY) EACH_EDGE(edge, d, node) total += pdb_exp(onwards(d, edge) - peak);
        d->below.at[node] = total > 0 ? peak + log(total) : peak;
    }
    return d->watch->stopped ? -INFINITY : d->below.at[root];
}

void pdb_add_diagram_marginals(pdb_diagrams *d, const pdb_diagram *diagram, pdb_state *s, double *expected,
                               const int32_t *expected_start) {
    int32_t root = d->level.at[diagram->first].first_node, end = d->level.at[diagram->first + diagram->n].first_node;
    PDB_RESERVE(d->memory, d->reach, end - root + 1);
    double *reach = memset(d->reach.at, 0, (size_t)(end - root + 1) * sizeof *reach);
    reach[0] = 1;
    EACH_LEVEL(level, d, diagram) {
        double *mass = pdb_mass_of(s, level->variable);
        int is_wanted = level->watched >= 0 && expected_start && expected_start[level->watched] >= 0;
        const pdb_edge *first = d->edge.at + d->edge_start.at[level->first_node];
        for (int32_t node = level->first_node; node < level[1].first_node && !pdb_spend(d->watch, 2); node++) {
            if (!(reach[node - root] > 0)) continue;
            EACH_EDGE(edge, d, node) {
                double flow = reach[node - root] * pdb_exp(onwards(d, edge) - d->below.at[node]);
                reach[edge->to - root] += flow;
                if (mass) mass[edge->value] += flow;
                if (is_wanted)
                    expected[expected_start[level->watched] + d->entry.at[level->first_entry + (edge - first)]] += flow;
            }
        }
    }
}

void pdb_add_diagram_support(const pdb_diagrams *d, const pdb_diagram *diagram, pdb_state *s) {
    EACH_LEVEL(level, d, diagram) {
        double *mass = pdb_mass_of(s, level->variable);
        for (int32_t node = level->first_node; mass && node < level[1].first_node; node++)
            EACH_EDGE(edge, d, node) mass[edge->value] += d->below.at[edge->to] > -INFINITY;
    }
}

void pdb_best_path(const pdb_diagrams *d, const pdb_diagram *diagram, int32_t *x) {
    int32_t node = d->level.at[diagram->first].first_node;
    EACH_LEVEL(level, d, diagram) {
        const pdb_edge *best = d->edge.at + d->edge_start.at[node];
        EACH_EDGE(edge, d, node) best = onwards(d, edge) > onwards(d, best) ? edge : best;
        x[level->variable] = best->value, node = best->to;
    }
}

const pdb_edge *pdb_draw_edge(const pdb_diagrams *d, int32_t node, double point, double *mass) {
    const pdb_edge *drawn = NULL;
    EACH_EDGE(edge, d, node) {
        double chance = pdb_exp(onwards(d, edge) - d->below.at[node]);
        if (mass) mass[edge->value] += chance;
        if (point >= 0 && chance > 0) drawn = edge;
        if ((point -= chance) < 0 && !mass) break;
    }
    return drawn;
}
