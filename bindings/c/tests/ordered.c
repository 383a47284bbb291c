/* Correct programs whose threads are ordered by whenlock alone. A race detector must find nothing. */
#define _DEFAULT_SOURCE
#include <stdlib.h>
#include <string.h>

#include "harness.h"

enum { THREADS = 4, ROUNDS = 40 };

static void on_every_thread(whenlock_status (*make)(void)) {
    struct call calls[THREADS];
    for (int i = 0; i < THREADS; i++) start(&calls[i], make);
    for (int i = 0; i < THREADS; i++) CHECK(finish(&calls[i]) == WHENLOCK_OK);
}

/* A call's own data, which other threads read and write for it. */
struct turn {
    long mine, seen;
};

static long tickets;
static bool is_my_turn(void *turn) { return value % THREADS == ((struct turn *)turn)->mine; }
static void take_turn(void *turn) { ((struct turn *)turn)->seen = ++value; }
static int64_t whose_turn(void *unused) { return (void)unused, value % THREADS; }
static void draw(void *turn) { ((struct turn *)turn)->mine = tickets++; }

static whenlock_status take_turns_in_every_way(void) {
    struct turn *turn = calloc(1, sizeof *turn);
    whenlock_arm arms[] = {{never, increment, NULL}, {is_my_turn, take_turn, turn}};
    whenlock_options keyed = WHENLOCK_OPTIONS_INIT;
    char dump[512];
    CHECK(whenlock_when(&region, NULL, draw, turn) == WHENLOCK_OK);
    keyed.key = whose_turn, keyed.relation = WHENLOCK_EQUAL, keyed.target = turn->mine;
    for (int i = 0; i < ROUNDS; i += 5) {
        CHECK(whenlock_when(&region, is_my_turn, take_turn, turn) == WHENLOCK_OK);
        CHECK(whenlock_delegate(&region, is_my_turn, take_turn, turn) == WHENLOCK_OK && turn->seen--);
        CHECK(whenlock_delegate_with(&region, NULL, take_turn, turn, &keyed) == WHENLOCK_OK && turn->seen--);
        CHECK(whenlock_choose(&region, arms, 2, NULL, NULL) == WHENLOCK_OK);
        CHECK(whenlock_when_for(&region, never, increment, NULL, MILLISECOND) == WHENLOCK_TIMEOUT);
        CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK && whenlock_await(&region, is_my_turn, turn) == WHENLOCK_OK);
        take_turn(turn);
        CHECK(whenlock_leave(&region) == WHENLOCK_OK && !inspect(&region).held_by_me);
        CHECK(whenlock_dump(&region, dump, sizeof dump, NULL) == WHENLOCK_OK);
    }
    return free(turn), WHENLOCK_OK;
}

static void every_way_in(void) {
    on_every_thread(take_turns_in_every_way);
    CHECK(value == THREADS * ROUNDS);
}

static bool is_not_negative(void *unused) { return (void)unused, value >= 0; }

static whenlock_status configure_and_take_turns(void) {
    whenlock_config config = WHENLOCK_CONFIG_INIT;
    config.name = "turns", config.invariant = is_not_negative, config.flags = WHENLOCK_COUNTERS;
    whenlock_status status = whenlock_configure(&region, &config);
    CHECK(status == WHENLOCK_OK || status == WHENLOCK_BUSY);
    return take_turns_in_every_way();
}

static void every_way_in_with_settings(void) { on_every_thread(configure_and_take_turns); }

static void every_way_into_a_shared_region(void) {
    CHECK(whenlock_shared_attach(&region, shared_zeros(4096), 4096, WHENLOCK_CREATE) == WHENLOCK_OK);
    every_way_in();
}

static whenlock_status read_and_write(void) {
    whenlock_options reading = WHENLOCK_OPTIONS_INIT;
    reading.flags = engine == WHENLOCK_REM ? 0 : WHENLOCK_READ;
    for (int i = 0; i < ROUNDS; i++) {
        CHECK(whenlock_when(&region, NULL, increment, NULL) == WHENLOCK_OK);
        CHECK(whenlock_enter_with(&region, is_positive, NULL, &reading) == WHENLOCK_OK);
        pause_briefly();
        CHECK(value > i && whenlock_leave(&region) == WHENLOCK_OK);
    }
    return WHENLOCK_OK;
}

