/* Processes that wait for a field of a shared region: who is woken, and what a death does. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness.h"

enum { HEADER = WHENLOCK_SHARED_HEADER_SIZE, WORKERS = 24, ITEMS = 40 };

static struct state {
    int64_t items, done, others[4];
} *state;

static void attach(void) {
    char *memory = shared_zeros(HEADER + sizeof *state);
    state = (struct state *)(memory + HEADER);
    CHECK(whenlock_shared_attach(&region, memory, HEADER + sizeof *state, WHENLOCK_CREATE) == WHENLOCK_OK);
}

static whenlock_status when_field(int64_t *field, uint32_t relation, int64_t target, whenlock_body_fn body) {
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.field = field, options.relation = relation, options.target = target;
    return whenlock_when_with(&region, NULL, body, field, &options);
}

static void add(void *field) { ++*(int64_t *)field; }
static void nothing(void *unused) { (void)unused; }
static void take(void *unused) { (void)unused, state->items--, state->done++; }
static void die(void *unused) { (void)unused, raise(SIGKILL); }
static void put(void) { CHECK(whenlock_when(&region, NULL, add, &state->items) == WHENLOCK_OK); }

static whenlock_status work(int unused) {
    whenlock_status status = ((void)unused, WHENLOCK_OK);
    while (status == WHENLOCK_OK) status = when_field(&state->items, WHENLOCK_AT_LEAST, 1, take);
    return status;
}

/* The scheduler's letter for the process, and how often it has gone to sleep. */
static char look_at(pid_t child, long *sleeps) {
    char path[64], line[256], letter = 0;
    snprintf(path, sizeof path, "/proc/%d/status", (int)child);
    FILE *file = fopen(path, "r");
    CHECK(file);
    while (fgets(line, sizeof line, file)) {
        sscanf(line, "State: %c", &letter);
        sscanf(line, "voluntary_ctxt_switches: %ld", sleeps);
    }
    return fclose(file), letter;
}

/* Waits until all are asleep, and returns how often they have gone to sleep in all. */
static long settle(const pid_t *children, int count) {
    long total = 0, sleeps = 0;
    for (int i = 0; i < count; total += sleeps, i++) {
        while (look_at(children[i], &sleeps) != 'S') pause_briefly();
    }
    return total;
}

/* Each child exits with the status of `call`, which is given its number. */
static void spawn(pid_t *children, int count, whenlock_status (*call)(int)) {
    for (int i = 0; i < count; i++) {
        CHECK((children[i] = fork()) >= 0);
        if (children[i] == 0) prctl(PR_SET_PDEATHSIG, SIGKILL), _exit((int)call(i));
        settle(&children[i], 1);
    }
}

static void reap(const pid_t *children, int count, whenlock_status expected) {
    for (int i = 0, status; i < count; i++) {
        CHECK(waitpid(children[i], &status, 0) == children[i]);
        CHECK(WIFEXITED(status) && WEXITSTATUS(status) == (int)expected);
    }
}

/* Checks that `step` wakes few of the children. Their naps end too, and those are allowed for. */
static void count_wakes(const pid_t *children, int count, int steps, void (*step)(int)) {
    long began = (long)whenlock_now(), before = settle(children, count);
    for (int i = 0; i < steps; i++) step(i), settle(children, count);
    long sleeps = settle(children, count) - before, elapsed = (long)whenlock_now() - began;
    long naps = 2 * (count * (1 + elapsed / (500 * (long)MILLISECOND)) + elapsed / (50 * (long)MILLISECOND));
    CHECK(sleeps >= steps && sleeps <= 5 * steps + naps);
}

static void put_and_see_it_done(int item) {
    put();
    while (*(volatile int64_t *)&state->done <= item) pause_briefly();
}

static void an_item_does_not_wake_the_whole_pool(void) {
    pid_t workers[WORKERS];
    attach();
    spawn(workers, WORKERS, work);
    count_wakes(workers, WORKERS, ITEMS, put_and_see_it_done);
    CHECK(whenlock_close(&region) == WHENLOCK_OK);
    reap(workers, WORKERS, WHENLOCK_CLOSED);
}

