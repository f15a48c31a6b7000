#include "kinds/clusters/cluster_moves.h"

#define ALONE 0.25   /* the chance of proposing that a node leave for a cluster of its own */
#define STRANGER 0.1 /* the chance that a node with listed pairs takes any node as its partner */
/* Clusters of more nodes than this are split or merged less often, so that the expected cost stays bounded. */
#define SMALL_UNION 6
#define EVEN_SHARE 0.2 /* of the draws of a listed partner, those that take no notice of the weights */

/* Blocking lists many more pairs than are plausible, so a partner is drawn more often the more it attracts. */
static void share_out(pdb_clustering_state *p) {
    double of_sizes = pdb_size_weight(p, 2) - 2 * pdb_size_weight(p, 1);
    if (!isfinite(of_sizes)) of_sizes = 0;
    p->share = PDB_NEW(&p->memory, float, p->pair_start[p->n] + 1);
    for (int32_t v = 0; v < p->n; v++) {
        int32_t first = p->pair_start[v], end = p->pair_start[v + 1];
        double total = 0;
        for (int32_t k = first; k < end; k++) {
            total += 1 / (1 + exp(fmin(-(p->pair_weight[k] + of_sizes) / 2, 30)));
            p->share[k] = (float)total;
        }
        for (int32_t k = first; k < end; k++)
            p->share[k] =
                (float)((1 - EVEN_SHARE) * p->share[k] / total + EVEN_SHARE * (k + 1 - first) / (end - first));
        if (end > first) p->share[end - 1] = 1;
    }
}

static inline int32_t draw_partner(pdb_clustering_state *p, int32_t node, double u) {
    int32_t k = p->pair_start[node], listed = p->pair_start[node + 1] - k;
    if (listed && u >= STRANGER) {
        double wanted = (u - STRANGER) * (1 / (1 - STRANGER));
        for (; listed > 1; listed -= listed / 2) k += p->share[k + listed / 2 - 1] <= wanted ? listed / 2 : 0;
        return p->partner[k];
    }
    int32_t other = pdb_below(&p->random, p->n - 1);
    return other + (other >= node);
}

/* The chance of proposing a cluster that has this many other nodes, and this share of the listed partners. */
static inline double chance_of(const pdb_clustering_state *p, int32_t listed, int32_t nodes, double partners) {
    if (!nodes) return ALONE;
    double any = (double)nodes / (p->n - 1);
    return (1 - ALONE) * (listed ? STRANGER * any + (1 - STRANGER) * partners : any);
}

/* Asking is slow, and an answer that can only forbid matters only to a move that would otherwise be accepted. */
static inline int asks_last(const pdb_clustering_state *p) { return p->asks_only_forbid && p->penalty == -INFINITY; }

static inline void move_one(pdb_clustering_state *p, int32_t node, double u) {
    const pdb_member *m = p->member;
    if (p->is_held && p->is_held[node]) return;
    int32_t old = m[node].head, listed = p->pair_start[node + 1] - p->pair_start[node];
    int32_t head = u < ALONE ? -1 : m[draw_partner(p, node, (u - ALONE) * (1 / (1 - ALONE)))].head;
    if (head == old || (head < 0 && m[old].nodes == 1)) return;
    double partners[2], gain = pdb_log_ratio(p, pdb_relocation_gain(p, node, head, partners, !asks_last(p)));
    double back = chance_of(p, listed, m[old].nodes - 1, partners[0]);
    double forth = chance_of(p, listed, head < 0 ? 0 : m[head].nodes, partners[1]);
    p->watch->credit -= listed / 4;
    if (!(gain > -700 && pdb_uniform(&p->random) * forth < exp(gain) * back)) return;
    if (!asks_last(p) || pdb_relocation_gain(p, node, head, partners, 1).broken <= 0) pdb_relocate(p, node, head);
}

/* Sequential allocation (Dahl and Newcomb 2022): the first two nodes anchor the sides, and each other joins one by
   how well it fits those already there. With `first_head`, the sides are the present clusters. Returns the log chance.
 */