static void readers_and_writers(void) { on_every_thread(read_and_write); }

static whenlock_t inner;

static whenlock_status nest(void) {
    for (int i = 0; i < ROUNDS; i++) {
        CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
        CHECK(whenlock_when(&inner, NULL, increment, NULL) == WHENLOCK_OK && whenlock_leave(&region) == WHENLOCK_OK);
    }
    return WHENLOCK_OK;
}

static void regions_inside_each_other(void) { on_every_thread(nest); }

static whenlock_token_t stop;
static long reason;

static whenlock_status wait_to_be_cancelled(void) {
    whenlock_token_t *child = malloc(sizeof *child);
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.token = child;
    CHECK(whenlock_token_init(child, &stop, WHENLOCK_FOREVER) == WHENLOCK_OK);
    CHECK(whenlock_enter_with(&region, never, NULL, &options) == WHENLOCK_CANCELLED && reason == 1);
    CHECK(whenlock_token_destroy(child) == WHENLOCK_OK);
    return free(child), WHENLOCK_OK;
}

static whenlock_status wait_to_be_closed(void) {
    return whenlock_enter(&region, never, NULL) == WHENLOCK_CLOSED && reason == 2 ? WHENLOCK_OK : WHENLOCK_INVALID;
}

static void end_waits(whenlock_status (*wait)(void), long why) {
    struct call calls[THREADS];
    for (int i = 0; i < THREADS; i++) start(&calls[i], wait);
    until_waiting(&region, THREADS);
    reason = why;
    CHECK((why == 1 ? whenlock_token_cancel(&stop) : whenlock_close(&region)) == WHENLOCK_OK);
    for (int i = 0; i < THREADS; i++) CHECK(finish(&calls[i]) == WHENLOCK_OK);
}

static void cancelling_and_closing(void) {
    end_waits(wait_to_be_cancelled, 1);
    end_waits(wait_to_be_closed, 2);
}

static whenlock_t unused_so_far;

static whenlock_status close_it(void) { return whenlock_close(&unused_so_far); }

static void closing_a_region_that_nobody_has_entered(void) {
    struct call closer;
    start(&closer, close_it);
    while (!inspect(&unused_so_far).closed) pause_briefly();
    CHECK(whenlock_enter(&unused_so_far, NULL, NULL) == WHENLOCK_CLOSED && finish(&closer) == WHENLOCK_OK);
}

static struct job {
    whenlock_t region;
    bool done;
} *job;

static bool is_done(void *its_job) { return ((struct job *)its_job)->done; }
static void mark_done(void *its_job) { ((struct job *)its_job)->done = true; }
static whenlock_status do_job(void) { return whenlock_when(&job->region, NULL, mark_done, job); }

static void a_waiter_frees_the_region(void) {
    for (int i = 0; i < 10; i++) {
        struct call worker;
        job = malloc(sizeof *job);
        job->done = false;
        CHECK(whenlock_init(&job->region, engine) == WHENLOCK_OK);
        start(&worker, do_job);
        CHECK(whenlock_enter(&job->region, is_done, job) == WHENLOCK_OK && whenlock_leave(&job->region) == WHENLOCK_OK);
        CHECK(whenlock_destroy(&job->region) == WHENLOCK_OK);
        free(memset(job, 0xff, sizeof *job));
        CHECK(finish(&worker) == WHENLOCK_OK);
    }
}

const struct test tests[] = {
    TEST(every_way_in),
    TEST(every_way_in_with_settings),
    TEST(every_way_into_a_shared_region),
    TEST(readers_and_writers),
    TEST(regions_inside_each_other),
    TEST(cancelling_and_closing),
    TEST(closing_a_region_that_nobody_has_entered),
    TEST(a_waiter_frees_the_region),
    {NULL, NULL},
};
