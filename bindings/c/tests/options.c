/* Read mode, tokens, deadlines, enter-if, choice, and looking in. */
#include <string.h>

#include "harness.h"

static whenlock_token_t parent = WHENLOCK_TOKEN_INIT, child;

static whenlock_options flagged(uint32_t flags) {
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.flags = flags;
    return options;
}

static whenlock_status read_briefly(void) {
    whenlock_options reading = flagged(WHENLOCK_READ);
    whenlock_status status = whenlock_enter_with(&region, NULL, NULL, &reading);
    return status ? status : whenlock_leave(&region);
}

static whenlock_status leave(void) { return whenlock_leave(&region); }

static void readers_share_and_cannot_upgrade(void) {
    whenlock_options reading = flagged(WHENLOCK_READ);
    whenlock_status status = whenlock_enter_with(&region, NULL, NULL, &reading);
    CHECK(status == (engine == WHENLOCK_REM ? WHENLOCK_UNSUPPORTED : WHENLOCK_OK));
    if (status != WHENLOCK_OK) return;
    CHECK(inspect(&region).read_by_me && on_another_thread(read_briefly) == WHENLOCK_OK);
    CHECK(on_another_thread(try_to_enter) == WHENLOCK_TIMEOUT && on_another_thread(leave) == WHENLOCK_NOT_HELD);
    CHECK(try_to_enter() == WHENLOCK_DEADLOCK && read_briefly() == WHENLOCK_DEADLOCK);
    CHECK(whenlock_await_for(&region, never, NULL, MILLISECOND) == WHENLOCK_TIMEOUT && inspect(&region).read_by_me);
    CHECK(whenlock_destroy(&region) == WHENLOCK_BUSY && leave() == WHENLOCK_OK && leave() == WHENLOCK_NOT_HELD);

    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    CHECK(whenlock_await_with(&region, NULL, NULL, &reading) == WHENLOCK_INVALID && leave() == WHENLOCK_OK);
}

static whenlock_status wait_with_child(void) {
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.token = &child;
    return whenlock_delegate_with(&region, is_positive, increment, NULL, &options);
}

static void a_token_ends_waits_and_cannot_be_destroyed_in_use(void) {
    struct call call;
    CHECK(whenlock_token_init(&child, &parent, WHENLOCK_FOREVER) == WHENLOCK_OK);
    start_waiter(&call, wait_with_child);
    CHECK(whenlock_token_destroy(&child) == WHENLOCK_BUSY && whenlock_token_destroy(&parent) == WHENLOCK_BUSY);
    CHECK(whenlock_token_status(&child) == WHENLOCK_OK && whenlock_token_cancel(&parent) == WHENLOCK_OK);
    CHECK(finish(&call) == WHENLOCK_CANCELLED && whenlock_token_status(&child) == WHENLOCK_CANCELLED);
    value = 1;
    CHECK(wait_with_child() == WHENLOCK_CANCELLED && value == 1);
    CHECK(whenlock_token_destroy(&child) == WHENLOCK_OK && whenlock_token_destroy(&parent) == WHENLOCK_OK);
    CHECK(whenlock_token_cancel(NULL) == WHENLOCK_INVALID && whenlock_token_init(&child, &child, 0) == WHENLOCK_INVALID);
}

static whenlock_status sleep_on_child(void) { return whenlock_token_wait(&child, WHENLOCK_FOREVER); }

static void a_token_is_waited_for_alone(void) {
    struct call call;
    uint64_t end = whenlock_now() + MILLISECOND;
    CHECK(whenlock_token_init(&child, &parent, WHENLOCK_FOREVER) == WHENLOCK_OK);
    start(&call, sleep_on_child);
    CHECK(whenlock_token_wait(&child, 0) == WHENLOCK_TIMEOUT);
    CHECK(whenlock_token_wait(&child, MILLISECOND) == WHENLOCK_TIMEOUT && whenlock_now() >= end);
    CHECK(whenlock_token_cancel(&parent) == WHENLOCK_OK && finish(&call) == WHENLOCK_CANCELLED);
    CHECK(whenlock_token_wait(&child, 0) == WHENLOCK_CANCELLED && whenlock_token_wait(NULL, 0) == WHENLOCK_INVALID);
    CHECK(whenlock_token_destroy(&child) == WHENLOCK_OK);
}

static void a_tokens_deadline_is_the_earliest_of_its_family(void) {
    uint64_t end = whenlock_now() + MILLISECOND, found;
    CHECK(whenlock_token_deadline(&parent, &found) == WHENLOCK_OK && found == WHENLOCK_FOREVER);
    CHECK(whenlock_token_init(&parent, NULL, end) == WHENLOCK_OK && whenlock_token_init(&child, &parent, end + 1) == WHENLOCK_OK);
    CHECK(whenlock_token_deadline(&child, &found) == WHENLOCK_OK && found == end);
    CHECK(sleep_on_child() == WHENLOCK_CANCELLED && whenlock_now() >= end);
    CHECK(whenlock_token_deadline(NULL, &found) == WHENLOCK_INVALID && whenlock_token_deadline(&child, NULL) == WHENLOCK_INVALID);
}

static whenlock_status await_with_child(void) {
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.token = &child;
    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    whenlock_status status = whenlock_await_with(&region, never, NULL, &options);
    return leave() ? WHENLOCK_NOT_HELD : status;
}

