/* Kruskal's algorithm, except that two clusters join only if one pair is all that connects them. */
#include "sampling/plan.h"

#define RANKS 32 /* one for each binary order of magnitude of a squared strength from 2**-14 to 2**15, and spares */

static int joined_only_by(pdb_plan *p, int32_t small, int32_t large, int32_t factor, int64_t *effort) {
    const pdb_graph *g = p->graph;
    const pdb_forest *f = &p->forest;
    int32_t v = small;
    do {
        *effort -= g->link_start[v + 1] - g->link_start[v];
        for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
            const pdb_link *link = &g->link[k];
            if (link->other >= 0 && link->factor != factor && f->root[link->other] == large + 1) return 0;
            if (link->other != PDB_WIDE_LINK) continue;
            for (int32_t a = g->scope_start[link->factor]; a < g->scope_start[link->factor + 1]; a++)
                if (f->root[g->scope[a]] == large + 1) return 0;
        }
        v = f->next[v];
    } while (v != small);
    return 1;
}

static void merge(pdb_forest *f, int32_t small, int32_t large) {
    int32_t v = small, after = f->next[small];
    do {
        f->root[v] = large + 1;
        v = f->next[v];
    } while (v != small);
    f->next[small] = f->next[large];
    f->next[large] = after;
    f->count[large] += f->count[small];
    f->groups[large] |= f->groups[small];
}

/* Lists the pairs among the variables, strongest first, give or take some noise. Returns the number of links. */
static int64_t rank_pairs(pdb_plan *p, const int32_t *variables, int32_t n) {
    const pdb_graph *g = p->graph;
    pdb_forest *f = &p->forest;
    uint64_t salt = pdb_bits(&p->random);
    int64_t links = 0, start[RANKS + 1] = {0};
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i];
        f->root[v] = v + 1;
        f->next[v] = v;
        f->count[v] = 1;
        f->groups[v] = 0;
        for (int32_t value = 0; g->counts.n && value < g->size[v]; value++) PDB_EACH_USE(use, &g->counts, v, value)
        f->groups[v] |= 1ull << (pdb_mix(~salt + (uint64_t)use->count) & 63);
    }
    f->edges.n = 0;
    for (int32_t i = 0; i < n; i++)
        for (int32_t v = variables[i], k = g->link_start[v]; k < g->link_start[v + 1]; k++, links++) {
            const pdb_link *link = &g->link[k];
            if (link->other == PDB_GROUP_LINK) f->groups[v] |= 1ull << (pdb_mix(salt + (uint64_t)link->factor) & 63);
            if (link->other <= v || !f->root[link->other]) continue;
            double strength = g->table[g->factor_table[link->factor]].coupling * (0.5 + pdb_uniform(&p->random));
            int32_t rank = strength > 0x1p-7 ? RANKS / 2 - 1 - ilogb(fmin(strength * strength, 0x1p15)) : RANKS - 1;
            PDB_PUSH(&p->memory, f->edges, link->factor);
            PDB_PUSH(&p->memory, f->edges, rank);
            start[rank + 1]++;
        }
    for (int32_t rank = 0; rank < RANKS; rank++) start[rank + 1] += start[rank];
    PDB_RESERVE(&p->memory, f->ranked, f->edges.n / 2);
    f->ranked.n = f->edges.n / 2;
    for (int64_t k = 0; k < f->edges.n; k += 2) f->ranked.at[start[f->edges.at[k + 1]]++] = f->edges.at[k];
    return links;
}

static void add_tree(pdb_plan *p, pdb_cover *cover, int32_t root) {
    const pdb_graph *g = p->graph;
    int32_t first = (int32_t)cover->variable.n, *variable = cover->variable.at + first, n = 1;
    pdb_node *node = cover->node + first;
    int64_t entries = 0;
    variable[0] = root;
    node[0] = (pdb_node){.parent = -1};
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variable[i];
        p->forest.root[v] = 0;
        entries += pdb_padded(g->size[v]);
        for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
            const pdb_link *link = &g->link[k];
            if (link->other < 0 || !p->forest.joins[link->factor]) continue;
            cover->inside[k] = 1;
            if (i && link->other == variable[node[i].parent]) {
                node[i].down = link->offset;
                p->forest.joins[link->factor] = 0;
                continue;
            }
            variable[n] = link->other;
            node[n++] = (pdb_node){.parent = i, .up = link->offset};
        }
    }
    cover->variable.n += n;
    if (entries > INT32_MAX) longjmp(p->memory.escape, 1);
    if (entries > p->largest_tree) p->largest_tree = entries;
    if (n > p->largest_block) p->largest_block = n;
    pdb_plan_block *last = cover->block.n ? &cover->block.at[cover->block.n - 1] : NULL;
    if (n == 1 && last && last->kind == PDB_SINGLES && last->n < 64) last->n++;
    else PDB_PUSH(&p->memory, cover->block, ((pdb_plan_block){first, n, n == 1 ? PDB_SINGLES : PDB_TREE, -1}));
}

int32_t pdb_plant_forest(pdb_plan *p, pdb_cover *cover, const int32_t *variables, int32_t n) {
    const pdb_graph *g = p->graph;
    pdb_forest *f = &p->forest;
    /* Failed joins may not cost more than a constant times the links. */
    int64_t effort = 32 * rank_pairs(p, variables, n) + 1024;
    for (int64_t k = 0; k < f->ranked.n && effort > 0; k++) {
        int32_t factor = f->ranked.at[k];
        const int32_t *scope = g->scope + g->scope_start[factor];
        int32_t a = f->root[scope[0]] - 1, b = f->root[scope[1]] - 1;
        int32_t small = f->count[a] < f->count[b] ? a : b, large = a + b - small;
        int64_t before = effort;
        if (a == b || (f->groups[a] & f->groups[b]) || !joined_only_by(p, small, large, factor, &effort)) continue;
        if (pdb_spend(p->watch, before - effort)) break;
        effort = before;
        merge(f, small, large);
        f->joins[factor] = 1;
    }
    int32_t trees = 0;
    for (int32_t i = 0; i < n; i++) {
        if (!f->root[variables[i]]) continue;
        add_tree(p, cover, variables[i]);
        trees++;
    }
    return trees;
}
