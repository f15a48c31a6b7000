#include "exact/exact.h"

static int has_only_tables(const pdb_graph *g, const int32_t *variables, int32_t n) {
    for (const int32_t *v = variables; v < variables + n; v++)
        if (pdb_is_tallied(g, *v) || pdb_is_grouped(g, *v) || pdb_is_counted(&g->counts, *v)) return 0;
    return 1;
}

static double best_order(pdb_exact *x, const int32_t *variables, int32_t n, double budget, int32_t effort) {
    double best = INFINITY;
    x->random = 0;
    PDB_RESERVE(&x->memory, x->order, n);
    /* Another try is worth it while it costs far less than the elimination that it might shorten. */
    for (int32_t tries = 0; tries <= effort && best > 2e4 * n * tries; tries++) {
        double entries =
            pdb_order(&x->orderer, variables, n, fmin(best, budget * 64), 0, tries == 1 ? -1 : tries % 3 * 0.25);
        if (entries < best) {
            best = entries;
            memcpy(x->order.at, x->orderer.order.at, (size_t)n * sizeof(int32_t));
        }
        if (isinf(best) && tries >= effort / 8) break;
    }
    return best <= budget ? best : INFINITY;
}

/* Without counts, only zeros can keep a diagram narrower than an elimination, and they seldom do. */
static double try_diagram(pdb_exact *x, int32_t component, const int32_t *variables, int32_t n) {
    const pdb_graph *g = x->graph;
    double share = 0;
    for (const int32_t *v = variables; v < variables + n && share < 1; v++) {
        for (int32_t k = g->link_start[*v]; k < g->link_start[*v + 1]; k++)
            share = pdb_is_hard(g, &g->link[k]) ? 0.02 : share;
        share = pdb_is_counted(&g->counts, *v) ? 1 : share;
    }
    double offered = share * x->allowance / PDB_ENTRIES_AN_EDGE, left = offered;
    int is_built = pdb_build_diagram(&x->diagrams, variables, n, &left, &x->diagram[component]);
    x->allowance -= (offered - left) * PDB_ENTRIES_AN_EDGE;
    return is_built ? (offered - left) * PDB_ENTRIES_AN_EDGE : INFINITY;
}

static void plan(pdb_exact *x, double budget, int32_t effort, double *entries) {
    const pdb_graph *g = x->graph;
    int32_t *zeros = PDB_NEW(&x->memory, int32_t, g->variables);
    x->state.graph = g;
    x->state.watch = x->watch;
    x->state.random = &x->random;
    pdb_state_start(&x->state, &x->memory, zeros);
    pdb_release(&x->memory, zeros);
    x->orderer = (pdb_orderer){.graph = g, .memory = &x->memory, .watch = x->watch, .random = &x->random};
    x->eliminator = (pdb_eliminator){.state = &x->state, .memory = &x->memory, .buckets = &x->buckets};
    x->block = PDB_NEW(&x->memory, pdb_elimination, g->components);
    x->inside = PDB_NEW(&x->memory, uint8_t, g->link_start[g->variables]);
    x->is_tree = PDB_NEW(&x->memory, uint8_t, g->components);
    x->branch = PDB_NEW(&x->memory, pdb_branch, g->variables);
    x->diagram = PDB_NEW(&x->memory, pdb_diagram, g->components);
    x->diagrams = (pdb_diagrams){.graph = g, .memory = &x->memory, .watch = x->watch, .watched = x->watched};
    x->tree_sums = (pdb_tree_sums){.state = &x->state, .memory = &x->memory};
    for (int32_t c = 0; c < g->components && !pdb_spend(x->watch, 1); c++) {
        const int32_t *variables = g->component_variable + g->component_start[c];
        int32_t n = g->component_start[c + 1] - g->component_start[c];
        entries[c] = pdb_find_tree(g, variables, n, x->branch + g->component_start[c]);
        x->is_tree[c] = entries[c] <= budget && isfinite(entries[c]);
        if (x->is_tree[c]) continue;
        entries[c] = has_only_tables(g, variables, n) ? best_order(x, variables, n, budget, effort) : INFINITY;
        if (isfinite(entries[c]))
            x->block[c] = pdb_build_buckets(&x->buckets, &x->memory, g, x->order.at, n, x->inside);
        else entries[c] = try_diagram(x, c, variables, n);
    }
}

int pdb_exact_plan(pdb_exact *x, double budget, int32_t effort, double *entries) {
    PDB_GUARD(&x->memory);
    plan(x, budget, effort, entries);
    return x->watch->stopped;
}