static double allocate(pdb_clustering_state *p, const int32_t *nodes, int32_t n, int32_t first_head) {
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

static int both_sides_held(const pdb_clustering_state *p, const int32_t *nodes, int32_t n) {
    int sides = 0;
    for (int32_t i = 0; p->is_held && i < n; i++) sides |= p->is_held[nodes[i]] ? p->side[nodes[i]] : 0;
    return sides == 3;
}

/* The last word on an accepted merge (sign 1) or split (-1) of the two sides. */
static int is_allowed(pdb_clustering_state *p, const int32_t *nodes, int32_t n, int sign) {
    if (both_sides_held(p, nodes, n)) return 0;
    return !asks_last(p) || sign * pdb_joining_gain(p, nodes, n, p->clusters + (sign < 0), 1).broken <= 0;
}

static void split_or_merge(pdb_clustering_state *p, int32_t one, double u) {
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
        pdb_score gain = pdb_joining_gain(p, nodes, n, p->clusters + 1, !asks_last(p));
        if (pdb_accept(&p->random, pdb_log_ratio(p, (pdb_score){-gain.soft, -gain.broken}) - log_chance) &&
            is_allowed(p, nodes, n, -1))
            for (int32_t i = 1; i < n; i++)
                if (p->side[nodes[i]] == 2) pdb_relocate(p, nodes[i], i == 1 ? -1 : m[other].head);
    } else {
        for (int32_t i = 0; i < n; i++) p->side[nodes[i]] = m[nodes[i]].head == first ? 1 : 2;
        double gain = pdb_log_ratio(p, pdb_joining_gain(p, nodes, n, p->clusters, !asks_last(p)));
        /* The chance of the reverse split is at most 1, so most merges fail before it is worked out. */
        double needed = log(1 - pdb_uniform(&p->random));
        if (needed < gain && needed < gain + allocate(p, nodes, n, first) && is_allowed(p, nodes, n, 1))
            for (int32_t i = 1; i < n; i++)
                if (p->side[nodes[i]] == 2) pdb_relocate(p, nodes[i], first);
    }
    for (int32_t i = 0; i < n; i++) p->side[nodes[i]] = 0;
}

/* Two nodes of different clusters change places. Returns the gain. */
static pdb_score exchange(pdb_clustering_state *p, int32_t one, int32_t other, int asking) {
    const pdb_member *m = p->member;
    int32_t left_behind = m[one].next;
    double partners[2];
    pdb_score first = pdb_relocation_gain(p, one, m[other].head, partners, asking);
    pdb_relocate(p, one, m[other].head);
    int32_t head = left_behind == one ? -1 : m[left_behind].head;
    pdb_score second = pdb_relocation_gain(p, other, head, partners, asking);
    pdb_relocate(p, other, head);
    return (pdb_score){first.soft + second.soft, first.broken + second.broken};
}

/* With a partner's partner, which is its rival where an entity has room for only one of them. Which two are drawn
   does not depend on the grouping, so the move is symmetric. */
static void swap(pdb_clustering_state *p, int32_t one, double u) {
    const pdb_member *m = p->member;
    int32_t other = draw_partner(p, draw_partner(p, one, u), pdb_uniform(&p->random));
    if (m[one].head == m[other].head || m[m[one].head].nodes + m[m[other].head].nodes == 2) return;
    if (p->is_held && (p->is_held[one] || p->is_held[other])) return;
    int is_accepted = pdb_accept(&p->random, pdb_log_ratio(p, exchange(p, one, other, !asks_last(p))));
    if (is_accepted && !asks_last(p)) return;
    if (exchange(p, one, other, is_accepted).broken >= 0 && is_accepted) exchange(p, one, other, 0);
}

static void advance(pdb_clustering_state *p, int64_t proposals, double split_merge, int at_random) {
    if (!p->share && p->n > 1) share_out(p);
    double per_split = 1 / split_merge, per_single = 1 / (1 - split_merge);
    for (; proposals > 0 && p->n > 1 && !pdb_spend(p->watch, 2); proposals--) {
        int32_t node = p->cursor = at_random ? pdb_below(&p->random, p->n) : p->cursor + 1 < p->n ? p->cursor + 1 : 0;
        double u = pdb_uniform(&p->random);
        if (u >= split_merge) move_one(p, node, (u - split_merge) * per_single);
        else {
            uint64_t eighth = pdb_bits(&p->random) & 7; /* staying put at times keeps the chain aperiodic */
            if (eighth > 2) split_or_merge(p, node, u * per_split);
            else if (eighth) swap(p, node, u * per_split);
        }
    }
}

int pdb_clustering_advance(pdb_clustering_state *p, int64_t proposals, double split_merge, int at_random) {
    PDB_GUARD(&p->memory);
    advance(p, proposals, split_merge, at_random);
    return p->watch->stopped;
}
