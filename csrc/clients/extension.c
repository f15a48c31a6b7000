/* The loadable extension. It registers whatever its worker lists, and passes each call on. */
#include <stdlib.h>

#include "clients/calls.h"
#include "clients/tables.h"

SQLITE_EXTENSION_INIT1

typedef struct {
    pdb_worker *worker;
    char *name;
} function;

static void release(void *held) {
    pdb_worker *w = held;
    if (--w->holders) return;
    pdb_stop(w, false);
    sqlite3_free(w->python), sqlite3_free(w->root), free(w);
}

static void forget(void *own) {
    function *f = own;
    release(f->worker), sqlite3_free(f->name), free(f);
}

static void call(sqlite3_context *context, int count, sqlite3_value **arguments) {
    function *f = sqlite3_user_data(context);
    pdb_message request = {0}, reply = {0};
    pdb_put_whole(&request, PDB_FUNCTION), pdb_put_text(&request, f->name);
    for (int k = 0; k < count; k++) pdb_put_value(&request, arguments[k]);
    int code = pdb_call(f->worker, &request, &reply);
    if (code || (code = pdb_replay(f->worker, &reply, 2))) {
        sqlite3_result_error(context, f->worker->error, -1);
        sqlite3_result_error_code(context, code);
    } else pdb_return(context, &reply, 1);
    pdb_clear(&request), pdb_clear(&reply);
}

/* `flags` is negative for a table. SQLite calls the destructor on failure too. */
static int add(pdb_worker *w, const char *name, int flags) {
    w->holders++;
    if (flags < 0) return sqlite3_create_module_v2(w->db, name, &pdb_module, w, release);
    function *f = malloc(sizeof *f);
    if (!f) return w->holders--, SQLITE_NOMEM;
    *f = (function){.worker = w, .name = sqlite3_mprintf("%s", name)};
    return sqlite3_create_function_v2(w->db, name, -1, SQLITE_UTF8 | flags, f, call, NULL, NULL, forget);
}

static int add_everything(pdb_worker *w) {
    if (sqlite3_libversion_number() < 3034000)
        return pdb_fail(w, SQLITE_ERROR, "pdbsqlite needs SQLite 3.34 or later, and this is %s", sqlite3_libversion());
    pdb_message hello = {0}, listing = {0};
    pdb_put_whole(&hello, PDB_HELLO), pdb_put_whole(&hello, PDB_PROTOCOL);
    int code = pdb_locate(w);
    if (!code) code = pdb_call(w, &hello, &listing);
    for (int64_t at = 1; !code && at < listing.count; at += 2)
        if ((code = add(w, pdb_text(&listing, at), (int)pdb_whole(&listing, at + 1))))
            pdb_fail(w, code, "%s", sqlite3_errmsg(w->db));
    pdb_clear(&hello), pdb_clear(&listing);
    return code;
}

__attribute__((visibility("default"))) int sqlite3_extension_init(sqlite3 *db, char **error,
                                                                  const sqlite3_api_routines *api) {
    SQLITE_EXTENSION_INIT2(api);
    pdb_worker *w = calloc(1, sizeof *w);
    if (!w) return SQLITE_NOMEM;
    w->db = db, w->holders = 1;
    int code = add_everything(w);
    if (code) *error = sqlite3_mprintf("%s", w->error);
    release(w);
    return code ? SQLITE_ERROR : SQLITE_OK;
}
