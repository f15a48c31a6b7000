#include "kinds/clusters/clustering.h"

/* Kept answers are dropped when there are this many. */
#define MOST_ANSWERS (1 << 21)

static inline pdb_key key_of(int32_t node) {
    return (pdb_key){pdb_mix(2 * (uint64_t)node + 0x9e3779b97f4a7c15u),
                     pdb_mix(2 * (uint64_t)node + 0x3c6ef372fe94f82bu)};
}

static inline pdb_key plus(pdb_key a, pdb_key b, int sign) {
    return (pdb_key){a.low + (uint64_t)sign * b.low, a.high + (uint64_t)sign * b.high};
}

static pdb_answer *slot_for(pdb_answer *answers, int64_t room, pdb_key key) {
    uint64_t mask = (uint64_t)room - 1, at = pdb_mix(key.low ^ key.high) & mask;
    while ((answers[at].key.low | answers[at].key.high) &&
           (answers[at].key.low != key.low || answers[at].key.high != key.high))
        at = (at + 1) & mask;
    return &answers[at];
}

static double ask(pdb_clustering_state *p, enum pdb_ask_about about, const int32_t *items, int32_t n) {
    return pdb_spend(p->watch, 1 << 12) ? 0 : p->ask(p->context, about, items, n);
}

static double remember(pdb_clustering_state *p, pdb_key key, double weight) {
    if (2 * ++p->answer_count > p->answer_room) {
        int is_full = p->answer_count > MOST_ANSWERS;
        int64_t room = is_full ? p->answer_room : 2 * p->answer_room;
        pdb_answer *answers = PDB_NEW(&p->memory, pdb_answer, room);
        for (int64_t i = 0; i < p->answer_room && !is_full; i++)
            if (p->answers[i].key.low | p->answers[i].key.high)
                *slot_for(answers, room, p->answers[i].key) = p->answers[i];
        pdb_release(&p->memory, p->answers);
        p->answers = answers;
        p->answer_room = room;
        if (is_full) p->answer_count = 1;
    }
    *slot_for(p->answers, p->answer_room, key) = (pdb_answer){key, weight};
    return weight;
}

static inline int has_unlisted(const pdb_clustering_state *p) { return p->key_start || p->asks[PDB_ABOUT_PAIR]; }

double pdb_unlisted_weight(pdb_clustering_state *p, int32_t a, int32_t b) {
    p->watch->credit--;
    if (pdb_are_kept_apart(p, a, b)) return -INFINITY;
    if (!p->asks[PDB_ABOUT_PAIR]) return 0;
    int32_t pair[2] = {a < b ? a : b, a < b ? b : a};
    pdb_key key = {(uint64_t)pair[0], (uint64_t)pair[1]};
    const pdb_answer *known = slot_for(p->answers, p->answer_room, key);
    return known->key.high ? known->weight : remember(p, key, ask(p, PDB_ABOUT_PAIR, pair, 2));
}

/* The weight of the entity whose nodes are in `items`. */
static double entity_weight(pdb_clustering_state *p, pdb_key key) {
    if (!p->items.n) return 0;
    const pdb_answer *known = slot_for(p->answers, p->answer_room, key);
    if (known->key.low | known->key.high) return known->weight;
    return remember(p, key, ask(p, PDB_ABOUT_ENTITY, p->items.at, (int32_t)p->items.n));
}

/* The weight of a cluster, -1 being the empty one, with a node taken out (sign -1), put in (1) or neither (0). */
static double changed_entity_weight(pdb_clustering_state *p, int32_t head, int32_t node, int sign) {
    pdb_key key = plus(head < 0 ? (pdb_key){0, 0} : p->fingerprint[head], key_of(node), sign);
    p->items.n = 0;
    if (sign > 0) PDB_PUSH(&p->memory, p->items, node);
    for (int32_t v = head, k = 0; head >= 0 && k < p->member[head].nodes; v = p->member[v].next, k++)
        if (v != node || !sign) PDB_PUSH(&p->memory, p->items, v);
    return entity_weight(p, key);
}

double pdb_size_weight(pdb_clustering_state *p, int32_t rows) {
    if (!p->by_size || !rows) return 0;
    if (isnan(p->by_size[rows])) p->by_size[rows] = ask(p, PDB_ABOUT_SIZE, &rows, 1);
    return p->by_size[rows];
}

static double count_weight(pdb_clustering_state *p, int32_t clusters) {
    if (isnan(p->by_count[clusters])) p->by_count[clusters] = ask(p, PDB_ABOUT_COUNT, &clusters, 1);
    return p->by_count[clusters];
}

static inline void touch(pdb_clustering_state *p, int32_t node) {
    if (p->is_touched[node]) return;
    p->is_touched[node] = 1;
    p->touched[p->touched_count++] = node;
}

