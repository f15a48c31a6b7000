#include "sampling/chain.h"

#include "sampling/moves.h"

/* Single-site samplers look up from their work this often. */
#define STRETCH 4096
#define ENTRIES_AN_UPDATE 64 /* that elimination gets through in the time that it spends on a variable besides */

static void start(pdb_chain *c, const pdb_graph *const *graphs, int32_t rungs, const int32_t *worlds,
                  double (*ask)(void *, int32_t, const int64_t *, int32_t), void *context) {
    c->rung = PDB_NEW(&c->memory, pdb_rung, rungs);
    c->rungs = rungs;
    for (int32_t k = 0; k < rungs; k++) {
        pdb_state *s = &c->rung[k].state;
        s->graph = graphs[k];
        s->watch = c->watch;
        s->random = &c->random;
        s->tallies.ask = ask;
        s->tallies.context = context;
        pdb_state_start(s, &c->memory, worlds + (int64_t)k * graphs[k]->variables);
        if (c->plan) c->rung[k].whole = PDB_NEW(&c->memory, pdb_messages, c->plan->wholes);
    }
    if (!c->plan) return;
    c->eliminator = (pdb_eliminator){.memory = &c->memory, .buckets = &c->plan->buckets};
    if (c->plan->strands.n) c->inside = PDB_NEW(&c->memory, uint8_t, graphs[0]->link_start[graphs[0]->variables]);
    c->tied.memory = &c->memory;
    c->beliefs = pdb_aligned_doubles(&c->memory, 2 * c->plan->largest_tree);
    c->offsets = PDB_NEW(&c->memory, int32_t, c->plan->largest_block);
    c->values = PDB_NEW(&c->memory, int32_t, c->plan->largest_block);
}

int pdb_chain_start(pdb_chain *c, const pdb_graph *const *graphs, int32_t rungs, const int32_t *worlds,
                    double (*ask)(void *, int32_t, const int64_t *, int32_t), void *context) {
    PDB_GUARD(&c->memory);
    start(c, graphs, rungs, worlds, ask, context);
    return c->watch->stopped;
}

void pdb_chain_free(pdb_chain *c) {
    for (int32_t k = 0; k < c->rungs; k++) pdb_release_all(&c->rung[k].state.tallies.memory);
    pdb_release_all(&c->memory);
}

int pdb_chain_credit_disjunctions(pdb_chain *c, int32_t rows, int32_t members) {
    PDB_GUARD(&c->memory);
    c->disjunctions.miss = PDB_NEW(&c->memory, double, members);
    c->disjunctions.state = PDB_NEW(&c->memory, pdb_disjunction, rows);
    return PDB_OK;
}

/* Variables that were drawn one after another are a block each. Without `variables`, they count up from `first`. */
static void credit_singles(pdb_chain *c, const int32_t *variables, int32_t first, int32_t n) {
    for (int32_t i = 0; i < n && c->disjunctions.state; i++) {
        int32_t v = variables ? variables[i] : first + i;
        pdb_credit_disjunctions(&c->disjunctions, &c->rung->state, &v, 1, c->sweeps);
    }
}

static void walk_diagram(pdb_state *s, const pdb_diagrams *diagrams, const pdb_diagram *diagram) {
    const pdb_level *levels = diagrams->level.at + diagram->first;
    for (int32_t i = 0, node = levels->first_node; i < diagram->n; i++) {
        const pdb_edge *edge =
            pdb_draw_edge(diagrams, node, pdb_uniform(s->random), pdb_mass_of(s, levels[i].variable));
        pdb_set(s, levels[i].variable, edge->value);
        node = edge->to;
    }
    pdb_spend(s->watch, 4 * (int64_t)diagram->n);
}

static void draw_block(pdb_chain *c, pdb_rung *rung, const pdb_cover *cover, const pdb_plan_block *block) {
    pdb_state *s = &rung->state;
    const int32_t *variables = cover->variable.at + block->first;
    /* Walks do not reach the worlds that are over a capacity, which a finite penalty allows. */
    int is_single = block->kind == PDB_SINGLES || (block->kind == PDB_WALKED && isfinite(s->graph->tally_penalty));
    if (is_single) pdb_gibbs(s, variables, 0, block->n);
    if (block->kind == PDB_JOINT) pdb_draw_jointly(s, &c->plan->joints, block->whole, variables, block->n);
    if (block->kind == PDB_DIAGRAM) walk_diagram(s, &c->plan->diagrams, &c->plan->diagram.at[block->whole]);
    if (block->kind < 0 && block->kind != PDB_TREE) return;
    if (block->kind == PDB_TREE) {
        pdb_draw_tree(s, variables, cover->node + block->first, block->n, cover->inside, c->beliefs, c->offsets,
                      c->values);
    } else {
        const pdb_elimination *elimination = &c->plan->elimination.at[block->kind];
        pdb_messages *messages = block->whole >= 0 ? &rung->whole[block->whole] : &c->messages;
        c->eliminator.state = s;
        if (block->whole < 0 || !messages->messages.n) {
            if (pdb_eliminate(&c->eliminator, elimination, cover->inside, 0, messages) == -INFINITY) return;
            messages->messages.n = elimination->message_size;
        }
        pdb_draw_block(&c->eliminator, elimination, messages, c->values);
    }
    pdb_commit(s, variables, c->values, block->n);
}

