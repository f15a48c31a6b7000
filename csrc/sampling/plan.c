#include "sampling/plan.h"

#define KEPT_OFFSETS (1 << 20) /* chosen; more would come from memory no sooner than they are worked out */
#define WIDE_ROUNDS 4          /* chosen; what is left after them goes into trees */

typedef struct {
    int has_group, has_wide, has_hard, has_count;
    int64_t links;
    double largest_size;
} survey;

static survey look_over(const pdb_graph *g, const int32_t *variables, int32_t n) {
    survey s = {0};
    for (int32_t i = 0; i < n; i++) {
        int32_t v = variables[i];
        if (g->size[v] > s.largest_size) s.largest_size = g->size[v];
        s.has_count |= pdb_is_counted(&g->counts, v);
        for (int32_t k = g->link_start[v]; k < g->link_start[v + 1]; k++, s.links++) {
            const pdb_link *link = &g->link[k];
            s.has_group |= link->other == PDB_GROUP_LINK;
            s.has_wide |= link->other == PDB_WIDE_LINK;
            s.has_hard |= pdb_is_hard(g, link);
        }
    }
    return s;
}

void pdb_add_elimination(pdb_plan *p, const int32_t *order, int32_t n, pdb_cover *cover, int32_t copies,
                         int32_t whole) {
    int32_t kind = (int32_t)p->elimination.n;
    PDB_PUSH(&p->memory, p->elimination, pdb_build_buckets(&p->buckets, &p->memory, p->graph, order, n, cover->inside));
    if (n > p->largest_block) p->largest_block = n;
    for (pdb_cover *copy = cover; copy < cover + copies; copy++) {
        PDB_PUSH(&p->memory, copy->block, ((pdb_plan_block){(int32_t)copy->variable.n, n, kind, whole}));
        for (int32_t i = 0; i < n; i++) {
            int32_t v = copy->variable.at[copy->variable.n++] = order[i];
            for (int32_t k = p->graph->link_start[v]; copy > cover && k < p->graph->link_start[v + 1]; k++)
                copy->inside[k] = cover->inside[k];
        }
    }
}

/* Sets the flag of each group and count that the variable is in, and returns whether any was set before. */
static int flag_groups(pdb_plan *p, int32_t v, uint8_t flag) {
    const pdb_graph *g = p->graph;
    int was_set = 0;
    for (int32_t k = g->link_start[v + 1] - 1; k >= g->link_start[v] && g->link[k].other == PDB_GROUP_LINK; k--) {
        was_set |= p->group_taken[g->link[k].factor];
        p->group_taken[g->link[k].factor] = flag;
    }
    for (int sets = 0; g->counts.n && sets < 2; sets++)
        for (const pdb_use *use = PDB_USES(&g->counts, v, 0); use < PDB_USES(&g->counts, v + 1, 0); use++) {
            if (sets) p->count_taken[use->count] = flag;
            else was_set |= p->count_taken[use->count];
        }
    return was_set;
}

/* Takes a few blocks as wide as the budget allows, each with at most one member of a group or count. Trees take the
 * rest. */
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
        pdb_add_elimination(p, p->orderer.order.at, (int32_t)p->orderer.order.n, cover, 1, -1);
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
                if (!pdb_attracts(g, link) || seen[link->other]) continue;
                seen[link->other] = 1;
                PDB_PUSH(&p->memory, *set, link->other);
            }
        add_set(p, &p->alike, first);
    }
    for (int32_t i = 0; i < n; i++) seen[variables[i]] = 0;
}

static void add_to_all_covers(pdb_plan *p, const int32_t *variables, int32_t n, int32_t kind, int32_t whole) {
    for (pdb_cover *cover = p->cover; cover < p->cover + p->covers; cover++) {
        PDB_PUSH(&p->memory, cover->block, ((pdb_plan_block){(int32_t)cover->variable.n, n, kind, whole}));
        for (int32_t i = 0; i < n; i++) cover->variable.at[cover->variable.n++] = variables[i];
    }
    if (n > p->largest_block) p->largest_block = n;
}

