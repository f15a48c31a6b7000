#include "sampling/worm.h"

#include "sampling/moves.h"

/* A walk is given up after this many steps over a uniform number, so most are cheap and a few may go far. Chosen. */
#define SHORTEST_WALK 4
#define OPTIONS_A_MOVE 16 /* measured on dense matchings, where 10 to 40 do alike */
#define LOOKS 8           /* at the world in each sweep, for the state's `mass` */

static inline int is_owner(const pdb_agents *a, int32_t agent) { return a->option.at[a->start.at[agent]].variable < 0; }

static inline void sit(const pdb_agents *a, pdb_worm *w, int32_t agent, int32_t option) {
    int32_t count = a->option.at[w->taken[agent] = option].count;
    if (count >= 0) w->occupant[w->seat[agent] = a->seat_start[count] + w->occupancy[count]++] = agent;
}

static inline void rise(const pdb_agents *a, pdb_worm *w, int32_t agent) {
    int32_t count = a->option.at[w->taken[agent]].count;
    w->taken[agent] = -1;
    if (count < 0) return;
    int32_t last = w->occupant[a->seat_start[count] + --w->occupancy[count]];
    w->occupant[w->seat[last] = w->seat[agent]] = last;
}

/* -1 if it has several, or one that it could not draw again. It then sits this sweep out. */
static int32_t option_taken(const pdb_agents *a, const int32_t *x, int32_t agent) {
    const pdb_option *option = a->option.at;
    int32_t first = a->start.at[agent], taken = is_owner(a, agent) ? first : first + x[option[first].variable];
    for (int32_t k = first + 1; is_owner(a, agent) && k < a->start.at[agent + 1]; k++) {
        if (x[option[k].variable] != option[k].value) continue;
        if (taken != first) return -1;
        taken = k;
    }
    return option[taken].weight > -INFINITY ? taken : -1;
}

static inline int32_t draw_option(const pdb_agents *a, int32_t agent, pdb_random *random) {
    double point = pdb_uniform(random) * (a->start.at[agent + 1] - a->start.at[agent]);
    int32_t k = a->start.at[agent] + (int32_t)point;
    return point - (int32_t)point < a->option.at[k].keeps ? k : a->option.at[k].alias;
}

/* Returns whether the last agent found room. */
static int walk(pdb_state *s, const pdb_agents *a, pdb_worm *w, pdb_memory *memory, int32_t agent) {
    double steps = fmin(SHORTEST_WALK / (pdb_uniform(s->random) + 0x1p-53), 16.0 * (double)a->start.n);
    for (int32_t option = -1, mover = -1;; steps--) {
        if (!w->before[agent]) {
            w->before[agent] = w->taken[agent] + 1;
            PDB_PUSH(memory, w->trail, agent);
        }
        rise(a, w, agent);
        if (mover >= 0) sit(a, w, mover, option);
        if (steps < 1) return 0;
        s->watch->credit -= 2;
        mover = agent, option = draw_option(a, agent, s->random);
        int32_t count = a->option.at[option].count;
        if (count < 0 || w->occupancy[count] < a->capacity[count]) return sit(a, w, agent, option), 1;
        agent = w->occupant[a->seat_start[count] + pdb_below(s->random, w->occupancy[count])];
    }
}

static void propose(pdb_state *s, pdb_worm *w, pdb_memory *memory, int32_t variable, int32_t value) {
    if (variable < 0) return;
    PDB_PUSH(memory, w->variables, variable);
    PDB_PUSH(memory, w->values, value);
    PDB_PUSH(memory, w->old, s->x[variable]);
}

static int is_accepted(pdb_state *s, const pdb_agents *a, pdb_worm *w, pdb_memory *memory) {
    double proposed = 0;
    w->variables.n = w->values.n = w->old.n = 0;
    for (const int32_t *agent = w->trail.at; agent < w->trail.at + w->trail.n; agent++) {
        const pdb_option *old = &a->option.at[w->before[*agent] - 1], *now = &a->option.at[w->taken[*agent]];
        if (old == now) continue;
        proposed += now->weight - old->weight;
        if (is_owner(a, *agent)) propose(s, w, memory, old->variable, !old->value);
        propose(s, w, memory, now->variable, now->value);
    }
    return !w->variables.n || pdb_try(s, w->variables.at, w->values.at, w->old.at, (int32_t)w->variables.n, -proposed);
}

static void move(pdb_state *s, const pdb_agents *a, pdb_worm *w, pdb_memory *memory, int32_t agent) {
    if (w->taken[agent] < 0) return;
    /* No walk could end in a count that is over its capacity, so none may start there. */
    int32_t count = a->option.at[w->taken[agent]].count;
    if (count >= 0 && w->occupancy[count] > a->capacity[count]) return;
    w->trail.n = 0;
    int is_kept = walk(s, a, w, memory, agent) && is_accepted(s, a, w, memory);
    for (const int32_t *moved = w->trail.at; moved < w->trail.at + w->trail.n; w->before[*moved++] = 0) {
        if (is_kept) continue;
        if (w->taken[*moved] >= 0) rise(a, w, *moved);
        sit(a, w, *moved, w->before[*moved] - 1);
    }
}

static inline double *mass_of(const pdb_state *s, const pdb_agents *a, const pdb_option *option) {
    return option->variable >= 0 && a->is_walked[option->variable] ? pdb_mass_of(s, option->variable) : NULL;
}

/* An owner's variables get the whole sweep for being off, less the looks that find them on. */
static void credit(pdb_state *s, const pdb_agents *a, const pdb_worm *w, int is_first) {
    for (int32_t agent = 0; agent + 1 < a->start.n; agent++) {
        const pdb_option *first = a->option.at + a->start.at[agent],
                         *taken = w->taken[agent] < 0 ? NULL : a->option.at + w->taken[agent];
        double *mass;
        if (!is_owner(a, agent)) {
            if ((mass = mass_of(s, a, first))) mass[s->x[first->variable]] += 1.0 / LOOKS;
            continue;
        }
        for (const pdb_option *o = first; is_first && o < a->option.at + a->start.at[agent + 1]; o++)
            if ((mass = mass_of(s, a, o))) mass[taken ? !o->value : s->x[o->variable]] += 1;
        if (taken && (mass = mass_of(s, a, taken)))
            mass[taken->value] += 1.0 / LOOKS, mass[!taken->value] -= 1.0 / LOOKS;
    }
}

void pdb_move_worms(pdb_state *s, const pdb_agents *a, pdb_worm *w, pdb_memory *memory) {
    int32_t agents = (int32_t)a->start.n - 1, counts = s->graph->counts.n;
    if (agents < 1) return;
    if (!w->taken) {
        w->taken = PDB_NEW(memory, int32_t, agents);
        w->seat = PDB_NEW(memory, int32_t, agents);
        w->before = PDB_NEW(memory, int32_t, agents);
        w->occupant = PDB_NEW(memory, int32_t, a->seat_start[counts]);
        w->occupancy = PDB_NEW(memory, int32_t, counts);
    }
    memset(w->occupancy, 0, (size_t)counts * sizeof *w->occupancy);
    for (int32_t agent = 0; agent < agents; agent++)
        if ((w->taken[agent] = option_taken(a, s->x, agent)) >= 0) sit(a, w, agent, w->taken[agent]);
    for (int look = 0; look < LOOKS; look++) {
        for (int64_t left = 1 + (agents + a->option.n / OPTIONS_A_MOVE) / LOOKS; left && !pdb_spend(s->watch, 4);
             left--)
            move(s, a, w, memory, pdb_below(s->random, agents));
        if (s->mass) credit(s, a, w, !look);
    }
}
