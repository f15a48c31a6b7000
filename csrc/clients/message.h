/* What the extension and its worker say to each other: a row of SQL values. _clients/extension/messages.py is its twin.
 */
#pragma once
#include <sqlite3ext.h>
#include <stdbool.h>
#include <stdint.h>
SQLITE_EXTENSION_INIT3

#define PDB_PROTOCOL 1
#define PDB_REFUSED 6 /* beside SQLite's types: the text of an error, for whoever reads the cell */
/* A message's first value. */
enum { PDB_HELLO, PDB_FUNCTION, PDB_CONNECT, PDB_ROWS, PDB_STATE, PDB_RUN, PDB_IMAGE, PDB_WARN, PDB_DONE, PDB_FAILED };

typedef struct {
    int32_t type, length;
    union {
        int64_t whole; /* for text and blobs, their place in the heap */
        double real;
    };
} pdb_cell;

/* It starts as zeros. Once memory has run out it is broken, and takes no more. */
typedef struct {
    int64_t count, bytes, cell_room, heap_room;
    pdb_cell *cells;
    char *heap; /* each item is followed by a zero byte */
    bool is_broken;
} pdb_message;

bool pdb_reserve(pdb_message *, int64_t cells, int64_t bytes);
void pdb_clear(pdb_message *);
bool pdb_are_equal(const pdb_message *, const pdb_message *);

void pdb_put_whole(pdb_message *, int64_t);
void pdb_put_bytes(pdb_message *, int type, const void *, int64_t length);
void pdb_put_text(pdb_message *, const char *);
void pdb_put_value(pdb_message *, sqlite3_value *);

static inline int64_t pdb_whole(const pdb_message *m, int64_t at) { return m->cells[at].whole; }
static inline const char *pdb_text(const pdb_message *m, int64_t at) { return m->heap + m->cells[at].whole; }
void pdb_return(sqlite3_context *, const pdb_message *, int64_t at);
int pdb_bind(sqlite3_stmt *, int place, const pdb_message *, int64_t at);
