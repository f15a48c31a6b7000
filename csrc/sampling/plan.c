#include "sampling/plan.h"

/* Agreeing must be worth this much before variables are also moved together. */
#define ALIKE_ATTRACTION 1.0
#define WIDE_ROUNDS 4 /* chosen; what is left after them goes into trees */

typedef struct {
    int has_group, has_wide, has_hard;
    int64_t links;
    double largest_size;
} survey;

static survey look_over(const pdb_graph *g, const int32_t *variables, int32_t n) {
    survey s = {0};
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i];
        if (g->size[v] > s.largest_size) s.largest_size = g->size[v];
        for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++, s.links++) {
            const pdb_link *link = &g->link[k];
            s.has_group |= link->other == PDB_GROUP_LINK;
            s.has_wide |= link->other == PDB_WIDE_LINK;
            s.has_hard |= link->other != PDB_GROUP_LINK && g->table[g->factor_table[link->factor]].hard;
        }
    }
    return s;
}

/* Adds the orderer's latest order as one block, shared by `copies` covers. */
static void add_elimination(pdb_plan *p, pdb_cover *cover, int32_t copies, int32_t whole) {
    const pdb_ints *order = &p->orderer.order;
    int32_t n = (int32_t)order->n, kind = (int32_t)p->elimination.n;
    PDB_PUSH(&p->memory, p->elimination,
             pdb_build_buckets(&p->buckets, &p->memory, p->graph, order->at, n, cover->inside));
    if (n > p->largest_block) p->largest_block = n;
    for (pdb_cover *copy = cover; copy < cover + copies; copy++) {
        PDB_PUSH(&p->memory, copy->block, ((pdb_plan_block){(int32_t)copy->variable.n, n, kind, whole}));
        for (int32_t i = 0; i < n; i++) {
            int32_t v = copy->variable.at[copy->variable.n++] = order->at[i];
            for (int32_t k = p->graph->link_start[v]; copy > cover && k < p->graph->link_start[v + 1]; k++)
                copy->inside[k] = cover->inside[k];
        }
    }
}

/* Sets the flag of each group that the variable is in, and returns whether any was set before. */
static int flag_groups(pdb_plan *p, int32_t v, uint8_t flag) {
    const pdb_graph *g = p->graph;
    int was_set = 0;
    for (int32_t k = g->link_start[v + 1] - 1; k >= g->link_start[v] && g->link[k].other == PDB_GROUP_LINK; k--) {
        was_set |= p->group_taken[g->link[k].factor];
        p->group_taken[g->link[k].factor] = flag;
    }
    return was_set;
}

/* Takes a few blocks as wide as the budget allows, each with at most one member of a group. Trees take the rest. */
static void cut_wide_blocks(pdb_plan *p, pdb_cover *cover, const int32_t *variables, int32_t n) {
    int32_t *taken = p->forest.root;
    p->left.n = 0;
    for (int32_t i = 0; i < n; i++) PDB_PUSH(&p->memory, p->left, variables[i]);
    pdb_shuffle(&p->random, p->left.at, n);
    for (int round = 0; round < WIDE_ROUNDS && p->left.n > 2; round++) {
        p->chosen.n = 0;
        for (int64_t i = 0; i < p->left.n; i++)
            if (!flag_groups(p, p->left.at[i], 1) && p->graph->size[p->left.at[i]] > 1)
                PDB_PUSH(&p->memory, p->chosen, p->left.at[i]);
        for (int64_t i = 0; i < p->left.n; i++) flag_groups(p, p->left.at[i], 0);
        pdb_order(&p->orderer, p->chosen.at, (int32_t)p->chosen.n, p->budget, 1, 0.5);
        if (p->orderer.order.n < 2) break;
        add_elimination(p, cover, 1, -1);
        for (int64_t i = 0; i < p->orderer.order.n; i++) taken[p->orderer.order.at[i]] = 1;
        int64_t kept = 0;
        for (int64_t i = 0; i < p->left.n; i++) {
            int32_t v = p->left.at[i];
            if (!taken[v]) p->left.at[kept++] = v;
            taken[v] = 0;
        }
        p->left.n = kept;
    }
    pdb_plant_forest(p, cover, p->left.at, (int32_t)p->left.n);
}

static void add_set(pdb_plan *p, pdb_sets *sets, int64_t first) {
    if (sets->variable.n - first > 1) PDB_PUSH(&p->memory, sets->start, (int32_t)sets->variable.n);
    else sets->variable.n = first;
}

