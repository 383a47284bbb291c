/* usage: peer NAME ROLE
 * One process on a shared region. `check` builds it with a released library and with today's, and
 * runs one of each side by side. NO_FIELDS is for a release that cannot wait on a field. */
#define _DEFAULT_SOURCE
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#include <whenlock.h>

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition), exit(1)))

/* A waiter that is never woken still looks every 50 ms. So many turns would then outlast the watchdog. */
enum { TURNS = 4000, ENTRIES = 10000, CLIENTS = 3, LOANS = 1000, WATCHDOG_SECONDS = 90 };
enum stage { WORKING, SURVIVOR_WAITS, HALF_WRITTEN, REPAIRED, LAST_WAITS };

static whenlock_t region;
static volatile struct {
    long turn, entries, inside, stage;
    int64_t ticket, borrowed, loans;
} *state;

static bool has_turn(void *side) { return state->turn % 2 == *(long *)side; }
static bool is_at(void *stage) { return state->stage == *(long *)stage; }
static bool never(void *unused) { return (void)unused, false; }

static void open_region(const char *name, uint32_t flags) {
    void *memory;
    size_t size = sizeof *state;
    CHECK(whenlock_shared_open(&region, name, flags, &memory, &size) == WHENLOCK_OK);
    state = memory;
}

static void enter_at(long stage) { CHECK(whenlock_enter(&region, is_at, &stage) == WHENLOCK_OK); }
static void leave(void) { CHECK(whenlock_leave(&region) == WHENLOCK_OK); }

/* It sometimes yields while inside, so that the other process finds the region held even on one core. */
static void count(void *unused) {
    (void)unused;
    CHECK(++state->inside == 1);
    long entries = state->entries;
    if (entries % 64 == 0) sched_yield();
    state->entries = entries + 1;
    state->inside--;
}

/* Each turn is followed by a wait whose guard is false, so both sides wait and both wake the other. */
static void work(long side) {
    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    for (long turn = side; turn < 2 * TURNS; turn += 2) {
        CHECK(whenlock_await(&region, has_turn, &side) == WHENLOCK_OK && state->turn == turn);
        state->turn++;
    }
    leave();
    for (int i = 0; i < ENTRIES; i++) CHECK(whenlock_when(&region, NULL, count, NULL) == WHENLOCK_OK);
}

#ifdef NO_FIELDS
struct equation {
    volatile int64_t *field, target;
};

static bool is_met(void *equation) { return *((struct equation *)equation)->field == ((struct equation *)equation)->target; }
#endif

static void when_equal(volatile int64_t *field, int64_t target, whenlock_body_fn body) {
#ifdef NO_FIELDS
    CHECK(whenlock_when(&region, is_met, body, &(struct equation){field, target}) == WHENLOCK_OK);
#else
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.field = (int64_t *)field, options.relation = WHENLOCK_EQUAL, options.target = target;
    CHECK(whenlock_when_with(&region, NULL, body, NULL, &options) == WHENLOCK_OK);
#endif
}

static void call_next(void *unused) { (void)unused, state->ticket++; }
static void borrow(void *unused) { (void)unused, CHECK(state->borrowed++ == 0); }
static void give_back(void *unused) { (void)unused, state->borrowed--, state->loans++; }

/* The two sides take turns by a field. Then several clients of each wait at once for the one permit. */
static void work_on_fields(long side) {
    for (long ticket = side; ticket < 2 * TURNS; ticket += 2) when_equal(&state->ticket, ticket, call_next);
    for (int client = 0; client < CLIENTS; client++) {
        if (fork() != 0) continue;
        alarm(WATCHDOG_SECONDS);
        for (int i = 0; i < LOANS; i++) {
            when_equal(&state->borrowed, 0, borrow);
            sched_yield();
            CHECK(whenlock_when(&region, NULL, give_back, NULL) == WHENLOCK_OK);
        }
        _exit(0);
    }
    for (int client = 0, status; client < CLIENTS; client++) CHECK(wait(&status) > 0 && status == 0);
}

static bool repair(void *unused) {
    (void)unused;
    CHECK(state->stage == HALF_WRITTEN);
    state->stage = REPAIRED;
    return true;
}

static void survive(void) {
    enter_at(WORKING);
    CHECK(state->turn == 2 * TURNS && state->entries == 2 * ENTRIES);
    CHECK(state->ticket == 2 * TURNS && state->loans == 2 * CLIENTS * LOANS);
    state->stage = SURVIVOR_WAITS;
    CHECK(whenlock_await(&region, never, NULL) == WHENLOCK_OWNER_DIED);
    CHECK(whenlock_shared_repair(&region, repair, NULL, WHENLOCK_FOREVER) == WHENLOCK_OK);
    leave();
}

static void die(const char *name) {
    pid_t victim = fork();
    if (victim == 0) {
        alarm(WATCHDOG_SECONDS);
        open_region(name, 0);
        enter_at(SURVIVOR_WAITS);
        state->stage = HALF_WRITTEN;
        raise(SIGKILL);
    }
    int status;
    CHECK(waitpid(victim, &status, 0) == victim && WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
}

static void outwait(void) {
    enter_at(REPAIRED);
    state->stage = LAST_WAITS;
    CHECK(whenlock_await(&region, never, NULL) == WHENLOCK_CLOSED);
    leave();
}

static void close_region(void) {
    enter_at(LAST_WAITS);
    leave();
    CHECK(whenlock_close(&region) == WHENLOCK_OK);
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    alarm(WATCHDOG_SECONDS);
    const char *name = argv[1], *role = argv[2];
    if (!strcmp(role, "unlink")) return whenlock_shared_unlink(name);
    if (!strcmp(role, "die")) return die(name), 0;

    open_region(name, strcmp(role, "create") ? 0 : WHENLOCK_CREATE);
    if (!strcmp(role, "even")) work(0), work_on_fields(0);
    else if (!strcmp(role, "odd")) work(1), work_on_fields(1);
    else if (!strcmp(role, "survive")) survive();
    else if (!strcmp(role, "outwait")) outwait();
    else if (!strcmp(role, "close")) close_region();
    else CHECK(!strcmp(role, "create"));
    return whenlock_destroy(&region);
}
