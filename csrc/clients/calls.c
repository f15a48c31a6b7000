#include "clients/calls.h"

#include <stdio.h>
#include <string.h>

/* Another process can read it, and sees the same locks. */
static bool is_plain_file(sqlite3 *db, const char *name) {
    const char *path = sqlite3_db_filename(db, name);
    sqlite3_vfs *vfs = NULL;
    int has_moved = 0;
    if (!path || !*path || sqlite3_file_control(db, name, SQLITE_FCNTL_VFS_POINTER, &vfs) || !vfs) return false;
    sqlite3_file_control(db, name, SQLITE_FCNTL_HAS_MOVED, &has_moved);
    return !strcmp(vfs->zName, "unix") && !has_moved;
}

/* As `Host` in _clients/extension/host.py reads it. */
static int put_state(sqlite3 *db, pdb_message *m) {
    pdb_put_whole(m, sqlite3_get_autocommit(db));
    for (sqlite3_stmt *own = NULL; (own = sqlite3_next_stmt(db, own));)
        if (sqlite3_stmt_busy(own)) pdb_put_text(m, sqlite3_sql(own)), pdb_put_whole(m, sqlite3_stmt_readonly(own));
    pdb_put_whole(m, 0);
    sqlite3_stmt *listing;
    int code = sqlite3_prepare_v2(db, "PRAGMA database_list", -1, &listing, NULL);
    while (!code && sqlite3_step(listing) == SQLITE_ROW) {
        const char *name = (const char *)sqlite3_column_text(listing, 1);
        pdb_put_text(m, name);
        pdb_put_text(m, is_plain_file(db, name) ? sqlite3_db_filename(db, name) : "");
        pdb_put_whole(m, sqlite3_txn_state(db, name));
        pdb_put_whole(m, sqlite3_db_readonly(db, name));
    }
    return code ? code : sqlite3_finalize(listing);
}

static int put_rows(sqlite3 *db, const char *script, pdb_message *m) {
    int code = SQLITE_OK;
    for (sqlite3_stmt *statement; *script && !code;) {
        code = sqlite3_prepare_v2(db, script, -1, &statement, &script);
        while (statement && sqlite3_step(statement) == SQLITE_ROW)
            for (int k = 0; k < sqlite3_column_count(statement); k++)
                pdb_put_value(m, sqlite3_column_value(statement, k));
        if (statement) code = sqlite3_finalize(statement);
    }
    return code;
}

/* Nothing, if there can be none. */
static void put_image(sqlite3 *db, const char *name, pdb_message *m) {
#if SQLITE_VERSION_NUMBER >= 3039000
    sqlite3_int64 size = -1;
    if (sqlite3_libversion_number() < 3039000 || !sqlite3_api->serialize) return;
    unsigned char *image = sqlite3_serialize(db, name, &size, 0);
    if (image || !size) pdb_put_bytes(m, SQLITE_BLOB, image, size);
    sqlite3_free(image);
#else
    (void)db, (void)name, (void)m;
#endif
}

static int serve(pdb_worker *w, const pdb_message *asked) {
    pdb_message answer = {0};
    int code = SQLITE_OK;
    pdb_put_whole(&answer, PDB_DONE);
    if (pdb_whole(asked, 0) == PDB_STATE) code = put_state(w->db, &answer);
    else if (pdb_whole(asked, 0) == PDB_RUN) code = put_rows(w->db, pdb_text(asked, 1), &answer);
    else if (pdb_whole(asked, 0) == PDB_IMAGE) put_image(w->db, pdb_text(asked, 1), &answer);
    else {
        sqlite3_log(SQLITE_WARNING, "pdbsqlite: %s", pdb_text(asked, 1));
        fprintf(stderr, "pdbsqlite: warning: %s\n", pdb_text(asked, 1));
    }
    if (code) {
        pdb_clear(&answer);
        pdb_put_whole(&answer, PDB_FAILED), pdb_put_whole(&answer, code), pdb_put_text(&answer, sqlite3_errmsg(w->db));
    }
    code = pdb_send(w, &answer);
    pdb_clear(&answer);
    return code;
}