static int add_diagram(pdb_plan *p, const int32_t *variables, int32_t n) {
    pdb_diagram diagram;
    if (!pdb_build_diagram(&p->diagrams, variables, n, &p->allowance, &diagram)) return 0;
    if (pdb_sum_diagram(&p->diagrams, &diagram, 0) == -INFINITY) return 0;
    add_to_all_covers(p, variables, n, PDB_DIAGRAM, (int32_t)p->diagram.n);
    PDB_PUSH(&p->memory, p->diagram, diagram);
    return 1;
}

/* Makes a block of each small set of variables that terms read together, and lists the other variables in `apart`. */
static void add_joint_blocks(pdb_plan *p, const int32_t *variables, int32_t n) {
    const pdb_graph *g = p->graph;
    const pdb_counts *c = &g->counts;
    pdb_ints *set = &p->apart;
    set->n = 0;
    for (int32_t i = 0; i < n; i++) {
        if (p->is_joined[variables[i]]) continue;
        int64_t first = set->n;
        double settings = 1;
        PDB_PUSH(&p->memory, *set, variables[i]);
        p->is_joined[variables[i]] = 1;
        for (int64_t at = first; at < set->n; at++) {
            int32_t v = set->at[at];
            settings *= pdb_is_tallied(g, v) || pdb_is_grouped(g, v) ? INFINITY : g->size[v];
            for (const pdb_use *use = PDB_USES(c, v, 0); use < PDB_USES(c, v + 1, 0); use++)
                if (use->term >= 0) PDB_EACH_LITERAL(k, c, use->term) {
                        if (!p->is_joined[c->variable[k]]) PDB_PUSH(&p->memory, *set, c->variable[k]);
                        p->is_joined[c->variable[k]] = 1;
                    }
        }
        int32_t members = (int32_t)(set->n - first);
        if (p->agents.is_walked[variables[i]]) add_to_all_covers(p, variables + i, 1, PDB_WALKED, -1), set->n = first;
        if (members == 1 || settings > PDB_MOST_SETTINGS) continue;
        add_to_all_covers(p, set->at + first, members, PDB_JOINT,
                          pdb_list_settings(&p->joints, &p->memory, g, set->at + first, members));
        set->n = first;
    }
}

/* Returns whether the component is drawn as one block. */
static int plan_component(pdb_plan *p, const int32_t *variables, int32_t n) {
    survey s = look_over(p->graph, variables, n);
    if (s.has_count && !p->is_open[variables[0]]) return 1;
    int is_tree = !s.has_count && !s.has_group && !s.has_wide && s.links == 2 * ((int64_t)n - 1);
    int affordable = p->budget >= s.largest_size * s.largest_size * s.largest_size || (s.has_wide && p->budget > 0);
    if (!is_tree && !s.has_group && !s.has_count && affordable) {
        /* Its forward pass is made once, so a whole component may be far wider than a part of one. */
        double entries = pdb_order(&p->orderer, variables, n, 64 * p->budget, 0, 0);
        if (entries <= p->budget * (n + 256)) {
            pdb_add_elimination(p, p->orderer.order.at, n, p->cover, p->covers, p->wholes++);
            return 1;
        }
    }
    if (s.has_hard && !is_tree) pdb_find_equals(&p->equals, &p->memory, p->graph, variables, n);
    const int32_t *all = variables, count = n;
    if (s.has_count) add_joint_blocks(p, variables, n), variables = p->apart.at, n = (int32_t)p->apart.n;
    int has_hard_sets = s.has_hard && !is_tree && !s.has_group && !s.has_count && affordable;
    for (int32_t k = 0; k < p->covers; k++) {
        /* Wide blocks take turns with them, since those also cross strong soft factors. */
        if (has_hard_sets && !(p->wide && k % 2) &&
            (has_hard_sets = pdb_cut_at_soft_factors(p, &p->cover[k], variables, n)))
            continue;
        if (!is_tree && affordable && (p->wide || s.has_wide || s.has_hard))
            cut_wide_blocks(p, &p->cover[k], variables, n);
        else pdb_plant_forest(p, &p->cover[k], variables, n);
    }
    int64_t set = p->alike.start.n - 1;
    if (!is_tree) find_alike(p, all, count);
    for (const int32_t *start = p->alike.start.at; has_hard_sets && set + 1 < p->alike.start.n; set++)
        pdb_add_strand(p, p->alike.variable.at + start[set], start[set + 1] - start[set]);
    return is_tree;
}

