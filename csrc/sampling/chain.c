#include "sampling/chain.h"

#include "sampling/moves.h"

/* Single-site samplers look up from their work this often. */
#define STRETCH 4096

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
            c->cursor = (c->cursor + n) % variables;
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
