/* Posts, a draining close, ordered choices and enter-if arms. They also run under the race detectors. */
#define _DEFAULT_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "harness.h"

enum { THREADS = 4, ROUNDS = 100 };

static whenlock_post_t rooms[2];
static int digits[] = {0, 1, 2, 3};

static void append(void *digit) { value = value * 10 + *(int *)digit; }
static void decrement(void *unused) { (void)unused, value--; }
static void enter(void) { CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK); }
static void leave(void) { CHECK(whenlock_leave(&region) == WHENLOCK_OK); }
static whenlock_status post_one(void) { return whenlock_post(&region, NULL, increment, NULL); }

static whenlock_options with(uint32_t flags) {
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    return options.flags = flags, options;
}

static void posts_from_inside_run_in_order_on_the_way_out(void) {
    enter();
    CHECK(whenlock_post(&region, &rooms[0], append, &digits[1]) == WHENLOCK_OK);
    CHECK(whenlock_post(&region, NULL, append, &digits[2]) == WHENLOCK_OK);
    CHECK(whenlock_post(&region, &rooms[1], append, &digits[3]) == WHENLOCK_OK && value == 0);
    leave();
    CHECK(value == 123 && post_one() == WHENLOCK_OK && value == 124);
}

static void a_post_works_beside_a_reader_and_after_a_close(void) {
    whenlock_options reading = with(WHENLOCK_READ);
    CHECK(whenlock_enter_with(&region, NULL, NULL, &reading) == WHENLOCK_OK);
    CHECK(on_another_thread(post_one) == WHENLOCK_OK && value == 0);
    leave();
    CHECK(value == 1 && whenlock_close(&region) == WHENLOCK_OK && post_one() == WHENLOCK_OK && value == 2);
}

static void a_post_wakes_a_waiter(void) {
    struct call call;
    start_waiter(&call, wait_until_positive);
    CHECK(post_one() == WHENLOCK_OK && finish(&call) == WHENLOCK_OK);
}

static void a_pending_room_is_busy(void) {
    enter();
    CHECK(whenlock_post(&region, rooms, append, &digits[1]) == WHENLOCK_OK);
    CHECK(whenlock_post(&region, rooms, append, &digits[2]) == WHENLOCK_BUSY);
    leave();
    CHECK(whenlock_post(&region, rooms, append, &digits[3]) == WHENLOCK_OK && value == 13);
}

static void post_again_or_free(void *room) {
    if (++value < 3) {
        CHECK(whenlock_post(&region, room, post_again_or_free, room) == WHENLOCK_OK);
    } else {
        free(memset(room, 0xff, sizeof(whenlock_post_t)));
    }
}

static void a_body_may_post_its_room_again_or_free_it(void) {
    void *room = calloc(1, sizeof(whenlock_post_t));
    CHECK(whenlock_post(&region, room, post_again_or_free, room) == WHENLOCK_OK && value == 3);
}

