#include "partition_moves.h"

#define ALONE 0.25   /* the chance of proposing that a node leave for a cluster of its own */
#define STRANGER 0.1 /* the chance that a node with listed pairs takes any node as its partner */
/* Clusters of more nodes than this are split or merged less often, so that the expected cost stays bounded. */
#define SMALL_UNION 6

static inline int32_t draw_partner(pdb_partition_state *p, int32_t node, double u) {
    int32_t listed = p->pair_start[node + 1] - p->pair_start[node];
    if (listed && u >= STRANGER) {
        int32_t k = (int32_t)((u - STRANGER) * (1 / (1 - STRANGER)) * listed);
        return p->partner[p->pair_start[node] + (k < listed ? k : listed - 1)];
    }
    int32_t other = pdb_below(&p->random, p->n - 1);
    return other + (other >= node);
}

/* The chance of proposing a cluster that has this many other nodes, `partners` of them listed. */
static inline double chance_of(const pdb_partition_state *p, int32_t listed, int32_t nodes, int32_t partners) {
    if (!nodes) return ALONE;
    double any = (double)nodes / (p->n - 1);
    return (1 - ALONE) * (listed ? STRANGER * any + (1 - STRANGER) * partners / listed : any);
}

static inline void move_one(pdb_partition_state *p, int32_t node, double u) {
    const pdb_member *m = p->member;
    int32_t old = m[node].head, partners[2], listed = p->pair_start[node + 1] - p->pair_start[node];
    int32_t head = u < ALONE ? -1 : m[draw_partner(p, node, (u - ALONE) * (1 / (1 - ALONE)))].head;
    if (head == old || (head < 0 && m[old].nodes == 1)) return;
    double gain = pdb_log_ratio(p, pdb_relocation_gain(p, node, head, partners));
    double back = chance_of(p, listed, m[old].nodes - 1, partners[0]);
    double forth = chance_of(p, listed, head < 0 ? 0 : m[head].nodes, partners[1]);
    p->watch->credit -= listed / 4;
    if (gain > -700 && pdb_uniform(&p->random) * forth < exp(gain) * back) pdb_relocate(p, node, head);
}

/* Sequential allocation (Dahl and Newcomb 2022): the first two nodes anchor the sides, and each other joins one by
   how well it fits those already there. With `first_head`, the sides are the present clusters. Returns the log chance. */
static double allocate(pdb_partition_state *p, const int32_t *nodes, int32_t n, int32_t first_head) {
    int32_t rows[3] = {0, p->member[nodes[0]].own_rows, p->member[nodes[1]].own_rows};
    double log_chance = 0;
    p->side[nodes[0]] = 1;
    p->side[nodes[1]] = 2;
    for (int32_t i = 2; i < n; i++) p->side[nodes[i]] = 0;
    for (int32_t i = 2; i < n; i++) {
        int32_t v = nodes[i], own = p->member[v].own_rows;
        double fit[3] = {0, 0, 0};
        for (int32_t k = p->pair_start[v]; k < p->pair_start[v + 1]; k++)
            fit[p->side[p->partner[k]]] += p->pair_weight[k] > -1e3 ? p->pair_weight[k] : -1e3;
        for (int side = 1; side <= 2; side++) {
            double growth = pdb_size_weight(p, rows[side] + own) - pdb_size_weight(p, rows[side]);
            fit[side] += isfinite(growth) ? growth : 0;
        }
        double lead = fmax(-8, fmin(8, p->scale * (fit[1] - fit[2]))), first = 1 / (1 + exp(-lead));
        int is_first = first_head >= 0 ? p->member[v].head == first_head : pdb_uniform(&p->random) < first;
        log_chance += log(is_first ? first : 1 - first);
        rows[p->side[v] = is_first ? 1 : 2] += own;
        p->watch->credit -= (p->pair_start[v + 1] - p->pair_start[v]) / 4 + 4;
    }
    return log_chance;
}

static void split_or_merge(pdb_partition_state *p, int32_t one, double u) {
    const pdb_member *m = p->member;
    int32_t other = draw_partner(p, one, u), first = m[one].head, second = m[other].head;
    int32_t n = m[first].nodes + (first == second ? 0 : m[second].nodes);
    if (n > SMALL_UNION && pdb_below(&p->random, n) >= SMALL_UNION) return;
    PDB_RESERVE(&p->memory, p->order, n);
    int32_t *nodes = p->order.at, count = 2;
    nodes[0] = one;
    nodes[1] = other;
    for (int32_t v = m[one].next; v != one; v = m[v].next)
        if (v != other) nodes[count++] = v;
    for (int32_t v = m[other].next; count < n; v = m[v].next) nodes[count++] = v;
    pdb_shuffle(&p->random, nodes + 2, n - 2);

    if (first == second) {
        double log_chance = allocate(p, nodes, n, -1);
        pdb_score gain = pdb_joining_gain(p, nodes, n, p->clusters + 1);
        if (pdb_accept(&p->random, pdb_log_ratio(p, (pdb_score){-gain.soft, -gain.broken}) - log_chance))
            for (int32_t i = 1; i < n; i++)
                if (p->side[nodes[i]] == 2) pdb_relocate(p, nodes[i], i == 1 ? -1 : m[other].head);
    } else {
        for (int32_t i = 0; i < n; i++) p->side[nodes[i]] = m[nodes[i]].head == first ? 1 : 2;
        double gain = pdb_log_ratio(p, pdb_joining_gain(p, nodes, n, p->clusters));
        /* The chance of the reverse split is at most 1, so most merges fail before it is worked out. */
        double needed = log(1 - pdb_uniform(&p->random));
        if (needed < gain && needed < gain + allocate(p, nodes, n, first))
            for (int32_t i = 1; i < n; i++)
                if (p->side[nodes[i]] == 2) pdb_relocate(p, nodes[i], first);
    }
    for (int32_t i = 0; i < n; i++) p->side[nodes[i]] = 0;
}

static void advance(pdb_partition_state *p, int64_t proposals, double split_merge, int at_random, const int32_t *movable,
                    int32_t count) {
    double per_split = 1 / split_merge, per_single = 1 / (1 - split_merge);
    for (; proposals > 0 && p->n > 1 && count && !pdb_spend(p->watch, 2); proposals--) {
        p->cursor = at_random ? pdb_below(&p->random, count) : p->cursor + 1 < count ? p->cursor + 1 : 0;
        int32_t node = movable ? movable[p->cursor] : p->cursor;
        double u = pdb_uniform(&p->random);
        if (u >= split_merge)
            move_one(p, node, (u - split_merge) * per_single);
        else if (pdb_bits(&p->random) & 7) /* staying put at times keeps the chain aperiodic */
            split_or_merge(p, node, u * per_split);
    }
}

int pdb_partition_advance(pdb_partition_state *p, int64_t proposals, double split_merge, int at_random,
                          const int32_t *movable, int32_t movable_count) {
    PDB_GUARD(&p->memory);
    advance(p, proposals, split_merge, at_random, movable, movable ? movable_count : p->n);
    return p->watch->stopped;
}
