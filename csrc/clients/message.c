#include "clients/message.h"

#include <stdlib.h>
#include <string.h>

static void *grown(pdb_message *m, void *items, int64_t *room, int64_t wanted, size_t size) {
    if (wanted <= *room || m->is_broken) return items;
    int64_t more = wanted > 2 * *room ? wanted + 64 : 2 * *room;
    void *moved = realloc(items, (size_t)more * size);
    if (moved) *room = more;
    else m->is_broken = true;
    return moved ? moved : items;
}

bool pdb_reserve(pdb_message *m, int64_t cells, int64_t bytes) {
    m->cells = grown(m, m->cells, &m->cell_room, m->count + cells, sizeof(pdb_cell));
    m->heap = grown(m, m->heap, &m->heap_room, m->bytes + bytes, 1);
    return !m->is_broken;
}

void pdb_clear(pdb_message *m) {
    free(m->cells);
    free(m->heap);
    *m = (pdb_message){0};
}

bool pdb_are_equal(const pdb_message *a, const pdb_message *b) {
    return a->count == b->count && a->bytes == b->bytes &&
           (!a->count || !memcmp(a->cells, b->cells, (size_t)a->count * sizeof(pdb_cell))) &&
           (!a->bytes || !memcmp(a->heap, b->heap, (size_t)a->bytes));
}

static void put(pdb_message *m, pdb_cell cell) {
    if (pdb_reserve(m, 1, 0)) m->cells[m->count++] = cell;
}

void pdb_put_whole(pdb_message *m, int64_t value) { put(m, (pdb_cell){.type = SQLITE_INTEGER, .whole = value}); }

void pdb_put_bytes(pdb_message *m, int type, const void *data, int64_t length) {
    m->is_broken |= length > INT32_MAX || (length && !data);
    if (!pdb_reserve(m, 1, length + 1)) return;
    put(m, (pdb_cell){.type = type, .length = (int32_t)length, .whole = m->bytes});
    if (length) memcpy(m->heap + m->bytes, data, (size_t)length);
    m->bytes += length;
    m->heap[m->bytes++] = 0;
}

void pdb_put_text(pdb_message *m, const char *text) {
    pdb_put_bytes(m, SQLITE_TEXT, text, text ? (int64_t)strlen(text) : 0);
}

void pdb_put_value(pdb_message *m, sqlite3_value *value) {
    int type = sqlite3_value_type(value);
    if (type == SQLITE_TEXT || type == SQLITE_BLOB) {
        const void *data = type == SQLITE_TEXT ? sqlite3_value_text(value) : sqlite3_value_blob(value);
        pdb_put_bytes(m, type, data, sqlite3_value_bytes(value));
    } else if (type == SQLITE_FLOAT) put(m, (pdb_cell){.type = type, .real = sqlite3_value_double(value)});
    else put(m, (pdb_cell){.type = type, .whole = sqlite3_value_int64(value)});
}

void pdb_return(sqlite3_context *context, const pdb_message *m, int64_t at) {
    pdb_cell cell = m->cells[at];
    if (cell.type == SQLITE_INTEGER) sqlite3_result_int64(context, cell.whole);
    else if (cell.type == SQLITE_FLOAT) sqlite3_result_double(context, cell.real); /* NaN becomes NULL */
    else if (cell.type == SQLITE_TEXT) sqlite3_result_text(context, pdb_text(m, at), cell.length, SQLITE_TRANSIENT);
    else if (cell.type == SQLITE_BLOB) sqlite3_result_blob(context, pdb_text(m, at), cell.length, SQLITE_TRANSIENT);
}

int pdb_bind(sqlite3_stmt *statement, int place, const pdb_message *m, int64_t at) {
    pdb_cell cell = m->cells[at];
    if (cell.type == SQLITE_INTEGER) return sqlite3_bind_int64(statement, place, cell.whole);
    if (cell.type == SQLITE_FLOAT) return sqlite3_bind_double(statement, place, cell.real);
    if (cell.type == SQLITE_NULL) return sqlite3_bind_null(statement, place);
    if (cell.type == SQLITE_TEXT)
        return sqlite3_bind_text(statement, place, pdb_text(m, at), cell.length, SQLITE_STATIC);
    return sqlite3_bind_blob(statement, place, pdb_text(m, at), cell.length, SQLITE_STATIC);
}