static void leave(pdb_clustering_state *p, int32_t node) {
    pdb_member *m = p->member, *own = &m[node];
    int32_t old = own->head, head = old == node ? own->next : old;
    if (m[old].nodes == 1) return;
    m[own->previous].next = own->next;
    m[own->next].previous = own->previous;
    m[head].rows = m[old].rows - own->own_rows;
    m[head].nodes = m[old].nodes - 1;
    for (int32_t v = head; m[v].head != head; v = m[v].next) m[v].head = head;
    if (p->fingerprint) {
        p->fingerprint[head] = plus(p->fingerprint[old], key_of(node), -1);
        p->fingerprint[node] = key_of(node);
    }
    *own = (pdb_member){node, node, node, own->own_rows, own->own_rows, 1};
    p->clusters++;
    touch(p, head);
}

void pdb_relocate(pdb_clustering_state *p, int32_t node, int32_t head) {
    pdb_member *m = p->member, *own = &m[node];
    leave(p, node);
    touch(p, node);
    if (head < 0) return;
    own->head = own->previous = head;
    own->next = m[head].next;
    m[own->next].previous = node;
    m[head].next = node;
    m[head].rows += own->own_rows;
    m[head].nodes++;
    if (p->fingerprint) p->fingerprint[head] = plus(p->fingerprint[head], key_of(node), 1);
    p->clusters--;
}

static void add_unlisted(pdb_clustering_state *p, pdb_score *change, int32_t node, int32_t head, int sign) {
    for (int32_t v = head, k = 0; head >= 0 && k < p->member[head].nodes; v = p->member[v].next, k++)
        if (v != node) pdb_score_add(change, pdb_unlisted_weight(p, node, v), sign);
}

pdb_score pdb_relocation_gain(pdb_clustering_state *p, int32_t node, int32_t head, double partners[2], int asking) {
    const pdb_member *m = p->member;
    int32_t old = m[node].head;
    pdb_score change = {0, 0};
    partners[0] = partners[1] = 0;
    for (int32_t k = p->pair_start[node]; k < p->pair_start[node + 1]; k++) {
        int32_t theirs = m[p->partner[k]].head;
        if (theirs != old && theirs != head) continue;
        if (p->share) partners[theirs == head] += (double)p->share[k] - (k > p->pair_start[node] ? p->share[k - 1] : 0);
        pdb_score_add(&change, p->pair_weight[k], theirs == head ? 1 : -1);
    }
    if (p->by_size) {
        int32_t rows = head < 0 ? 0 : m[head].rows;
        pdb_score_add(&change, pdb_size_weight(p, m[old].rows - m[node].own_rows), 1);
        pdb_score_add(&change, pdb_size_weight(p, rows + m[node].own_rows), 1);
        pdb_score_add(&change, pdb_size_weight(p, m[old].rows), -1);
        pdb_score_add(&change, pdb_size_weight(p, rows), -1);
    }
    if (p->by_count) {
        pdb_score_add(&change, count_weight(p, p->clusters + (head < 0) - (m[old].nodes == 1)), 1);
        pdb_score_add(&change, count_weight(p, p->clusters), -1);
    }
    if (asking && has_unlisted(p)) {
        add_unlisted(p, &change, node, head, 1);
        add_unlisted(p, &change, node, old, -1);
    }
    if (asking && p->fingerprint) {
        pdb_score_add(&change, changed_entity_weight(p, old, node, -1), 1);
        pdb_score_add(&change, changed_entity_weight(p, head, node, 1), 1);
        pdb_score_add(&change, changed_entity_weight(p, old, node, 0), -1);
        pdb_score_add(&change, changed_entity_weight(p, head, node, 0), -1);
    }
    return change;
}

pdb_score pdb_joining_gain(pdb_clustering_state *p, const int32_t *nodes, int32_t n, int32_t clusters, int asking) {
    pdb_score change = {0, 0};
    for (int32_t i = 0; i < n; i++) {
        int32_t v = nodes[i];
        if (p->side[v] != 1) continue;
        for (int32_t k = p->pair_start[v]; k < p->pair_start[v + 1]; k++)
            pdb_score_add(&change, p->pair_weight[k], p->side[p->partner[k]] == 2);
        for (int32_t j = 0; asking && has_unlisted(p) && j < n; j++)
            if (p->side[nodes[j]] == 2) pdb_score_add(&change, pdb_unlisted_weight(p, v, nodes[j]), 1);
    }
    /* As a mask, 1 and 2 are the sets and 3 is both. */
    for (int sides = 1; sides <= 3; sides++) {
        int32_t rows = 0;
        pdb_key key = {0, 0};
        p->items.n = 0;
        for (int32_t i = 0; i < n; i++) {
            if (!(p->side[nodes[i]] & sides)) continue;
            rows += p->member[nodes[i]].own_rows;
            if (!asking || !p->fingerprint) continue;
            key = plus(key, key_of(nodes[i]), 1);
            PDB_PUSH(&p->memory, p->items, nodes[i]);
        }
        pdb_score_add(&change, pdb_size_weight(p, rows), sides == 3 ? 1 : -1);
        pdb_score_add(&change, entity_weight(p, key), sides == 3 ? 1 : -1);
    }
    if (p->by_count) {
        pdb_score_add(&change, count_weight(p, clusters - 1), 1);
        pdb_score_add(&change, count_weight(p, clusters), -1);
    }
    return change;
}