/* For the moves that cross tallies and counts. `is_open` says that the component is not drawn as one block. */
static void list_movers(pdb_plan *p, const int32_t *variables, int32_t n, int is_open) {
    const pdb_graph *g = p->graph;
    const pdb_counts *c = &g->counts;
    int64_t first = p->tallied.variable.n;
    int has_tally = 0;
    for (const int32_t *v = variables; v < variables + n; v++) {
        int trades = pdb_is_tallied(g, *v), swaps = 0;
        has_tally |= trades;
        for (int32_t value = 0; is_open && c->n && value < g->size[*v]; value++) PDB_EACH_USE(use, c, *v, value) {
                swaps |= c->family[use->count] >= 0;
                trades |= g->table[c->table[use->count]].hard ||
                          (c->family[use->count] < 0 && use->term < 0 && !c->clash[use->count]);
            }
        if (trades) PDB_PUSH(&p->memory, p->tallied.variable, *v);
        if (swaps) PDB_PUSH(&p->memory, p->swapped, *v);
    }
    for (int32_t i = 0; has_tally && i < n; i++) PDB_PUSH(&p->memory, p->near_tallies, variables[i]);
    add_set(p, &p->tallied, first);
}

/* Draws the components with counts whole where it can, and finds the agents of the others. */
static void plan_counts(pdb_plan *p) {
    const pdb_graph *g = p->graph;
    for (int32_t c = 0; c < g->components && !pdb_spend(p->watch, 4); c++) {
        const int32_t *variables = g->component_variable + g->component_start[c];
        int32_t n = g->component_start[c + 1] - g->component_start[c];
        if (look_over(g, variables, n).has_count && !add_diagram(p, variables, n))
            for (int32_t i = 0; i < n; i++) p->is_open[variables[i]] = 1;
    }
    pdb_find_agents(&p->agents, &p->memory, g, p->is_open);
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
    p->count_taken = PDB_NEW(memory, uint8_t, g->counts.n);
    p->is_joined = PDB_NEW(memory, uint8_t, g->counts.n ? g->variables : 0);
    p->is_open = PDB_NEW(memory, uint8_t, g->counts.n ? g->variables : 0);
    p->buckets.most_offsets = KEPT_OFFSETS;
    p->diagrams = (pdb_diagrams){.graph = g, .memory = memory, .watch = p->watch};
    for (int32_t k = 0; k < p->covers; k++) {
        p->cover[k].variable.at = PDB_NEW(memory, int32_t, g->variables);
        p->cover[k].node = PDB_NEW(memory, pdb_node, g->variables);
        p->cover[k].inside = PDB_NEW(memory, uint8_t, g->link_start[g->variables]);
    }
    PDB_PUSH(memory, p->alike.start, 0);
    PDB_PUSH(memory, p->tallied.start, 0);
    if (g->counts.n) plan_counts(p);
    for (int32_t c = 0; c < g->components && !pdb_spend(p->watch, 4); c++) {
        const int32_t *variables = g->component_variable + g->component_start[c];
        int32_t n = g->component_start[c + 1] - g->component_start[c];
        int is_open = !plan_component(p, variables, n);
        if (g->counts.n || g->tallies) list_movers(p, variables, n, is_open);
    }
    for (int32_t group = 0; group < g->groups; group++) {
        int64_t first = p->alike.variable.n;
        int32_t members = g->member_start[group + 1] - g->member_start[group];
        if (g->table[g->group_table[group]].coupling * (members - 1.0) < 2 * PDB_ATTRACTION) continue;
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
