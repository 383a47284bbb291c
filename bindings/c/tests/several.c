/* Calls on several regions. Even regions are on the engine under test, and odd ones on the default. */
#define _DEFAULT_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "harness.h"

enum { MANY = 64, THREADS = 4, ROUNDS = 150 };

static struct box {
    whenlock_t region;
    int64_t items;
} boxes[MANY];

/* Each box's region, and an arm that takes one of its items. */
static whenlock_t *all[MANY];
static whenlock_region_arm arms[MANY];

/* What the calls of other threads use. */
static whenlock_options limits = WHENLOCK_OPTIONS_INIT;
static size_t chosen;

static bool has_item(void *box) { return ((struct box *)box)->items > 0; }
static int64_t count_items(void *box) { return ((struct box *)box)->items; }
static void add_item(void *box) { ((struct box *)box)->items++; }
static void take_item(void *box) { CHECK(((struct box *)box)->items-- > 0); }
static void must_not_run(void *unused) { (void)unused, CHECK(!"this body runs"); }

static void set_up(void) {
    for (int i = 0; i < MANY; i++) {
        all[i] = &boxes[i].region;
        arms[i] = (whenlock_region_arm){all[i], has_item, take_item, &boxes[i], NULL};
        CHECK(whenlock_init(all[i], i % 2 ? 0 : engine) == WHENLOCK_OK);
    }
}

static void put(int i) { CHECK(whenlock_when(all[i], NULL, add_item, &boxes[i]) == WHENLOCK_OK); }

static int count_held_by_me(void) {
    int held = 0;
    for (int i = 0; i < MANY; i++) held += inspect(all[i]).held_by_me;
    return held;
}

static bool are_idle(void) {
    for (int i = 0; i < MANY; i++) {
        if (inspect(all[i]).held || inspect(all[i]).waiting) return false;
    }
    return true;
}

static bool dump_has(whenlock_t *r, const char *text) {
    char dump[2048];
    CHECK(whenlock_dump(r, dump, sizeof dump, NULL) == WHENLOCK_OK);
    return strstr(dump, text) != NULL;
}

static void start_in_line(struct call *call, whenlock_status (*make)(void), int regions) {
    start(call, make);
    for (int i = 0; i < regions; i++) {
        while (!dump_has(all[i], "has waited")) pause_briefly();
    }
}

static bool all_have_items(void *count) {
    for (intptr_t i = 0; i < (intptr_t)count; i++) {
        if (!has_item(&boxes[i])) return false;
    }
    return true;
}

static void take_from_all(void *count) {
    CHECK(count_held_by_me() == (intptr_t)count);
    for (intptr_t i = 0; i < (intptr_t)count; i++) take_item(&boxes[i]);
}

static whenlock_status take_from_many(void) { return whenlock_when_all(all, MANY, all_have_items, take_from_all, (void *)MANY, &limits); }
static whenlock_status take_from_two(void) { return whenlock_when_all(all, 2, all_have_items, take_from_all, (void *)2, &limits); }
static whenlock_status choose_of_many(void) { return whenlock_choose_among(arms, MANY, &chosen, &limits); }
static whenlock_status choose_of_two(void) { return whenlock_choose_among(arms, 2, &chosen, &limits); }

static whenlock_status (*const both_calls[])(void) = {take_from_two, choose_of_two};

static void a_joint_guard_waits_for_64_regions_and_holds_none(void) {
    struct call call;
    set_up();
    start_in_line(&call, take_from_many, MANY);
    for (int i = 0; i < MANY; i++) put(i * 7 % MANY);
    CHECK(finish(&call) == WHENLOCK_OK && are_idle());
    for (int i = 0; i < MANY; i++) CHECK(boxes[i].items == 0);
}

static whenlock_status leave_two(void) { return whenlock_leave_all(all, 2); }
static void try_to_leave(void *unused) { (void)unused, CHECK(leave_two() == WHENLOCK_NOT_HELD), value++; }

static void regions_are_left_together_or_one_by_one(void) {
    set_up();
    CHECK(whenlock_enter_all(all, MANY, NULL, NULL, NULL) == WHENLOCK_OK && count_held_by_me() == MANY);
    CHECK(on_another_thread(leave_two) == WHENLOCK_NOT_HELD && whenlock_leave(all[MANY - 1]) == WHENLOCK_OK);
    CHECK(whenlock_leave_all(all, MANY) == WHENLOCK_NOT_HELD && count_held_by_me() == MANY - 1);
    CHECK(whenlock_leave_all(all, MANY - 1) == WHENLOCK_OK && are_idle());
    CHECK(whenlock_when_all(all, 2, NULL, try_to_leave, NULL, NULL) == WHENLOCK_OK && value == 1 && are_idle());
}

