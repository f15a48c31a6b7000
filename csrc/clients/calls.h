/* One call to the worker, with what it needs of the host's connection meanwhile. */
#pragma once
#include "clients/worker.h"

/* Starts the worker if there is none. `reply` has PDB_DONE first, or else the worker's `error` says why not. */
int pdb_call(pdb_worker *, const pdb_message *request, pdb_message *reply);

/* Makes the writes that the reply lists from `first` on, in the host's transaction: all of them, or none. */
int pdb_replay(pdb_worker *, const pdb_message *reply, int64_t first);