int pdb_call(pdb_worker *w, const pdb_message *request, pdb_message *reply) {
    if (w->is_calling) return pdb_fail(w, SQLITE_ERROR, "pdbsqlite cannot be called while it reads the host's tables");
    int code = pdb_is_running(w) ? SQLITE_OK : pdb_start(w);
    w->is_calling = true, w->is_interrupted = false, w->serial++;
    if (!code) code = pdb_send(w, request);
    while (!code && !(code = pdb_receive(w, reply)) && pdb_whole(reply, 0) < PDB_DONE) code = serve(w, reply);
    w->is_calling = false;
    if (code || pdb_whole(reply, 0) == PDB_DONE) return code;
    return pdb_fail(w, (int)pdb_whole(reply, 1), "%s", pdb_text(reply, 2));
}

/* As in _views/table.py: the user's SQL views must not follow a table that is set aside. */
static int alter(sqlite3 *db, const char *sql) {
    int was_legacy = 0;
    sqlite3_db_config(db, SQLITE_DBCONFIG_LEGACY_ALTER_TABLE, -1, &was_legacy);
    sqlite3_db_config(db, SQLITE_DBCONFIG_LEGACY_ALTER_TABLE, 1, NULL);
    int code = sqlite3_exec(db, sql, NULL, NULL, NULL);
    sqlite3_db_config(db, SQLITE_DBCONFIG_LEGACY_ALTER_TABLE, was_legacy, NULL);
    return code;
}

/* Each write is its SQL, or NULL for that of the last, and then its parameters. */
static int make_writes(sqlite3 *db, const pdb_message *m, int64_t at, sqlite3_stmt **statement) {
    while (at < m->count) {
        int code = SQLITE_OK;
        if (m->cells[at++].type == SQLITE_TEXT) {
            if (!strncmp(pdb_text(m, at - 1), "ALTER", 5)) {
                if ((code = alter(db, pdb_text(m, at - 1)))) return code;
                continue;
            }
            sqlite3_finalize(*statement);
            code = sqlite3_prepare_v2(db, pdb_text(m, at - 1), -1, statement, NULL);
        }
        for (int k = 1; !code && k <= sqlite3_bind_parameter_count(*statement); k++)
            code = pdb_bind(*statement, k, m, at++);
        while (!code && sqlite3_step(*statement) == SQLITE_ROW) continue;
        if (code || (code = sqlite3_reset(*statement))) return code;
    }
    return SQLITE_OK;
}

static void undo(sqlite3 *db, bool was_autocommit) {
    const char *sql = was_autocommit ? "ROLLBACK" : "ROLLBACK TO pdb_replay; RELEASE pdb_replay";
    sqlite3_blob *blob = NULL;
    /* An interrupted connection parses no SQL. But a write that is interrupted rolls back, and a blob's needs none. */
    if (sqlite3_exec(db, sql, NULL, NULL, NULL) == SQLITE_INTERRUPT)
        sqlite3_blob_open(db, "main", "sqlite_master", "sql", -1, 1, &blob);
    sqlite3_blob_close(blob);
}

int pdb_replay(pdb_worker *w, const pdb_message *reply, int64_t first) {
    if (first == reply->count) return SQLITE_OK;
    bool was_autocommit = sqlite3_get_autocommit(w->db);
    sqlite3_int64 last_rowid = sqlite3_last_insert_rowid(w->db);
    sqlite3_stmt *statement = NULL;
    int code = sqlite3_exec(w->db, "SAVEPOINT pdb_replay", NULL, NULL, NULL);
    bool has_begun = !code;
    if (!code) code = make_writes(w->db, reply, first, &statement);
    if (!code) code = sqlite3_exec(w->db, "RELEASE pdb_replay", NULL, NULL, NULL);
    if (code) pdb_fail(w, code, "%s", sqlite3_errmsg(w->db));
    sqlite3_finalize(statement);
    if (code && has_begun) undo(w->db, was_autocommit);
    sqlite3_set_last_insert_rowid(w->db, last_rowid);
    return code;
}