static void move_item(void *pair) { take_item(((struct box **)pair)[0]), add_item(((struct box **)pair)[1]); }
static bool can_move(void *pair) { return has_item(((struct box **)pair)[0]); }
static void draw(void *ticket) { *(long *)ticket = value++; }

/* Each thread moves items to the next one's box, so they name their regions in a circle. */
static whenlock_status pass_items_on(void) {
    long me;
    CHECK(whenlock_when(&region, NULL, draw, &me) == WHENLOCK_OK);
    struct box *pair[] = {&boxes[me], &boxes[(me + 1) % THREADS]};
    whenlock_t *regions[] = {&pair[0]->region, &pair[1]->region};
    for (int i = 0; i < ROUNDS; i++) CHECK(whenlock_when_all(regions, 2, can_move, move_item, pair, NULL) == WHENLOCK_OK);
    return WHENLOCK_OK;
}

static void opposite_orders_never_deadlock_and_no_item_is_seen_in_transit(void) {
    struct call calls[THREADS];
    whenlock_t *backwards[THREADS];
    set_up(), put(0), put(2);
    for (int i = 0; i < THREADS; i++) backwards[i] = all[THREADS - 1 - i], start(&calls[i], pass_items_on);
    for (int round = 0; round < ROUNDS; round++) {
        int64_t sum = 0;
        CHECK(whenlock_enter_all(backwards, THREADS, NULL, NULL, NULL) == WHENLOCK_OK);
        for (int i = 0; i < THREADS; i++) sum += boxes[i].items;
        CHECK(sum == 2 && whenlock_leave_all(all, THREADS) == WHENLOCK_OK);
    }
    for (int i = 0; i < THREADS; i++) CHECK(finish(&calls[i]) == WHENLOCK_OK);
    CHECK(boxes[0].items == 1 && boxes[2].items == 1 && are_idle());
}

static void take_alone(void *box) { CHECK(count_held_by_me() == 1 && inspect(&((struct box *)box)->region).held_by_me), take_item(box); }

static void a_choice_of_64_runs_one_body_and_holds_only_its_region(void) {
    struct call call;
    set_up();
    for (int i = 0; i < MANY; i++) arms[i].body = take_alone;
    for (size_t ready = 40; ready < 42; ready++) {
        start_in_line(&call, choose_of_many, MANY);
        put(ready);
        CHECK(finish(&call) == WHENLOCK_OK && chosen == ready && boxes[ready].items == 0 && are_idle());
    }
}

static void no_ready_arm_is_starved(void) {
    set_up();
    for (int i = 0; i < 4; i++) boxes[i].items = ROUNDS;
    for (int i = 0; i < ROUNDS; i++) CHECK(whenlock_choose_among(arms, 4, NULL, NULL) == WHENLOCK_OK);
    for (int i = 0; i < 4; i++) CHECK(boxes[i].items < ROUNDS);
}

static void a_held_region_does_not_hold_up_the_other_arms(void) {
    set_up();
    for (size_t busy = 0; busy < 2; busy++) {
        struct call call;
        put(1 - busy);
        CHECK(whenlock_enter(all[busy], NULL, NULL) == WHENLOCK_OK);
        start(&call, choose_of_two);
        CHECK(finish(&call) == WHENLOCK_OK && chosen == 1 - busy && whenlock_leave(all[busy]) == WHENLOCK_OK);
    }
}

static whenlock_status consume(void) {
    for (int i = 0; i < ROUNDS; i++) CHECK(whenlock_choose_among(arms, 4, NULL, NULL) == WHENLOCK_OK);
    return WHENLOCK_OK;
}

static void choosers_take_every_item_once(void) {
    struct call calls[THREADS];
    set_up();
    for (int i = 0; i < THREADS; i++) start(&calls[i], consume);
    for (int i = 0; i < THREADS * ROUNDS; i++) {
        put(i % 4);
        if (i % 8 == 0) pause_briefly();
    }
    for (int i = 0; i < THREADS; i++) CHECK(finish(&calls[i]) == WHENLOCK_OK);
    for (int i = 0; i < 4; i++) CHECK(boxes[i].items == 0);
}