static void find_alike(pdb_plan *p, const int32_t *variables, int32_t n) {
    const pdb_graph *g = p->graph;
    pdb_ints *set = &p->alike.variable;
    int32_t *seen = p->forest.root;
    for (int32_t i = 0; i < n; i++) {
        int64_t first = set->n;
        if (seen[variables[i]]) continue;
        seen[variables[i]] = 1;
        PDB_PUSH(&p->memory, *set, variables[i]);
        for (int64_t at = first; at < set->n; at++)
            for (int32_t v = set->at[at], k = g->link_start[v]; k < g->link_start[v + 1]; k++) {
                const pdb_link *link = &g->link[k];
                if (link->other < 0 || seen[link->other]) continue;
                if (g->table[g->factor_table[link->factor]].attraction < ALIKE_ATTRACTION) continue;
                seen[link->other] = 1;
                PDB_PUSH(&p->memory, *set, link->other);
            }
        add_set(p, &p->alike, first);
    }
    for (int32_t i = 0; i < n; i++) seen[variables[i]] = 0;
}

/* Returns whether the component is drawn as one block. */
static int plan_component(pdb_plan *p, const int32_t *variables, int32_t n) {
    survey s = look_over(p->graph, variables, n);
    int is_tree = !s.has_group && !s.has_wide && s.links == 2 * ((int64_t)n - 1);
    int affordable = p->budget >= s.largest_size * s.largest_size * s.largest_size || (s.has_wide && p->budget > 0);
    if (!is_tree && !s.has_group && affordable) {
        /* Its forward pass is made once, so a whole component may be far wider than a part of one. */
        double entries = pdb_order(&p->orderer, variables, n, 64 * p->budget, 0, 0);
        if (entries <= p->budget * (n + 256)) {
            add_elimination(p, p->cover, p->covers, p->wholes++);
            return 1;
        }
    }
    for (int32_t k = 0; k < p->covers; k++) {
        if (!is_tree && affordable && (p->wide || s.has_wide || s.has_hard))
            cut_wide_blocks(p, &p->cover[k], variables, n);
        else pdb_plant_forest(p, &p->cover[k], variables, n);
    }
    return is_tree;
}

static void build(pdb_plan *p) {
    const pdb_graph *g = p->graph;
    pdb_memory *memory = &p->memory;
    pdb_forest *f = &p->forest;
    p->orderer = (pdb_orderer){.graph = g, .memory = memory, .watch = p->watch, .random = &p->random};
    f->root = PDB_NEW(memory, int32_t, g->variables);
    f->next = PDB_NEW(memory, int32_t, g->variables);
    f->count = PDB_NEW(memory, int32_t, g->variables);
    f->groups = PDB_NEW(memory, uint64_t, g->variables);
    f->joins = PDB_NEW(memory, uint8_t, g->factors);
    p->group_taken = PDB_NEW(memory, uint8_t, g->groups);
    for (int32_t k = 0; k < p->covers; k++) {
        p->cover[k].variable.at = PDB_NEW(memory, int32_t, g->variables);
        p->cover[k].node = PDB_NEW(memory, pdb_node, g->variables);
        p->cover[k].inside = PDB_NEW(memory, uint8_t, g->link_start[g->variables]);
    }
    PDB_PUSH(memory, p->alike.start, 0);
    PDB_PUSH(memory, p->tallied.start, 0);
    for (int32_t c = 0; c < g->components && !pdb_spend(p->watch, 4); c++) {
        const int32_t *variables = g->component_variable + g->component_start[c];
        int32_t n = g->component_start[c + 1] - g->component_start[c];
        int64_t first = p->tallied.variable.n;
        if (!plan_component(p, variables, n)) find_alike(p, variables, n);
        for (int32_t i = 0; g->tallies && i < n; i++)
            if (pdb_is_tallied(g, variables[i])) PDB_PUSH(memory, p->tallied.variable, variables[i]);
        for (int32_t i = 0; p->tallied.variable.n > first && i < n; i++)
            PDB_PUSH(memory, p->near_tallies, variables[i]);
        add_set(p, &p->tallied, first);
    }
    for (int32_t group = 0; group < g->groups; group++) {
        int64_t first = p->alike.variable.n;
        int32_t members = g->member_start[group + 1] - g->member_start[group];
        if (g->table[g->group_table[group]].coupling * (members - 1.0) < 2 * ALIKE_ATTRACTION) continue;
        PDB_PUSH(memory, p->tight, group);
        for (int32_t k = 0; k < members; k++)
            PDB_PUSH(memory, p->alike.variable, g->member[g->member_start[group] + k]);
        add_set(p, &p->alike, first);
    }
    void *scratch[] = {f->root, f->next, f->count, f->groups, f->joins, f->edges.at, f->ranked.at};
    for (size_t k = 0; k < sizeof scratch / sizeof *scratch; k++) pdb_release(memory, scratch[k]);
    *f = (pdb_forest){0};
}

int pdb_plan_build(pdb_plan *p) {
    PDB_GUARD(&p->memory);
    build(p);
    return p->watch->stopped;
}
