#include "graph/ledger.h"

static int add_rows(pdb_ledger *ledger, int32_t row) {
    PDB_GUARD(&ledger->memory);
    while (ledger->rows.n <= row) PDB_PUSH(&ledger->memory, ledger->rows, (pdb_entry){0});
    return PDB_OK;
}

static int add_groups(pdb_ledger *ledger, int32_t group) {
    PDB_GUARD(&ledger->memory);
    while (ledger->present.n <= group) PDB_PUSH(&ledger->memory, ledger->present, 0);
    return PDB_OK;
}

static int count_in_group(pdb_ledger *ledger, int32_t row, int arrived) {
    pdb_entry *entry = &ledger->rows.at[row];
    if (!entry->group) entry->group = ledger->group_of(ledger->context, row) + 2;
    int32_t group = entry->group - 2;
    if (group < 0) return PDB_OK;
    if (group >= ledger->present.n && add_groups(ledger, group)) return PDB_NO_MEMORY;
    if (arrived) ledger->surplus += ledger->present.at[group]++ > 0;
    else ledger->surplus -= --ledger->present.at[group] > 0;
    return PDB_OK;
}

int pdb_ledger_add(pdb_ledger *ledger, int32_t row, int32_t support) {
    if (row >= ledger->rows.n && add_rows(ledger, row)) return PDB_NO_MEMORY;
    int change = pdb_support(&ledger->rows.at[row], support, ledger->now);
    return change && ledger->group_of ? count_in_group(ledger, row, change > 0) : PDB_OK;
}

void pdb_ledger_tick(pdb_ledger *ledger, double weight) {
    ledger->now += weight;
    for (int32_t group = 0; ledger->surplus && ledger->clash < 0; group++)
        if (ledger->present.at[group] > 1) ledger->clash = group;
}

void pdb_ledger_collect(pdb_ledger *ledger, double *times) {
    for (int64_t row = 0; row < ledger->rows.n; row++) {
        pdb_entry *entry = &ledger->rows.at[row];
        times[row] = entry->time + (entry->support > 0 ? ledger->now - entry->since : 0);
        entry->time = entry->since = 0;
    }
    ledger->now = 0;
}
