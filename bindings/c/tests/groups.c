/* Waiters whose bodies need contexts of their own, and who still share one evaluation. */
#include <stdatomic.h>

#include "harness.h"

enum { WORKERS = 6 };

static long evaluations;
static atomic_int threads_that_tested;
static int64_t generation;
static whenlock_options options = WHENLOCK_OPTIONS_INIT;

static bool has_work(void *ctx) {
    static _Thread_local bool tested;
    if (!tested) tested = true, threads_that_tested++;
    CHECK(!options.guard_ctx || ctx == options.guard_ctx);
    return evaluations++, generation != 0;
}

static void mark(void *done) { *(bool *)done = true; }

static whenlock_status work(void) {
    bool done = false;
    whenlock_status status = whenlock_when_with(&region, options.field ? NULL : has_work, mark, &done, &options);
    return CHECK(done), status;
}

static void count_afresh(void *count) { *(long *)count = evaluations, evaluations = 0; }
static void advance(void *unused) { (void)unused, generation--; }

/* Runs a pool. An exit on `rem` has every waiter test its own guard, however alike they are. */
static void expect_evaluations_in_one_exit(long on_relay, long on_rem) {
    struct call calls[WORKERS];
    long count;
    for (int i = 0; i < WORKERS; i++) start_waiter(&calls[i], work);
    /* On `rem` a call counts as waiting while it only waits for the baton, and can be overtaken there. */
    while (engine == WHENLOCK_REM && !options.field && threads_that_tested < WORKERS) pause_briefly();
    for (int i = 0; i < 2; i++) CHECK(whenlock_when(&region, NULL, count_afresh, &count) == WHENLOCK_OK);
    CHECK(count == (engine == WHENLOCK_REM ? on_rem : on_relay));
    CHECK(whenlock_when(&region, NULL, advance, NULL) == WHENLOCK_OK);
    for (int i = 0; i < WORKERS; i++) CHECK(finish(&calls[i]) == WHENLOCK_OK);
}

static void guards_with_different_contexts_are_tested_apart(void) { expect_evaluations_in_one_exit(WORKERS, WORKERS); }

static void a_guard_context_makes_them_one_group(void) {
    options.guard_ctx = &generation;
    CHECK(whenlock_when_with(&region, NULL, advance, NULL, &options) == WHENLOCK_INVALID);
    expect_evaluations_in_one_exit(1, WORKERS);
}

static void so_does_the_flag(void) {
    options.flags = WHENLOCK_SAME_GUARD;
    expect_evaluations_in_one_exit(1, WORKERS);
}

static int64_t wanted[] = {-1, -2};

static bool is_wanted(void *which) { return generation == *(int64_t *)which; }

static whenlock_status wait_for(int64_t *which) {
    whenlock_options own = options;
    own.flags = WHENLOCK_SAME_GUARD, own.key_ctx = which;
    return whenlock_when_with(&region, is_wanted, advance, which, &own);
}

static whenlock_status go_first(void) { return wait_for(&wanted[0]); }
static whenlock_status go_second(void) { return wait_for(&wanted[1]); }

/* In one group, the older waiter's false answer would stand for both. */
static void a_key_context_keeps_such_groups_apart(void) {
    struct call first, second;
    start_waiter(&second, go_second), start_waiter(&first, go_first);
    CHECK(whenlock_when(&region, NULL, advance, NULL) == WHENLOCK_OK);
    CHECK(finish(&first) == WHENLOCK_OK && finish(&second) == WHENLOCK_OK && generation == -3);
}

static void a_field_needs_no_callback(void) {
    options.field = &generation, options.relation = WHENLOCK_NOT_EQUAL;
    CHECK(whenlock_when_with(&region, has_work, mark, NULL, &options) == WHENLOCK_INVALID);
    expect_evaluations_in_one_exit(0, 0);
}

const struct test tests[] = {
    TEST(guards_with_different_contexts_are_tested_apart),
    TEST(a_guard_context_makes_them_one_group),
    TEST(so_does_the_flag),
    TEST(a_key_context_keeps_such_groups_apart),
    TEST(a_field_needs_no_callback),
    {NULL, NULL},
};