static void arms_take_keys_fields_and_a_guards_context(void) {
    whenlock_options key = WHENLOCK_OPTIONS_INIT, field = key, context = key;
    set_up();
    key.key = count_items, key.key_ctx = &boxes[0], key.relation = WHENLOCK_AT_LEAST, key.target = 2;
    field.field = &boxes[1].items, field.relation = WHENLOCK_EQUAL, field.target = 2;
    context.guard_ctx = &boxes[2];
    arms[0].guard = arms[1].guard = NULL, arms[2].body = increment, arms[2].ctx = NULL;
    arms[0].options = &key, arms[1].options = &field, arms[2].options = &context;
    for (size_t ready = 0; ready < 3; ready++) {
        struct call call;
        if (ready < 2) put(ready);
        start_in_line(&call, choose_of_many, MANY);
        while (!dump_has(all[1], "key == 2")) pause_briefly();
        put(ready);
        CHECK(finish(&call) == WHENLOCK_OK && chosen == ready && boxes[ready].items == 1);
    }
    CHECK(value == 1);
}

static void two_arms_may_share_a_region(void) {
    struct call call;
    set_up();
    arms[0].region = arms[1].region = all[0], arms[0].guard = never;
    start_in_line(&call, choose_of_two, 1);
    CHECK(whenlock_when(all[0], NULL, add_item, &boxes[1]) == WHENLOCK_OK);
    CHECK(finish(&call) == WHENLOCK_OK && chosen == 1 && are_idle());
}

static void closing_fails_a_joint_call_and_drops_an_arm(void) {
    struct call call;
    set_up();
    start_in_line(&call, take_from_two, 2);
    CHECK(whenlock_close(all[0]) == WHENLOCK_OK && finish(&call) == WHENLOCK_CLOSED);
    CHECK(take_from_two() == WHENLOCK_CLOSED && are_idle());
    boxes[0].items = 1, put(1);
    CHECK(choose_of_two() == WHENLOCK_OK && chosen == 1);
    start(&call, choose_of_two);
    while (!dump_has(all[1], "has waited")) pause_briefly();
    CHECK(whenlock_close(all[1]) == WHENLOCK_OK && finish(&call) == WHENLOCK_CLOSED);
    CHECK(choose_of_two() == WHENLOCK_CLOSED && boxes[0].items == 1 && are_idle());
}

static void times_end_both_calls_and_errno_is_kept(void) {
    set_up();
    for (int i = 0; i < 2; i++) {
        uint64_t begun = whenlock_now();
        errno = EDOM;
        limits.timeout_ns = 0;
        CHECK(both_calls[i]() == WHENLOCK_TIMEOUT);
        limits.timeout_ns = 2 * MILLISECOND;
        CHECK(both_calls[i]() == WHENLOCK_TIMEOUT && whenlock_now() >= begun + 2 * MILLISECOND && errno == EDOM);

        CHECK(whenlock_enter_all(all, 2, NULL, NULL, NULL) == WHENLOCK_OK);
        CHECK(on_another_thread(both_calls[i]) == WHENLOCK_TIMEOUT && leave_two() == WHENLOCK_OK);

        limits.timeout_ns = WHENLOCK_FOREVER, limits.deadline_ns = whenlock_now() + 2 * MILLISECOND;
        CHECK(both_calls[i]() == WHENLOCK_TIMEOUT && whenlock_now() >= limits.deadline_ns && are_idle());
        put(0), put(1);
        CHECK(both_calls[i]() == WHENLOCK_OK);

        boxes[0].items = boxes[1].items = 0;
        limits.deadline_ns = WHENLOCK_FOREVER, limits.flags = WHENLOCK_ONLY_IF;
        CHECK(both_calls[i]() == WHENLOCK_GUARD_FALSE && are_idle());
        limits.flags = 0;
    }
}