static double *unknown(pdb_clustering_state *p, int64_t count) {
    double *weights = PDB_NEW(&p->memory, double, count);
    for (int64_t i = 0; i < count; i++) weights[i] = NAN;
    return weights;
}

static void start(pdb_clustering_state *p, const int32_t *label) {
    pdb_memory *memory = &p->memory;
    int64_t rows = 0;
    p->member = PDB_NEW(memory, pdb_member, p->n);
    p->label = PDB_NEW(memory, int32_t, p->n);
    p->touched = PDB_NEW(memory, int32_t, p->n);
    p->is_touched = PDB_NEW(memory, uint8_t, p->n);
    p->side = PDB_NEW(memory, uint8_t, p->n);
    p->answers = PDB_NEW(memory, pdb_answer, p->answer_room = 64);
    if (p->asks[PDB_ABOUT_ENTITY]) p->fingerprint = PDB_NEW(memory, pdb_key, p->n);
    for (int32_t v = 0; v < p->n; v++) {
        p->member[v] = (pdb_member){v, v, v, p->rows[v], p->rows[v], 1};
        p->label[v] = p->first_row[v];
        if (p->fingerprint) p->fingerprint[v] = key_of(v);
        rows += p->rows[v];
    }
    if (p->asks[PDB_ABOUT_SIZE]) p->by_size = unknown(p, rows + 1);
    if (p->asks[PDB_ABOUT_COUNT]) p->by_count = unknown(p, (int64_t)p->n + 2);
    p->clusters = p->n;
    for (int32_t v = 0; v < p->n; v++)
        if (p->member[label[v]].head != p->member[v].head) pdb_relocate(p, v, p->member[label[v]].head);
}

int pdb_clustering_start(pdb_clustering_state *p, const int32_t *label) {
    PDB_GUARD(&p->memory);
    start(p, label);
    return PDB_OK;
}

static void move(pdb_clustering_state *p, int32_t node, int32_t target, pdb_score *change) {
    int32_t head = target < 0 ? -1 : p->member[target].head;
    double partners[2];
    if (head == p->member[node].head) return;
    if (change) *change = pdb_relocation_gain(p, node, head, partners, 1);
    pdb_relocate(p, node, head);
}

int pdb_clustering_move(pdb_clustering_state *p, int32_t node, int32_t target, pdb_score *change) {
    PDB_GUARD(&p->memory);
    move(p, node, target, change);
    return p->watch->stopped;
}

static void score(pdb_clustering_state *p, pdb_score *total) {
    const pdb_member *m = p->member;
    if (p->by_count) pdb_score_add(total, count_weight(p, p->clusters), 1);
    for (int32_t v = 0; v < p->n && !pdb_spend(p->watch, 1); v++) {
        for (int32_t k = p->pair_start[v]; k < p->pair_start[v + 1]; k++)
            pdb_score_add(total, p->pair_weight[k], p->partner[k] > v && m[p->partner[k]].head == m[v].head);
        for (int32_t u = m[v].next; has_unlisted(p) && u != v; u = m[u].next)
            if (u > v) pdb_score_add(total, pdb_unlisted_weight(p, u, v), 1);
        if (m[v].head != v) continue;
        pdb_score_add(total, pdb_size_weight(p, m[v].rows), 1);
        if (p->fingerprint) pdb_score_add(total, changed_entity_weight(p, v, v, 0), 1);
    }
}

int pdb_clustering_score(pdb_clustering_state *p, pdb_score *total) {
    PDB_GUARD(&p->memory);
    score(p, total);
    return p->watch->stopped;
}

int32_t pdb_clustering_changes(pdb_clustering_state *p, int32_t *nodes) {
    const pdb_member *m = p->member;
    int32_t count = 0;
    for (int32_t k = 0; k < p->touched_count; k++) {
        int32_t first = p->touched[k], label = p->first_row[first], v = first;
        if (!p->is_touched[first]) continue;
        for (v = m[first].next; v != first; v = m[v].next) label = p->first_row[v] < label ? p->first_row[v] : label;
        do {
            p->is_touched[v] = 0;
            if (p->label[v] != label) p->label[nodes[count++] = v] = label;
            v = m[v].next;
        } while (v != first);
    }
    p->touched_count = 0;
    return count;
}
