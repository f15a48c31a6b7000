/* A grouping of nodes into clusters, and its log weight. A node is one row, or several that must be together. */
#ifndef PDB_CLUSTERING_H
#define PDB_CLUSTERING_H

#include "graph/circuit.h"

/* What a clustering asks Python, each answer being kept. */
enum pdb_ask_about { PDB_ABOUT_PAIR, PDB_ABOUT_SIZE, PDB_ABOUT_ENTITY, PDB_ABOUT_COUNT };

/* A cluster is named by one of its nodes, its head, which holds its totals. */
typedef struct {
    int32_t head, next, previous; /* a ring of the cluster's nodes */
    int32_t own_rows, rows, nodes;
} pdb_member;

typedef struct {
    uint64_t low, high;
} pdb_key;

typedef struct {
    pdb_key key;
    double weight;
} pdb_answer;

typedef struct {
    int32_t n;
    const int32_t *rows, *first_row;
    /* Listed pairs, in both directions: what being together adds. */
    const int32_t *pair_start, *partner;
    const double *pair_weight;
    /* If given, nodes are kept apart by their keys: by equal ones whose `rule` is -1, and by unequal ones of one rule.
     */
    const int32_t *key_start, *key, *rule;
    int asks[4];
    int asks_only_forbid;   /* whether every answer about a pair or an entity is 0 or -inf */
    const uint8_t *is_held; /* if given, these nodes stay together or apart as they are */
    double (*ask)(void *context, enum pdb_ask_about about, const int32_t *items, int32_t n);
    void *context;
    pdb_watch *watch;
    double scale, penalty; /* the log weight is scale * soft + penalty * broken */

    pdb_memory memory;
    pdb_random random;
    pdb_member *member;
    pdb_key *fingerprint; /* at a head: the sum of its nodes' random keys */
    int32_t clusters;
    double *by_size, *by_count; /* NaN until asked */
    pdb_answer *answers;
    int64_t answer_room, answer_count;
    pdb_ints items, order;
    uint8_t *side;
    int32_t cursor;
    float *share; /* for each listed pair, the chance of drawing it or an earlier one of the same node */

    int32_t *label; /* each node's cluster's first row, as last reported */
    uint8_t *is_touched;
    int32_t *touched, touched_count;
} pdb_clustering_state;

/* Nodes with equal `label`, a node's number, start together. */
int pdb_clustering_start(pdb_clustering_state *p, const int32_t *label);

static inline void pdb_score_add(pdb_score *score, double weight, int sign) {
    if (weight > -INFINITY) score->soft += sign * weight;
    else score->broken += sign;
}

static inline int pdb_are_kept_apart(const pdb_clustering_state *p, int32_t a, int32_t b) {
    if (!p->key_start) return 0;
    for (const int32_t *one = p->key + p->key_start[a]; one < p->key + p->key_start[a + 1]; one++)
        for (const int32_t *other = p->key + p->key_start[b]; other < p->key + p->key_start[b + 1]; other++)
            if (p->rule[*one] < 0 ? *one == *other : *one != *other && p->rule[*one] == p->rule[*other]) return 1;
    return 0;
}

static inline double pdb_log_ratio(const pdb_clustering_state *p, pdb_score change) {
    return p->scale * change.soft + (change.broken ? (double)change.broken * p->penalty : 0);
}

/* Moves a node into the cluster with this head, or into one of its own if that is -1. */
void pdb_relocate(pdb_clustering_state *p, int32_t node, int32_t head);

/* What that would change, and the share of the node's listed partners in the cluster it leaves and the one it joins.
   Without `asking`, keys, unlisted pairs and entities are left out. */
pdb_score pdb_relocation_gain(pdb_clustering_state *p, int32_t node, int32_t head, double partners[2], int asking);

/* What joining two sets of nodes adds. `side` is 1 on the first set and 2 on the second; `clusters` counts them apart.
 */
pdb_score pdb_joining_gain(pdb_clustering_state *p, const int32_t *nodes, int32_t n, int32_t clusters, int asking);

double pdb_size_weight(pdb_clustering_state *p, int32_t rows);

/* What the keys, and the factors on any two rows, give these nodes' being together. */
double pdb_unlisted_weight(pdb_clustering_state *p, int32_t a, int32_t b);

int pdb_clustering_move(pdb_clustering_state *p, int32_t node, int32_t target, pdb_score *change);
int pdb_clustering_score(pdb_clustering_state *p, pdb_score *score);

/* Writes the nodes whose label has changed since the last call, and returns how many there are. */
int32_t pdb_clustering_changes(pdb_clustering_state *p, int32_t *nodes);

#endif