static void draw_strand(pdb_chain *c, pdb_state *s, const pdb_strand *strand) {
    const int32_t *variables = c->plan->strand_variable.at + strand->first, *start = s->graph->link_start;
    const uint8_t *inside = c->plan->strand_inside.at + strand->inside;
    for (const int32_t *v = variables; v < variables + strand->block.n; v++)
        for (int32_t k = start[*v]; k < start[*v + 1]; k++) c->inside[k] = *inside++;
    c->eliminator.state = s;
    if (pdb_eliminate(&c->eliminator, &strand->block, c->inside, 0, &c->messages) == -INFINITY) return;
    double *mass = s->mass;
    s->mass = NULL; /* the cover has credited each variable */
    pdb_draw_block(&c->eliminator, &strand->block, &c->messages, c->values);
    s->mass = mass;
    pdb_commit(s, variables, c->values, strand->block.n);
}

/* The next few in turn, which cost about what the sweep did. */
static void draw_strands(pdb_chain *c) {
    for (int64_t drawn = 0, updates = 0; drawn < c->plan->strands.n && updates < c->rung->state.graph->variables;
         drawn++) {
        const pdb_strand *strand = &c->plan->strands.at[c->strand++ % c->plan->strands.n];
        for (int32_t k = 0; k < c->rungs; k++) draw_strand(c, &c->rung[k].state, strand);
        updates += strand->block.n + (int64_t)(strand->entries / ENTRIES_AN_UPDATE);
    }
}

/* Even and odd pairs of rungs take turns (Okabe and others 2001), which moves worlds along the ladder fastest. */
static void exchange_rungs(pdb_chain *c) {
    const pdb_graph *g = c->rung->state.graph;
    for (int32_t k = c->sweeps & 1; k + 1 < c->rungs; k += 2)
        for (int32_t component = 0; component < g->components; component++) {
            int32_t first = g->component_start[component], n = g->component_start[component + 1] - first;
            c->rung[k].rejected +=
                1 - pdb_exchange(&c->rung[k].state, &c->rung[k + 1].state, g->component_variable + first, n);
            c->rung[k].offered++;
        }
}

static int64_t step_blocks(pdb_chain *c) {
    const pdb_cover *cover = &c->plan->cover[c->sweeps % c->plan->covers];
    const pdb_plan_block *block = &cover->block.at[c->cursor++];
    for (int32_t k = 0; k < c->rungs; k++) draw_block(c, &c->rung[k], cover, block);
    const int32_t *drawn = cover->variable.at + block->first;
    if (block->kind == PDB_SINGLES) credit_singles(c, drawn, 0, block->n);
    else if (c->disjunctions.state)
        pdb_credit_disjunctions(&c->disjunctions, &c->rung->state, drawn, block->n, c->sweeps);
    if (c->cursor < cover->block.n) return block->n;
    for (int32_t k = 0; k < c->rungs; k++) {
        pdb_relabel(&c->rung[k].state, &c->plan->alike, &c->memory, c->scratch);
        for (int64_t i = 0; i < c->plan->tight.n && !c->watch->stopped; i++)
            if (pdb_bits(&c->random) & 1) pdb_move_tied(&c->rung[k].state, &c->tied, c->plan->tight.at[i]);
        pdb_gibbs(&c->rung[k].state, c->plan->near_tallies.at, 0, (int32_t)c->plan->near_tallies.n);
        pdb_trade(&c->rung[k].state, &c->plan->tallied);
        pdb_move_equals(&c->rung[k].state, &c->plan->equals, &c->memory, c->scratch);
        pdb_swap_counts(&c->rung[k].state, &c->plan->swapped, &c->memory, c->scratch);
        pdb_move_worms(&c->rung[k].state, &c->plan->agents, &c->worm, &c->memory);
    }
    draw_strands(c);
    exchange_rungs(c);
    c->cursor = 0;
    c->sweeps++;
    return block->n;
}

static void advance(pdb_chain *c, int64_t updates) {
    pdb_state *s = &c->rung->state;
    int32_t variables = s->graph->variables;
    while (updates > 0 && variables && !c->watch->stopped) {
        int32_t n = updates < STRETCH ? (int32_t)updates : STRETCH;
        if (c->sampler == PDB_BLOCK) {
            updates -= step_blocks(c);
        } else if (c->sampler == PDB_METROPOLIS) {
            pdb_metropolis(s, &c->batch, n);
            updates -= n;
        } else {
            if (n > variables - c->cursor) n = variables - c->cursor;
            pdb_gibbs(s, NULL, c->cursor, n);
            credit_singles(c, NULL, c->cursor, n);
            c->cursor = (c->cursor + n) % variables;
            c->sweeps += !c->cursor;
            updates -= n;
        }
    }
}

int pdb_chain_advance(pdb_chain *c, int64_t updates) {
    PDB_GUARD(&c->memory);
    advance(c, updates);
    return c->watch->stopped;
}

static void observe(pdb_chain *c, pdb_counters *counters, pdb_ledger *ledger, int64_t worlds, int64_t thin) {
    pdb_state *s = &c->rung->state;
    for (int64_t done = 0; done < worlds; done++) {
        advance(c, thin);
        if (pdb_spend(c->watch, 1)) return;
        int32_t moved = s->moved_count;
        for (int32_t k = 0; k < moved; k++) s->has_moved[s->moved[k]] = 0;
        s->moved_count = 0;
        if (pdb_counters_report(counters, s->moved, s->x, NULL, moved, ledger)) return;
        pdb_ledger_tick(ledger, 1);
    }
}

int pdb_chain_observe(pdb_chain *c, pdb_counters *counters, pdb_ledger *ledger, int64_t worlds, int64_t thin) {
    PDB_GUARD(&c->memory);
    observe(c, counters, ledger, worlds, thin);
    return c->watch->stopped ? c->watch->stopped : counters->watch->stopped;
}
