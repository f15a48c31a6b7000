#define _GNU_SOURCE
#include "clients/worker.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef __APPLE__
#include <crt_externs.h>
#define environ (*_NSGetEnviron())
#endif

/* Chosen, in milliseconds: between looks for an interrupt, and for a worker to obey one or to close its database. */
enum { POLL = 20, GRACE = 3000, FIRST_FREE_DESCRIPTOR = 10 };
static const char MAIN[] = "import sys\n"
                           "if sys.argv[1] not in sys.path: sys.path.insert(0, sys.argv[1])\n"
                           "from pdbsqlite._clients.extension.worker import main\n"
                           "main()";

int pdb_fail(pdb_worker *w, int code, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(w->error, sizeof w->error, format, arguments);
    va_end(arguments);
    return code;
}

static void go_up(char *path, int levels) {
    for (char *slash; levels-- && (slash = strrchr(path, '/'));) *slash = 0;
}

/* By the file beside this library, or else by where pip puts things. _clients/extension/location.py sees to one. */
int pdb_locate(pdb_worker *w) {
    char path[PATH_MAX], note[2 * PATH_MAX] = {0};
    Dl_info library;
    if (!dladdr(MAIN, &library) || !realpath(library.dli_fname, path))
        return pdb_fail(w, SQLITE_ERROR, "the pdbsqlite extension cannot find its own file");
    go_up(path, 1);
    snprintf(note, sizeof note, "%s/interpreter", path);
    FILE *file = fopen(note, "rb");
    if (file) {
        memset(note, 0, sizeof note);
        bool is_read = fread(note, 1, sizeof note - 2, file) > 0;
        fclose(file);
        w->python = sqlite3_mprintf("%s", note);
        w->root = sqlite3_mprintf("%s", is_read ? note + strlen(note) + 1 : "");
    } else {
        go_up(path, 3);
        w->root = sqlite3_mprintf("%s", path);
        go_up(path, 1);
        snprintf(note, sizeof note, "%s", strrchr(path, '/') ? strrchr(path, '/') : ""); /* such as /python3.11 */
        go_up(path, 2);
        w->python = sqlite3_mprintf("%s/bin%s", path, note);
    }
    return w->python && w->root ? SQLITE_OK : pdb_fail(w, SQLITE_NOMEM, "out of memory");
}

static int *own_end(pdb_worker *w, int which) { return &w->pipes[which][which != PDB_REPLIES]; }

static void close_pipes(pdb_worker *w) {
    for (int which = 0; which < PDB_PIPES; which++)
        for (int end = 0; end < 2; end++) {
            if (w->pipes[which][end] > 0) close(w->pipes[which][end]);
            w->pipes[which][end] = 0;
        }
}

/* Above the descriptors that the worker's are moved to, and closed in any other program that the host runs. */
static bool open_pipe(int ends[2]) {
    int made[2];
    if (pipe(made)) return false;
    for (int end = 0; end < 2; end++) {
        ends[end] = fcntl(made[end], F_DUPFD_CLOEXEC, FIRST_FREE_DESCRIPTOR);
        close(made[end]);
    }
    return ends[0] > 0 && ends[1] > 0;
}