static whenlock_status take_turns(int me) {
    whenlock_status status = WHENLOCK_OK;
    for (int ticket = me + 1; status == WHENLOCK_OK; ticket += WORKERS) {
        status = when_field(&state->items, WHENLOCK_EQUAL, ticket, nothing);
        __atomic_store_n(&state->done, ticket, __ATOMIC_RELAXED);
    }
    return status;
}

static void nor_does_a_ticket_when_every_target_differs(void) {
    pid_t workers[WORKERS];
    attach();
    spawn(workers, WORKERS, take_turns);
    count_wakes(workers, WORKERS, ITEMS, put_and_see_it_done);
    CHECK(whenlock_close(&region) == WHENLOCK_OK);
    reap(workers, WORKERS, WHENLOCK_CLOSED);
}

static whenlock_status wait_in_my_own_way(int me) {
    static const uint32_t relations[] = {WHENLOCK_EQUAL, WHENLOCK_AT_LEAST, WHENLOCK_NOT_EQUAL};
    return when_field(&state->others[me % 4], relations[me % 3], me % 3 != 2, nothing);
}

static void more_conditions_than_the_header_has_room_for_all_come_true(void) {
    pid_t workers[12];
    attach();
    spawn(workers, 12, wait_in_my_own_way);
    for (int field = 0; field < 4; field++) {
        CHECK(whenlock_when(&region, NULL, add, &state->others[field]) == WHENLOCK_OK);
        for (int me = field; me < 12; me += 4) reap(&workers[me], 1, WHENLOCK_OK);
    }
}

static void a_death_inside_is_told_to_every_sleeper(void) {
    pid_t workers[4], victim;
    attach();
    spawn(workers, 4, work);
    CHECK((victim = fork()) >= 0);
    if (victim == 0) whenlock_when(&region, NULL, die, NULL);
    reap(workers, 4, WHENLOCK_OWNER_DIED);
}

/* The worker that is woken is killed at once, and so before, in or after its body. */
static void an_item_outlives_the_worker_that_was_woken_for_it(void) {
    for (int round = 0; round < 20; round++) {
        pid_t workers[3];
        attach();
        spawn(workers, 3, work);
        put();
        CHECK(kill(workers[0], SIGKILL) == 0);
        whenlock_status status = when_field(&state->done, WHENLOCK_AT_LEAST, 1, nothing);
        CHECK(status == WHENLOCK_OK || status == WHENLOCK_OWNER_DIED);
        for (int i = 0; i < 3; i++) CHECK(kill(workers[i], SIGKILL) == 0 && waitpid(workers[i], NULL, 0) > 0);
        CHECK(whenlock_destroy(&region) == WHENLOCK_OK);
    }
}

static void a_field_must_be_a_whole_word_of_the_state(void) {
    int64_t elsewhere = 0;
    attach();
    int64_t *outside[] = {&elsewhere, &state->items - 1, (int64_t *)(state + 1), (int64_t *)((uintptr_t)state + 4)};
    for (int i = 0; i < 4; i++) CHECK(when_field(outside[i], WHENLOCK_EQUAL, 0, nothing) == WHENLOCK_INVALID);
    CHECK(when_field(&state->items, 0, 0, nothing) == WHENLOCK_INVALID);
    CHECK(when_field(&state->others[3], WHENLOCK_EQUAL, 0, nothing) == WHENLOCK_OK);
}

const struct test tests[] = {
    TEST(an_item_does_not_wake_the_whole_pool),
    TEST(nor_does_a_ticket_when_every_target_differs),
    TEST(more_conditions_than_the_header_has_room_for_all_come_true),
    TEST(a_death_inside_is_told_to_every_sleeper),
    TEST(an_item_outlives_the_worker_that_was_woken_for_it),
    TEST(a_field_must_be_a_whole_word_of_the_state),
    {NULL, NULL},
};
