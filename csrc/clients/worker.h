/* The process that runs the engine for one connection, and the pipes to it. */
#pragma once
#include <sys/types.h>

#include "clients/message.h"

/* The worker has their other ends as its descriptors 3, 4 and 5. */
enum { PDB_REQUESTS, PDB_REPLIES, PDB_INTERRUPTS, PDB_PIPES };

typedef struct {
    sqlite3 *db;
    char *python, *root; /* the folder that holds the package */
    pid_t pid, host;     /* pid is 0 while there is no worker */
    int pipes[PDB_PIPES][2];
    unsigned char serial; /* of the call under way, so that a late interrupt cannot stop the next */
    int patience;         /* polls that are left to it once it has been interrupted */
    bool is_interrupted, is_calling;
    int holders;
    char error[1024];
} pdb_worker;

/* These return SQLite's codes, and explain a failure in `error`. After a failure there is no worker. */
int pdb_locate(pdb_worker *);
int pdb_start(pdb_worker *);
int pdb_send(pdb_worker *, const pdb_message *);
int pdb_receive(pdb_worker *, pdb_message *);

bool pdb_is_running(pdb_worker *);
void pdb_stop(pdb_worker *, bool at_once);
int pdb_fail(pdb_worker *, int code, const char *format, ...);
