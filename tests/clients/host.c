/* A host written in C, on the system's SQLite. It runs each line of its input, and answers with a line.
   SIGUSR1 interrupts the connection. */
#define _POSIX_C_SOURCE 200809L
#include <signal.h>
#include <sqlite3.h>
#include <stdio.h>

static sqlite3 *db;

static void interrupt(int signal) {
    (void)signal;
    sqlite3_interrupt(db);
}

static int show(void *unused, int count, char **values, char **names) {
    (void)unused, (void)names;
    for (int k = 0; k < count; k++) printf("%s%c", values[k] ? values[k] : "NULL", k + 1 < count ? '|' : ' ');
    return 0;
}

int main(int count, char **arguments) {
    char *line = NULL, *error = NULL;
    size_t room = 0;
    struct sigaction action = {.sa_handler = interrupt, .sa_flags = SA_RESTART};
    if (count != 3 || sqlite3_open(arguments[1], &db) || sqlite3_enable_load_extension(db, 1)) return 2;
    if (sqlite3_load_extension(db, arguments[2], NULL, &error)) return puts(error), 1;
    sigaction(SIGUSR1, &action, NULL);
    while (getline(&line, &room, stdin) > 0) {
        if (sqlite3_exec(db, line, show, NULL, NULL)) printf("error %d: %s", sqlite3_errcode(db), sqlite3_errmsg(db));
        puts("");
        fflush(stdout);
    }
    return sqlite3_close(db);
}
