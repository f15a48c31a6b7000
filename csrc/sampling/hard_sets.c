/* Blocks for hard factors that soft ones join loosely, as when each step in time has its own constraints. In pedigrees
   these are the locus and meiosis samplers (Thompson and Heath 1999). */
#include "sampling/plan.h"

#define HARD_SET_WIDTH 4 /* budgets for each variable, as the rounds of wide blocks may cost together */
#define STRAND_WIDTH 8   /* budgets in its widest clique; measured on pedigrees */
#define RADIUS 2         /* hard factors; the fewest that reach another set through the variables that both constrain */
#define MOST_STRANDS 256 /* chosen to bound planning */

static void choose(pdb_plan *p, int32_t v) {
    if (!p->forest.root[v]) PDB_PUSH(&p->memory, p->chosen, v);
    p->forest.root[v] = 1;
}

/* Chooses the variables that share a hard factor with this one. */
static void follow_hard_factors(pdb_plan *p, int32_t v) {
    const pdb_graph *g = p->graph;
    for (const pdb_link *link = g->link + g->link_start[v]; link < g->link + g->link_start[v + 1]; link++)
        for (int32_t a = g->scope_start[link->factor]; pdb_is_hard(g, link) && a < g->scope_start[link->factor + 1];
             a++)
            choose(p, g->scope[a]);
}

int pdb_cut_at_soft_factors(pdb_plan *p, pdb_cover *cover, const int32_t *variables, int32_t n) {
    int32_t *seen = p->forest.root;
    int fits = 1;
    p->left.n = p->hard.variable.n = p->hard.start.n = 0;
    PDB_PUSH(&p->memory, p->hard.start, 0);
    for (int32_t i = 0; i < n && fits; i++) {
        if (seen[variables[i]]) continue;
        p->chosen.n = 0;
        choose(p, variables[i]);
        for (int64_t at = 0; at < p->chosen.n; at++) follow_hard_factors(p, p->chosen.at[at]);
        if (p->chosen.n == 1) {
            PDB_PUSH(&p->memory, p->left, variables[i]);
            continue;
        }
        double most = HARD_SET_WIDTH * p->budget * (double)p->chosen.n;
        fits = p->chosen.n < n && pdb_order(&p->orderer, p->chosen.at, (int32_t)p->chosen.n, most, 0, 0) <= most;
        for (int64_t k = 0; fits && k < p->chosen.n; k++)
            PDB_PUSH(&p->memory, p->hard.variable, p->orderer.order.at[k]);
        PDB_PUSH(&p->memory, p->hard.start, (int32_t)p->hard.variable.n);
    }
    for (int32_t i = 0; i < n; i++) seen[variables[i]] = 0;
    if (!fits) return 0;
    for (const int32_t *start = p->hard.start.at; start + 1 < p->hard.start.at + p->hard.start.n; start++)
        pdb_add_elimination(p, p->hard.variable.at + start[0], start[1] - start[0], cover, 1, -1);
    pdb_plant_forest(p, cover, p->left.at, (int32_t)p->left.n);
    return 1;
}

static void follow_attraction(pdb_plan *p, int32_t v) {
    const pdb_graph *g = p->graph;
    for (const pdb_link *link = g->link + g->link_start[v]; link < g->link + g->link_start[v + 1]; link++)
        if (pdb_attracts(g, link) && !pdb_is_hard(g, link)) choose(p, link->other);
}

void pdb_add_strand(pdb_plan *p, const int32_t *variables, int32_t n) {
    const pdb_graph *g = p->graph;
    if (p->strands.n == MOST_STRANDS) return;
    p->chosen.n = 0;
    for (int32_t i = 0; i < n; i++) choose(p, variables[i]);
    for (int64_t step = 0, at = 0; step < RADIUS; step++) {
        int64_t first = at, end = p->chosen.n;
        while (at < end) follow_hard_factors(p, p->chosen.at[at++]);
        for (int64_t k = first; k < p->chosen.n; k++) follow_attraction(p, p->chosen.at[k]);
    }
    for (int64_t k = 0; k < p->chosen.n; k++) p->forest.root[p->chosen.at[k]] = 0;
    if (p->chosen.n == n) return;
    double entries = pdb_order(&p->orderer, p->chosen.at, (int32_t)p->chosen.n, STRAND_WIDTH * p->budget, 0, 0);
    if (isinf(entries)) return;
    const pdb_ints *order = &p->orderer.order;
    pdb_strand strand = {
        .first = (int32_t)p->strand_variable.n, .inside = (int32_t)p->strand_inside.n, .entries = entries};
    if (!p->inside) p->inside = PDB_NEW(&p->memory, uint8_t, g->link_start[g->variables]);
    strand.block = pdb_build_buckets(&p->buckets, &p->memory, g, order->at, (int32_t)order->n, p->inside);
    for (const int32_t *v = order->at; v < order->at + order->n; v++) {
        PDB_PUSH(&p->memory, p->strand_variable, *v);
        for (int32_t k = g->link_start[*v]; k < g->link_start[*v + 1]; k++)
            PDB_PUSH(&p->memory, p->strand_inside, p->inside[k]);
    }
    if (order->n > p->largest_block) p->largest_block = (int32_t)order->n;
    PDB_PUSH(&p->memory, p->strands, strand);
}