static void a_token_is_in_use_until_an_await_has_come_back(void) {
    struct call call;
    whenlock_config config = WHENLOCK_CONFIG_INIT;
    config.flags = WHENLOCK_COUNTERS;
    CHECK(whenlock_configure(&region, &config) == WHENLOCK_OK);
    start_waiter(&call, await_with_child);
    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    uint64_t sleeps = inspect(&region).sleeps;
    CHECK(whenlock_token_cancel(&child) == WHENLOCK_OK);
    while (inspect(&region).sleeps == sleeps) pause_briefly(); /* it is waiting to come back */
    CHECK(whenlock_token_destroy(&child) == WHENLOCK_BUSY);
    CHECK(leave() == WHENLOCK_OK && finish(&call) == WHENLOCK_CANCELLED);
    CHECK(whenlock_token_destroy(&child) == WHENLOCK_OK && whenlock_destroy(&region) == WHENLOCK_OK);
}

static void deadlines_are_on_the_monotonic_clock(void) {
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.deadline_ns = (uint64_t)now_ns() + MILLISECOND;
    CHECK(whenlock_enter_with(&region, never, NULL, &options) == WHENLOCK_TIMEOUT && whenlock_now() >= options.deadline_ns);
    CHECK(whenlock_token_init(&child, NULL, options.deadline_ns + MILLISECOND) == WHENLOCK_OK);
    CHECK(wait_with_child() == WHENLOCK_CANCELLED && whenlock_now() >= options.deadline_ns + MILLISECOND);
    CHECK(whenlock_when_with(&region, NULL, increment, NULL, &options) == WHENLOCK_OK);
}

static void only_if_does_not_wait_for_the_guard(void) {
    whenlock_options only_if = flagged(WHENLOCK_ONLY_IF);
    CHECK(whenlock_when_with(&region, is_positive, increment, NULL, &only_if) == WHENLOCK_GUARD_FALSE);
    value = 1;
    CHECK(whenlock_delegate_with(&region, is_positive, increment, NULL, &only_if) == WHENLOCK_OK && value == 2);
}

static void count_run(void *runs) { ++*(int *)runs; }

static void choose_runs_exactly_one_true_arm_and_starves_none(void) {
    int runs[3] = {0}, reported[3] = {0};
    whenlock_arm arms[] = {{NULL, count_run, &runs[0]}, {never, count_run, &runs[1]}, {NULL, count_run, &runs[2]}};
    for (int i = 0; i < 20; i++) {
        size_t chosen;
        CHECK(whenlock_choose(&region, arms, 3, &chosen, NULL) == WHENLOCK_OK);
        reported[chosen]++;
    }
    CHECK(memcmp(runs, reported, sizeof runs) == 0 && runs[0] > 0 && runs[1] == 0 && runs[2] > 0);
    arms[1].body = NULL;
    CHECK(whenlock_choose(&region, arms, 3, NULL, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_choose(&region, arms, 0, NULL, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_choose(&region, NULL, 1, NULL, NULL) == WHENLOCK_INVALID);
}

static bool is_below_two(void *unused) { return (void)unused, value < 2; }
static whenlock_status delegate_when_positive(void) { return whenlock_delegate(&region, is_positive, increment, NULL); }

static void a_configured_region_has_a_name_an_invariant_and_counters(void) {
    char name[] = "jobs", text[400];
    whenlock_config config = {sizeof config, name, is_below_two, NULL, WHENLOCK_COUNTERS};
    CHECK(whenlock_configure(&region, &config) == WHENLOCK_OK && whenlock_configure(&region, &config) == WHENLOCK_BUSY);
    name[0] = 'x';
    CHECK(strcmp(inspect(&region).name, "jobs") == 0);

    struct call call;
    size_t length;
    start_waiter(&call, delegate_when_positive);
    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    CHECK(whenlock_dump(&region, text, sizeof text, &length) == WHENLOCK_OK && length == strlen(text));
    CHECK(strstr(text, "region \"jobs\"") && strstr(text, "held by thread") && strstr(text, "has waited"));
    CHECK(whenlock_dump(&region, text, 4, &length) == WHENLOCK_OK && strcmp(text, "reg") == 0 && length > 4);
    CHECK(whenlock_dump(&region, NULL, 0, NULL) == WHENLOCK_OK && whenlock_dump(&region, NULL, 1, NULL) == WHENLOCK_INVALID);
    value = 1;
    CHECK(leave() == WHENLOCK_OK && finish(&call) == WHENLOCK_INVARIANT && value == 2);

    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    CHECK(whenlock_await(&region, never, NULL) == WHENLOCK_INVARIANT && leave() == WHENLOCK_INVARIANT);
    whenlock_info info = inspect(&region);
    CHECK(!info.held && info.entries == 4 && info.sleeps > 0 && info.guard_calls > 1);
    CHECK(whenlock_destroy(&region) == WHENLOCK_OK && try_to_enter() == WHENLOCK_CLOSED);
}

static void the_library_is_the_headers_version(void) { CHECK(strcmp(whenlock_version(), WHENLOCK_VERSION) == 0); }

const struct test tests[] = {
    TEST(readers_share_and_cannot_upgrade),
    TEST(a_token_ends_waits_and_cannot_be_destroyed_in_use),
    TEST(a_token_is_waited_for_alone),
    TEST(a_tokens_deadline_is_the_earliest_of_its_family),
    TEST(a_token_is_in_use_until_an_await_has_come_back),
    TEST(deadlines_are_on_the_monotonic_clock),
    TEST(only_if_does_not_wait_for_the_guard),
    TEST(choose_runs_exactly_one_true_arm_and_starves_none),
    TEST(a_configured_region_has_a_name_an_invariant_and_counters),
    TEST(the_library_is_the_headers_version),
    {NULL, NULL},
};
