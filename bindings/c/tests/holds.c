/* Who holds a region is known exactly, and a wait from inside always lets others in. */
#define _DEFAULT_SOURCE
#include <string.h>

#include "harness.h"

enum { MANY = 300 };

static whenlock_t regions[MANY];

static whenlock_status read_from(whenlock_t *r) {
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.flags = WHENLOCK_READ;
    return whenlock_enter_with(r, NULL, NULL, &options);
}

static whenlock_t stage;
static bool may_go(void *unused) { return (void)unused, value < 0; }

/* Reads `region` until it is told to go. */
static whenlock_status read_for_a_while(void) {
    CHECK(read_from(&region) == WHENLOCK_OK && whenlock_enter(&stage, may_go, NULL) == WHENLOCK_OK);
    CHECK(whenlock_leave(&stage) == WHENLOCK_OK);
    return whenlock_leave(&region);
}

static void a_stray_leave_is_refused_beside_another_reader(void) {
    struct call reader;
    start(&reader, read_for_a_while);
    until_waiting(&stage, 1);
    CHECK(whenlock_leave(&region) == WHENLOCK_NOT_HELD && !inspect(&region).held_by_me);
    CHECK(try_to_enter() == WHENLOCK_TIMEOUT);
    CHECK(whenlock_enter(&stage, NULL, NULL) == WHENLOCK_OK);
    value = -1;
    CHECK(whenlock_leave(&stage) == WHENLOCK_OK && finish(&reader) == WHENLOCK_OK);
}

static void any_number_of_read_holds_is_known(void) {
    CHECK(whenlock_init(&region, 0) == WHENLOCK_OK);
    for (int i = 0; i < MANY; i++) CHECK(read_from(&regions[i]) == WHENLOCK_OK);
    a_stray_leave_is_refused_beside_another_reader();
    for (int i = 0; i < MANY; i++) {
        whenlock_t *r = &regions[i * 7 % MANY];
        CHECK(read_from(r) == WHENLOCK_DEADLOCK && whenlock_enter(r, NULL, NULL) == WHENLOCK_DEADLOCK);
        CHECK(whenlock_leave(r) == WHENLOCK_OK && whenlock_leave(r) == WHENLOCK_NOT_HELD);
    }
}

static void a_read_hold_ends_with_the_memory_of_its_region(void) {
    CHECK(whenlock_init(&region, 0) == WHENLOCK_OK && read_from(&region) == WHENLOCK_OK);
    memset(&region, 0, sizeof region);
    a_stray_leave_is_refused_beside_another_reader();
    CHECK(read_from(&region) == WHENLOCK_OK && whenlock_leave(&region) == WHENLOCK_OK);
}

static whenlock_status add_one(void) { return whenlock_when(&region, NULL, increment, NULL); }

static void a_loop_of_zero_timeouts_from_inside_lets_others_in(void) {
    struct call other;
    whenlock_status status;
    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    start(&other, add_one);
    while ((status = whenlock_await_for(&region, is_positive, NULL, 0)) == WHENLOCK_TIMEOUT) continue;
    CHECK(status == WHENLOCK_OK && whenlock_leave(&region) == WHENLOCK_OK && finish(&other) == WHENLOCK_OK);
}

static void so_does_one_on_a_shared_region(void) {
    static uint64_t memory[WHENLOCK_SHARED_HEADER_SIZE / 8];
    CHECK(whenlock_shared_attach(&region, memory, sizeof memory, WHENLOCK_CREATE) == ATTACHED);
    if (ATTACHED == WHENLOCK_OK) a_loop_of_zero_timeouts_from_inside_lets_others_in();
}

const struct test tests[] = {
    TEST(any_number_of_read_holds_is_known),
    TEST(a_read_hold_ends_with_the_memory_of_its_region),
    TEST(a_loop_of_zero_timeouts_from_inside_lets_others_in),
    TEST(so_does_one_on_a_shared_region),
    {NULL, NULL},
};