static void tokens_end_both_calls(void) {
    set_up();
    for (int i = 0; i < 2; i++) {
        struct call call;
        whenlock_token_t *token = limits.token = malloc(sizeof *token);
        CHECK(whenlock_token_init(token, NULL, whenlock_now() + MILLISECOND) == WHENLOCK_OK);
        CHECK(both_calls[i]() == WHENLOCK_CANCELLED && whenlock_token_destroy(token) == WHENLOCK_OK);

        CHECK(whenlock_token_init(token, NULL, WHENLOCK_FOREVER) == WHENLOCK_OK);
        start_in_line(&call, both_calls[i], 2);
        CHECK(whenlock_token_destroy(token) == WHENLOCK_BUSY && whenlock_destroy(all[0]) == WHENLOCK_BUSY);
        CHECK(whenlock_token_cancel(token) == WHENLOCK_OK && finish(&call) == WHENLOCK_CANCELLED);
        boxes[0].items = boxes[1].items = 1;
        CHECK(both_calls[i]() == WHENLOCK_CANCELLED && are_idle() && whenlock_token_destroy(token) == WHENLOCK_OK);
        boxes[0].items = boxes[1].items = 0;
        free(token);
    }
}

static void check_refusal(whenlock_t *second, const whenlock_options *options, whenlock_status status) {
    whenlock_t *regions[] = {all[0], second};
    whenlock_region_arm two[] = {{all[0], NULL, must_not_run, NULL, NULL}, {second, NULL, must_not_run, NULL, NULL}};
    CHECK(whenlock_when_all(regions, 2, NULL, must_not_run, NULL, options) == status);
    CHECK(whenlock_enter_all(regions, 2, NULL, NULL, options) == status);
    CHECK(whenlock_choose_among(two, 2, NULL, options) == status);
    CHECK(!inspect(all[0]).held && (!second || !inspect(second).waiting));
}

