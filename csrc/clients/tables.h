/* The table-valued functions. The worker declares their columns and gives their rows. */
#pragma once
#include "clients/worker.h"

/* Its client data is a pdb_worker. */
extern const sqlite3_module pdb_module;
