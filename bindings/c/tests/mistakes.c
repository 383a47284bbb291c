/* Mistakes with several regions and with waiters, which check mode has to report. */
#include <poll.h>

#include "harness.h"

static whenlock_t second, outer;
static whenlock_t *const both[] = {&region, &second};

/* It turns true with no body, once its caller has stood in line. */
static bool is_asked_often(void *unused) { return (void)unused, ++value > 4; }

static void a_joint_guard_reads_outside_state(void) {
    CHECK(whenlock_when_all(both, 2, is_asked_often, increment, NULL, NULL) == WHENLOCK_OK);
}

static void an_arms_guard_reads_outside_state(void) {
    whenlock_region_arm arms[] = {{&second, never, increment, NULL, NULL}, {&region, is_asked_often, increment, NULL, NULL}};
    CHECK(whenlock_choose_among(arms, 2, NULL, NULL) == WHENLOCK_OK);
}

static void a_waiters_guard_reads_outside_state(void) {
    whenlock_waiter_t *waiter;
    CHECK(whenlock_waiter_create(&waiter, &second, is_asked_often, NULL, NULL, NULL, NULL) == WHENLOCK_OK);
    struct pollfd watched = {whenlock_waiter_fd(waiter), POLLIN, 0};
    do CHECK(poll(&watched, 1, -1) == 1);
    while (whenlock_waiter_enter(waiter) == WHENLOCK_PENDING);
    CHECK(whenlock_leave(&second) == WHENLOCK_OK && whenlock_waiter_destroy(waiter) == WHENLOCK_OK);
}

static void enter_outer(void *unused) { CHECK(whenlock_when(&outer, NULL, increment, unused) == WHENLOCK_OK); }
static void enter_both(void *unused) { CHECK(whenlock_when_all(both, 2, NULL, increment, unused, NULL) == WHENLOCK_OK); }

static void choose_either(void *unused) {
    whenlock_region_arm arms[] = {{&region, NULL, increment, unused, NULL}, {&second, NULL, increment, unused, NULL}};
    CHECK(whenlock_choose_among(arms, 2, NULL, NULL) == WHENLOCK_OK);
}

static void a_joint_call_is_part_of_a_cycle(void) {
    CHECK(whenlock_when(&outer, NULL, enter_both, NULL) == WHENLOCK_OK);
    CHECK(whenlock_when_all(both, 2, NULL, enter_outer, NULL, NULL) == WHENLOCK_OK);
}

static void a_choice_is_part_of_a_cycle(void) {
    whenlock_region_arm arm = {&region, NULL, enter_outer, NULL, NULL};
    CHECK(whenlock_when(&outer, NULL, choose_either, NULL) == WHENLOCK_OK);
    CHECK(whenlock_choose_among(&arm, 1, NULL, NULL) == WHENLOCK_OK);
}

static whenlock_status wait_inside_outer(void) {
    CHECK(whenlock_enter(&outer, NULL, NULL) == WHENLOCK_OK);
    CHECK(whenlock_enter_all(both, 2, never, NULL, NULL) == WHENLOCK_CLOSED);
    return whenlock_leave(&outer);
}

static void a_joint_guard_is_waited_for_inside_another_region(void) {
    struct call call;
    start(&call, wait_inside_outer);
    until_waiting(&second, 1);
    CHECK(whenlock_close(&second) == WHENLOCK_OK && finish(&call) == WHENLOCK_OK);
}

const struct test tests[] = {
    TEST(a_joint_guard_reads_outside_state),
    TEST(an_arms_guard_reads_outside_state),
    TEST(a_waiters_guard_reads_outside_state),
    TEST(a_joint_call_is_part_of_a_cycle),
    TEST(a_choice_is_part_of_a_cycle),
    TEST(a_joint_guard_is_waited_for_inside_another_region),
    {NULL, NULL},
};
