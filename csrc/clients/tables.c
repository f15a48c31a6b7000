#include "clients/tables.h"

#include <stdlib.h>

#include "clients/calls.h"

enum { KEPT = 256 }; /* answers of one scan, whose arguments come from an outer loop */

typedef struct {
    sqlite3_vtab base;
    pdb_worker *worker;
    pdb_message definition; /* the start of each request for rows, since the worker keeps nothing about a table */
    int query_column;       /* which the options' follows; -1 if CREATE VIRTUAL TABLE has fixed them */
} table;

typedef struct {
    sqlite3_vtab_cursor base;
    pdb_message requests[KEPT], answers[KEPT], *answer; /* PDB_DONE, the count of rows, then column after column */
    int64_t asked, row;
} cursor;

static int disconnect(sqlite3_vtab *base) {
    pdb_clear(&((table *)base)->definition);
    free(base);
    return SQLITE_OK;
}

static int connect(sqlite3 *db, void *worker, int count, const char *const *arguments, sqlite3_vtab **made,
                   char **error) {
    table *t = calloc(1, sizeof *t);
    if (!t) return SQLITE_NOMEM;
    pdb_message reply = {0}, *definition = &t->definition;
    t->worker = worker;
    pdb_put_whole(definition, PDB_CONNECT), pdb_put_whole(definition, count);
    for (int k = 0; k < count; k++) pdb_put_text(definition, arguments[k]);
    int code = pdb_call(worker, definition, &reply);
    if (!code && (code = sqlite3_declare_vtab(db, pdb_text(&reply, 1))))
        pdb_fail(worker, code, "%s", sqlite3_errmsg(db));
    if (code) {
        *error = sqlite3_mprintf("%s", t->worker->error);
        disconnect(&t->base);
    } else {
        definition->cells[0].whole = PDB_ROWS, t->query_column = (int)pdb_whole(&reply, 2), *made = &t->base;
        pdb_put_text(definition, pdb_text(&reply, 1));
    }
    pdb_clear(&reply);
    return code;
}

static int best_index(sqlite3_vtab *base, sqlite3_index_info *info) {
    int first = ((table *)base)->query_column, given = 0;
    for (int column = first; first >= 0 && column <= first + 1; column++)
        for (int k = 0, is_found = 0; k < info->nConstraint; k++) {
            if (info->aConstraint[k].iColumn != column || info->aConstraint[k].op != SQLITE_INDEX_CONSTRAINT_EQ)
                continue;
            if (!info->aConstraint[k].usable) return SQLITE_CONSTRAINT;
            if (is_found++) continue;
            info->aConstraintUsage[k].argvIndex = ++given, info->aConstraintUsage[k].omit = 1;
            info->idxNum |= column == first;
        }
    /* Costly, so that the planner scans the answer once, in an outer loop, where it can. */
    info->estimatedCost = 1e6, info->estimatedRows = 1000;
    return SQLITE_OK;
}

static int open_cursor(sqlite3_vtab *base, sqlite3_vtab_cursor **made) {
    (void)base;
    return (*made = calloc(1, sizeof(cursor))) ? SQLITE_OK : SQLITE_NOMEM;
}

static int close_cursor(sqlite3_vtab_cursor *base) {
    cursor *c = (cursor *)base;
    for (int k = 0; k < KEPT; k++) pdb_clear(&c->requests[k]), pdb_clear(&c->answers[k]);
    free(c);
    return SQLITE_OK;
}

static int filter(sqlite3_vtab_cursor *base, int has_query, const char *name, int count, sqlite3_value **given) {
    (void)name;
    cursor *c = (cursor *)base;
    table *t = (table *)base->pVtab;
    pdb_message request = {.is_broken = t->definition.is_broken};
    for (int64_t k = 0; k < t->definition.count; k++)
        if (k < 2) pdb_put_whole(&request, pdb_whole(&t->definition, k));
        else pdb_put_text(&request, pdb_text(&t->definition, k));
    for (int k = 0; has_query && k < count; k++) pdb_put_value(&request, given[k]);
    int place = 0, code = SQLITE_OK;
    while (place < KEPT && (request.is_broken || !pdb_are_equal(&request, &c->requests[place]))) place++;
    if (place == KEPT) {
        place = (int)(c->asked++ % KEPT);
        pdb_clear(&c->requests[place]);
        if (!(code = pdb_call(t->worker, &request, &c->answers[place])))
            c->requests[place] = request, request = (pdb_message){0};
    }
    pdb_clear(&request);
    c->answer = code ? NULL : &c->answers[place], c->row = 0;
    if (code) sqlite3_free(t->base.zErrMsg), t->base.zErrMsg = sqlite3_mprintf("%s", t->worker->error);
    return code;
}

static int next(sqlite3_vtab_cursor *base) {
    ((cursor *)base)->row++;
    return SQLITE_OK;
}

static int is_over(sqlite3_vtab_cursor *base) {
    cursor *c = (cursor *)base;
    return !c->answer || c->row >= pdb_whole(c->answer, 1);
}

static int column(sqlite3_vtab_cursor *base, sqlite3_context *context, int number) {
    cursor *c = (cursor *)base;
    int64_t at = 2 + number * pdb_whole(c->answer, 1) + c->row;
    if (c->answer->cells[at].type == PDB_REFUSED) sqlite3_result_error(context, pdb_text(c->answer, at), -1);
    else pdb_return(context, c->answer, at);
    return SQLITE_OK;
}

static int rowid(sqlite3_vtab_cursor *base, sqlite3_int64 *found) {
    *found = ((cursor *)base)->row + 1;
    return SQLITE_OK;
}

const sqlite3_module pdb_module = {
    .xCreate = connect,
    .xConnect = connect,
    .xBestIndex = best_index,
    .xDisconnect = disconnect,
    .xDestroy = disconnect,
    .xOpen = open_cursor,
    .xClose = close_cursor,
    .xFilter = filter,
    .xNext = next,
    .xEof = is_over,
    .xColumn = column,
    .xRowid = rowid,
};