static void misuse_is_refused_with_nothing_held(void) {
    static uint64_t memory[WHENLOCK_SHARED_HEADER_SIZE / 8];
    whenlock_options reading = WHENLOCK_OPTIONS_INIT, unknown = reading, timed = reading, keyed = reading;
    reading.flags = WHENLOCK_READ, unknown.flags = 1 << 20, timed.timeout_ns = 1;
    keyed.field = &boxes[0].items, keyed.relation = WHENLOCK_EQUAL;
    set_up();
    check_refusal(NULL, NULL, WHENLOCK_INVALID);
    check_refusal(all[1], &unknown, WHENLOCK_INVALID);
    check_refusal(all[1], &reading, WHENLOCK_UNSUPPORTED);
    CHECK(whenlock_shared_attach(&region, memory, sizeof memory, WHENLOCK_CREATE) == ATTACHED);
    if (ATTACHED == WHENLOCK_OK) check_refusal(&region, NULL, WHENLOCK_UNSUPPORTED);
    CHECK(!inspect(&region).held && whenlock_destroy(&region) == WHENLOCK_OK);
    for (int i = 1; i <= 3; i++) {
        CHECK(whenlock_enter_with(all[i], NULL, NULL, i == 3 ? &reading : NULL) == WHENLOCK_OK);
        check_refusal(all[i], NULL, WHENLOCK_DEADLOCK);
        CHECK(whenlock_leave(all[i]) == WHENLOCK_OK);
    }

    whenlock_t *twice[] = {all[0], all[1], all[0]};
    CHECK(whenlock_enter_all(twice, 3, NULL, NULL, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_enter_all(all, 0, NULL, NULL, NULL) == WHENLOCK_INVALID && whenlock_leave_all(all, 0) == WHENLOCK_INVALID);
    CHECK(whenlock_enter_all(NULL, 1, NULL, NULL, NULL) == WHENLOCK_INVALID && whenlock_leave_all(NULL, 1) == WHENLOCK_INVALID);
    CHECK(whenlock_when_all(all, 2, NULL, NULL, NULL, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_choose_among(arms, 0, NULL, NULL) == WHENLOCK_INVALID && whenlock_choose_among(NULL, 1, NULL, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_choose_among(arms, 2, NULL, &keyed) == WHENLOCK_INVALID);
    arms[1].options = &timed;
    CHECK(choose_of_two() == WHENLOCK_INVALID);
    arms[1].options = NULL, arms[1].body = NULL;
    CHECK(choose_of_two() == WHENLOCK_INVALID && are_idle());
}

static void a_call_names_just_so_many_regions(void) {
    enum { MOST = WHENLOCK_MOST_REGIONS };
    static whenlock_t regions[MOST + 1], *each[MOST + 1];
    static whenlock_region_arm choices[MOST + 1];
    for (int i = 0; i <= MOST; i++) {
        CHECK(whenlock_init(each[i] = &regions[i], i % 2 ? 0 : engine) == WHENLOCK_OK);
        choices[i] = (whenlock_region_arm){each[i], i == MOST - 1 ? NULL : never, increment, NULL, NULL};
    }
    CHECK(whenlock_when_all(each, MOST + 1, NULL, increment, NULL, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_when_all(each, SIZE_MAX, NULL, increment, NULL, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_choose_among(choices, MOST + 1, NULL, NULL) == WHENLOCK_INVALID && value == 0);
    CHECK(whenlock_when_all(each, MOST, NULL, increment, NULL, NULL) == WHENLOCK_OK);
    CHECK(whenlock_choose_among(choices, MOST, &chosen, NULL) == WHENLOCK_OK && chosen == MOST - 1 && value == 2);
}

static bool is_empty(void *box) { return !has_item(box); }

static void a_broken_invariant_is_reported_once_all_are_left(void) {
    whenlock_config config = WHENLOCK_CONFIG_INIT;
    config.invariant = is_empty, config.invariant_ctx = &boxes[0];
    set_up();
    CHECK(whenlock_configure(all[0], &config) == WHENLOCK_OK);
    CHECK(whenlock_when_all(all, 2, NULL, add_item, &boxes[1], NULL) == WHENLOCK_OK);
    CHECK(whenlock_when_all(all, 2, NULL, add_item, &boxes[0], NULL) == WHENLOCK_INVARIANT && are_idle());
    CHECK(whenlock_enter_all(all, 2, NULL, NULL, NULL) == WHENLOCK_OK && leave_two() == WHENLOCK_INVARIANT && are_idle());
    arms[0].body = add_item;
    CHECK(whenlock_choose_among(arms, 1, NULL, NULL) == WHENLOCK_INVARIANT && boxes[0].items == 2 && are_idle());
    CHECK(whenlock_destroy(all[0]) == WHENLOCK_OK);
}

static void dumps_show_both_calls(void) {
    const char *words[] = {"together with other regions when guard", "as one arm of a choice when guard"};
    set_up();
    for (int i = 0; i < 2; i++) {
        struct call call;
        start(&call, both_calls[i]);
        while (!dump_has(all[0], words[i]) || !dump_has(all[1], words[i])) pause_briefly();
        put(0), put(1);
        CHECK(finish(&call) == WHENLOCK_OK && !dump_has(all[0], words[i]) && !dump_has(all[1], words[i]));
    }
}

static struct box *on_heap;

static whenlock_status fill_the_heap_box(void) { return whenlock_when(&on_heap->region, NULL, add_item, on_heap); }

static void the_last_user_may_free_a_region_at_once(void) {
    set_up();
    for (int i = 0; i < ROUNDS; i++) {
        struct call call;
        struct box *box = on_heap = calloc(1, sizeof *box);
        whenlock_t *regions[] = {all[1], &box->region};
        CHECK(whenlock_init(&box->region, engine) == WHENLOCK_OK);
        arms[0].region = &box->region, arms[0].ctx = box;
        start(&call, fill_the_heap_box);
        CHECK((i % 2 ? choose_of_two() : whenlock_when_all(regions, 2, has_item, take_item, box, NULL)) == WHENLOCK_OK);
        free(box);
        CHECK(finish(&call) == WHENLOCK_OK);
    }
}

const struct test tests[] = {
    TEST(a_joint_guard_waits_for_64_regions_and_holds_none),
    TEST(regions_are_left_together_or_one_by_one),
    TEST(opposite_orders_never_deadlock_and_no_item_is_seen_in_transit),
    TEST(a_choice_of_64_runs_one_body_and_holds_only_its_region),
    TEST(no_ready_arm_is_starved),
    TEST(a_held_region_does_not_hold_up_the_other_arms),
    TEST(choosers_take_every_item_once),
    TEST(arms_take_keys_fields_and_a_guards_context),
    TEST(two_arms_may_share_a_region),
    TEST(closing_fails_a_joint_call_and_drops_an_arm),
    TEST(times_end_both_calls_and_errno_is_kept),
    TEST(tokens_end_both_calls),
    TEST(misuse_is_refused_with_nothing_held),
    TEST(a_call_names_just_so_many_regions),
    TEST(a_broken_invariant_is_reported_once_all_are_left),
    TEST(dumps_show_both_calls),
    TEST(the_last_user_may_free_a_region_at_once),
    {NULL, NULL},
};