static void a_refused_post_leaves_its_room_usable(void) {
    whenlock_t other;
    CHECK(whenlock_post(NULL, rooms, increment, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_post(&region, rooms, NULL, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_post(&region, (void *)((char *)rooms + 1), increment, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_init(&other, WHENLOCK_REM) == WHENLOCK_OK);
    CHECK(whenlock_post(&other, rooms, increment, NULL) == WHENLOCK_UNSUPPORTED);
    CHECK(whenlock_post(&other, NULL, increment, NULL) == WHENLOCK_UNSUPPORTED);
    CHECK(whenlock_shared_attach(&other, shared_zeros(4096), 4096, WHENLOCK_CREATE) == ATTACHED);
    CHECK(whenlock_post(&other, rooms, increment, NULL) == WHENLOCK_UNSUPPORTED && whenlock_destroy(&other) == WHENLOCK_OK);
    CHECK(whenlock_post(&region, rooms, increment, NULL) == WHENLOCK_OK && value == 1);
}

static bool is_not_negative(void *unused) { return (void)unused, value >= 0; }
static void spoil_errno(void *unused) { (void)unused, errno = EDOM; }

/* Its runner looks for the report. */
static void a_broken_invariant_is_reported(void) {
    whenlock_config config = WHENLOCK_CONFIG_INIT;
    config.name = "stock", config.invariant = is_not_negative;
    CHECK(whenlock_configure(&region, &config) == WHENLOCK_OK);
    enter();
    errno = EXDEV;
    CHECK(whenlock_post(&region, NULL, spoil_errno, NULL) == WHENLOCK_OK);
    CHECK(whenlock_post(&region, NULL, decrement, NULL) == WHENLOCK_OK && post_one() == WHENLOCK_OK);
    leave();
    CHECK(value == 0 && errno == EXDEV);
}

struct lease {
    whenlock_post_t room;
    long taken, returned;
};

static void give_back(void *ctx) {
    struct lease *lease = ctx;
    lease->returned = lease->taken, value++;
}

static void add_and_free(void *amount) { value += *(long *)amount, free(amount); }

static whenlock_status borrow_again_and_again(void) {
    struct lease *lease = calloc(1, sizeof *lease);
    for (int i = 0; i < ROUNDS; i++) {
        CHECK(whenlock_enter(&region, is_positive, NULL) == WHENLOCK_OK && lease->returned == i);
        value--, pause_briefly();
        leave();
        lease->taken++;
        CHECK(whenlock_post(&region, &lease->room, give_back, lease) == WHENLOCK_OK);
        CHECK(whenlock_post(&region, NULL, add_and_free, calloc(1, sizeof(long))) == WHENLOCK_OK);
    }
    enter(), leave();
    return free(lease), WHENLOCK_OK;
}

static void a_room_is_its_posters_again_after_the_next_entry(void) {
    struct call calls[THREADS];
    value = 2;
    for (int i = 0; i < THREADS; i++) start(&calls[i], borrow_again_and_again);
    for (int i = 0; i < THREADS; i++) CHECK(finish(&calls[i]) == WHENLOCK_OK);
    CHECK(value == 2 && whenlock_destroy(&region) == WHENLOCK_OK);
}

static void a_room_is_its_posters_again_on_a_fair_region_too(void) {
    CHECK(whenlock_init(&region, WHENLOCK_FAIR) == WHENLOCK_OK);
    a_room_is_its_posters_again_after_the_next_entry();
}

static whenlock_status wait_in_vain(void) { return whenlock_enter(&region, never, NULL); }

static void a_draining_region_fails_only_those_who_would_wait(void) {
    struct call call;
    value = 1;
    start_waiter(&call, wait_in_vain);
    CHECK(whenlock_close_and_drain(NULL) == WHENLOCK_INVALID && whenlock_close_and_drain(&region) == WHENLOCK_OK);
    CHECK(finish(&call) == WHENLOCK_CLOSED && inspect(&region).closed);
    CHECK(whenlock_when(&region, is_positive, decrement, NULL) == WHENLOCK_OK);
    CHECK(whenlock_when(&region, is_positive, decrement, NULL) == WHENLOCK_CLOSED);
    CHECK(whenlock_close(&region) == WHENLOCK_OK && try_to_enter() == WHENLOCK_CLOSED);
}

static whenlock_t second;

static void an_ordered_choice_takes_the_first_true_arm(void) {
    whenlock_options ordered = with(WHENLOCK_ORDERED);
    whenlock_arm arms[] = {{never, increment, NULL}, {NULL, increment, NULL}, {NULL, increment, NULL}};
    whenlock_region_arm among[] = {{&region, NULL, increment, NULL, NULL}, {&second, NULL, increment, NULL, NULL}};
    size_t chosen;
    for (int i = 0; i < 20; i++) CHECK(whenlock_choose(&region, arms, 3, &chosen, &ordered) == WHENLOCK_OK && chosen == 1);
    for (int i = 0; i < 20; i++) CHECK(whenlock_choose_among(among, 2, &chosen, &ordered) == WHENLOCK_OK && chosen == 0);
    among[0].options = &ordered;
    CHECK(whenlock_choose_among(among, 2, &chosen, NULL) == WHENLOCK_INVALID);
}

static void an_enter_if_arm_drops_out(void) {
    whenlock_options only_if = with(WHENLOCK_ONLY_IF);
    whenlock_region_arm arms[] = {{&region, is_positive, increment, NULL, &only_if}, {&second, never, increment, NULL, &only_if}};
    size_t chosen;
    CHECK(whenlock_choose_among(arms, 2, &chosen, NULL) == WHENLOCK_GUARD_FALSE);
    arms[1].options = NULL;
    CHECK(whenlock_choose_among(arms, 2, &chosen, WHENLOCK_UNTIL(whenlock_now() + MILLISECOND, NULL)) == WHENLOCK_TIMEOUT);
    value = 1;
    CHECK(whenlock_choose_among(arms, 2, &chosen, NULL) == WHENLOCK_OK && chosen == 0);
}

const struct test tests[] = {
    TEST(posts_from_inside_run_in_order_on_the_way_out),
    TEST(a_post_works_beside_a_reader_and_after_a_close),
    TEST(a_post_wakes_a_waiter),
    TEST(a_pending_room_is_busy),
    TEST(a_body_may_post_its_room_again_or_free_it),
    TEST(a_refused_post_leaves_its_room_usable),
    TEST(a_broken_invariant_is_reported),
    TEST(a_room_is_its_posters_again_after_the_next_entry),
    TEST(a_room_is_its_posters_again_on_a_fair_region_too),
    TEST(a_draining_region_fails_only_those_who_would_wait),
    TEST(an_ordered_choice_takes_the_first_true_arm),
    TEST(an_enter_if_arm_drops_out),
    {NULL, NULL},
};