static int spawn(pdb_worker *w) {
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t none;
    sigemptyset(&none);
    posix_spawn_file_actions_init(&actions);
    posix_spawnattr_init(&attributes);
    /* In a group of its own, Ctrl-C reaches it only if the host interrupts. */
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
    for (int which = 0; which < PDB_PIPES; which++)
        posix_spawn_file_actions_adddup2(&actions, w->pipes[which][which == PDB_REPLIES], 3 + which);
    char *arguments[] = {w->python, "-E", "-P", "-c", (char *)MAIN, w->root, NULL};
    int error = posix_spawn(&w->pid, w->python, &actions, &attributes, arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return error;
}

/* The host keeps the reading ends of its own pipes too, so writing to a dead worker raises no SIGPIPE. */
int pdb_start(pdb_worker *w) {
    int error = 0;
    for (int which = 0; which < PDB_PIPES && !error; which++)
        if (!open_pipe(w->pipes[which]) || fcntl(*own_end(w, which), F_SETFL, O_NONBLOCK)) error = errno;
    if (error || (error = spawn(w))) {
        w->pid = 0;
        close_pipes(w);
        return pdb_fail(w, SQLITE_ERROR,
                        "pdbsqlite cannot start %s (%s); load the file that `pdbsqlite extension` prints", w->python,
                        strerror(error));
    }
    close(w->pipes[PDB_REPLIES][1]);
    w->pipes[PDB_REPLIES][1] = 0, w->host = getpid(), w->serial = 0;
    return SQLITE_OK;
}

/* Also if the host has collected it, or is a fork of the process that started it. */
static bool has_ended(pdb_worker *w, int *status) {
    return w->host != getpid() || waitpid(w->pid, status, WNOHANG) != 0;
}

static int finish(pdb_worker *w, int grace) {
    int status = 0;
    close_pipes(w);
    for (int waited = 0; w->pid && !has_ended(w, &status); waited++) {
        if (waited >= grace) kill(w->pid, SIGKILL);
        poll(NULL, 0, 1);
    }
    w->pid = 0;
    return status;
}

void pdb_stop(pdb_worker *w, bool at_once) { finish(w, at_once ? 0 : GRACE); }

bool pdb_is_running(pdb_worker *w) {
    if (w->pid && w->host != getpid()) finish(w, 0);
    return w->pid != 0;
}

static int lost(pdb_worker *w) {
    int status = finish(w, GRACE);
    return pdb_fail(w, SQLITE_ERROR, "pdbsqlite's worker ended (%s %d); the next call starts another",
                    WIFSIGNALED(status) ? "signal" : "status",
                    WIFSIGNALED(status) ? WTERMSIG(status) : WEXITSTATUS(status));
}

/* While the host's own statement runs, an interrupt stops any other. That shows in every version of SQLite. */
static int pass_on_interrupt(pdb_worker *w) {
    if (!w->is_interrupted && sqlite3_exec(w->db, "SELECT 'pdbsqlite'", NULL, NULL, NULL) == SQLITE_INTERRUPT)
        w->is_interrupted = true, w->patience = GRACE / POLL;
    if (!w->is_interrupted || (w->patience-- > 0 && write(*own_end(w, PDB_INTERRUPTS), &w->serial, 1) == 1))
        return SQLITE_OK;
    pdb_stop(w, true);
    return pdb_fail(w, SQLITE_INTERRUPT, "interrupted");
}

static int transfer(pdb_worker *w, int which, void *data, int64_t bytes) {
    for (char *at = data; bytes > 0;) {
        size_t some = bytes < INT_MAX ? (size_t)bytes : INT_MAX;
        int own = *own_end(w, which);
        ssize_t moved = which == PDB_REPLIES ? read(own, at, some) : write(own, at, some);
        if (moved > 0) {
            at += moved, bytes -= moved;
            continue;
        }
        if (!moved || (errno != EAGAIN && errno != EINTR)) return lost(w);
        struct pollfd watched[] = {{.fd = own, .events = which == PDB_REPLIES ? POLLIN : POLLOUT},
                                   {.fd = *own_end(w, PDB_REPLIES), .events = POLLIN}};
        int ready = poll(watched, 2, POLL), code = ready > 0 ? SQLITE_OK : pass_on_interrupt(w);
        if (code) return code;
        if (which != PDB_REPLIES && ready > 0 && watched[1].revents) return lost(w);
    }
    return SQLITE_OK;
}

static int transfer_body(pdb_worker *w, int which, const pdb_message *m) {
    int code = transfer(w, which, m->cells, m->count * (int64_t)sizeof(pdb_cell));
    return code ? code : transfer(w, which, m->heap, m->bytes);
}

static int out_of_memory(pdb_worker *w) {
    pdb_stop(w, true);
    return pdb_fail(w, SQLITE_NOMEM, "out of memory");
}

int pdb_send(pdb_worker *w, const pdb_message *m) {
    int64_t sizes[] = {m->count, m->bytes};
    int code = m->is_broken ? out_of_memory(w) : transfer(w, PDB_REQUESTS, sizes, sizeof sizes);
    return code ? code : transfer_body(w, PDB_REQUESTS, m);
}

int pdb_receive(pdb_worker *w, pdb_message *m) {
    int64_t sizes[2];
    pdb_clear(m);
    int code = transfer(w, PDB_REPLIES, sizes, sizeof sizes);
    if (code) return code;
    if (!pdb_reserve(m, sizes[0], sizes[1])) return out_of_memory(w);
    m->count = sizes[0], m->bytes = sizes[1];
    return transfer_body(w, PDB_REPLIES, m);
}