/* Returns NaN if the question or the weights need buckets, and then sees that the tree has them. */
static double solve_tree(pdb_exact *x, enum pdb_question question, int32_t component, double *expected,
                         const int32_t *expected_start) {
    const int32_t *start = x->graph->component_start + component;
    const pdb_branch *branches = x->branch + start[0];
    int32_t n = start[1] - start[0];
    double log_total = NAN;
    if (question <= PDB_MARGINALS) pdb_sum_tree(&x->tree_sums, branches, n, &log_total);
    if (isfinite(log_total) && question == PDB_MARGINALS)
        pdb_add_tree_marginals(&x->tree_sums, branches, n, expected, expected_start);
    if (isnan(log_total) && !x->block[component].n) {
        PDB_RESERVE(&x->memory, x->order, n);
        for (int32_t i = 0; i < n; i++) x->order.at[i] = branches[n - 1 - i].variable;
        x->block[component] = pdb_build_buckets(&x->buckets, &x->memory, x->graph, x->order.at, n, x->inside);
    }
    return log_total;
}

static void keep_messages(pdb_exact *x, const pdb_elimination *block) {
    pdb_ancestry *a = &x->ancestry;
    pdb_eliminated kept = {*block, a->kept.n, a->kept.n + block->field_size, x->messages.semiring == PDB_LINEAR};
    a->graph = x->graph, a->buckets = &x->buckets;
    PDB_RESERVE(&x->memory, a->kept, kept.messages + block->message_size);
    memcpy(a->kept.at + kept.fields, x->messages.fields.at, (size_t)block->field_size * sizeof(double));
    memcpy(a->kept.at + kept.messages, x->messages.messages.at, (size_t)block->message_size * sizeof(double));
    a->kept.n = kept.messages + block->message_size;
    PDB_PUSH(&x->memory, a->components, kept);
}

static double solve_diagram(pdb_exact *x, enum pdb_question question, const pdb_diagram *diagram, double *expected,
                            const int32_t *expected_start) {
    double log_total = pdb_sum_diagram(&x->diagrams, diagram, question == PDB_BEST);
    if (log_total == -INFINITY) return log_total;
    if (question == PDB_MARGINALS)
        pdb_add_diagram_marginals(&x->diagrams, diagram, &x->state, expected, expected_start);
    if (question == PDB_SUPPORT) pdb_add_diagram_support(&x->diagrams, diagram, &x->state);
    if (question == PDB_BEST) pdb_best_path(&x->diagrams, diagram, x->state.x);
    if (question == PDB_ANCESTRY) {
        x->ancestry.graph = x->graph, x->ancestry.diagrams = &x->diagrams;
        PDB_PUSH(&x->memory, x->ancestry.walked, *diagram);
    }
    return log_total;
}

static double solve(pdb_exact *x, enum pdb_question question, int32_t component, double *expected,
                    const int32_t *expected_start) {
    if (x->diagram[component].n) return solve_diagram(x, question, &x->diagram[component], expected, expected_start);
    if (question == PDB_SUPPORT) return NAN;
    double log_total = x->is_tree[component] ? solve_tree(x, question, component, expected, expected_start) : NAN;
    if (!isnan(log_total)) return log_total;
    const pdb_elimination *block = &x->block[component];
    log_total = pdb_eliminate(&x->eliminator, block, x->inside, question == PDB_BEST, &x->messages);
    if (log_total == -INFINITY) return log_total;
    if (question == PDB_MARGINALS) pdb_add_marginals(&x->eliminator, block, &x->messages, expected, expected_start);
    if (question == PDB_ANCESTRY) keep_messages(x, block);
    if (question == PDB_BEST) {
        PDB_RESERVE(&x->memory, x->values, block->n);
        pdb_draw_block(&x->eliminator, block, &x->messages, x->values.at);
        for (int32_t i = 0; i < block->n; i++)
            x->state.x[x->buckets.cliques.at[x->buckets.bucket.at[block->first + i].clique]] = x->values.at[i];
    }
    return log_total;
}

int pdb_exact_solve(pdb_exact *x, enum pdb_question question, const int32_t *components, int32_t n, double *log_totals,
                    double *expected, const int32_t *expected_start) {
    PDB_GUARD(&x->memory);
    for (int32_t i = 0; i < n && !x->watch->stopped; i++)
        log_totals[i] = solve(x, question, components[i], expected, expected_start);
    return x->watch->stopped;
}
