/* The waiter for event loops. EACH_WAY runs a test with a descriptor, and then with a callback. */
#define _DEFAULT_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "harness.h"

enum { CLIENTS = 8, ROUNDS = 200 };

enum by { DESCRIPTOR, CALLBACK };
#define EACH_WAY(by) for (enum by by = DESCRIPTOR; by <= CALLBACK; by++)

/* A waiter, and the context of its guard and its callback. It is freed as soon as the waiter is gone. */
struct client {
    whenlock_waiter_t *waiter;
    long wanted;
    sem_t woken;
};

static whenlock_options options = WHENLOCK_OPTIONS_INIT;

static bool has_enough(void *client) { return value >= ((struct client *)client)->wanted; }
static void wake(void *client) { CHECK(sem_post(&((struct client *)client)->woken) == 0); }

static struct client *join_with(whenlock_guard_fn guard, whenlock_wake_fn callback) {
    struct client *client = malloc(sizeof *client);
    client->wanted = 1;
    CHECK(sem_init(&client->woken, 0, 0) == 0);
    CHECK(whenlock_waiter_create(&client->waiter, &region, guard, client, callback, client, &options) == WHENLOCK_OK);
    CHECK((whenlock_waiter_fd(client->waiter) == -1) == (callback != NULL));
    return client;
}

static struct client *join(enum by by) { return join_with(has_enough, by == CALLBACK ? wake : NULL); }

static void withdraw(struct client *client) {
    CHECK(whenlock_waiter_destroy(client->waiter) == WHENLOCK_OK && sem_destroy(&client->woken) == 0);
    free(client);
}

static void until_signalled(struct client *client) {
    struct pollfd watched = {whenlock_waiter_fd(client->waiter), POLLIN, 0};
    CHECK(watched.fd == -1 ? sem_wait(&client->woken) == 0 : poll(&watched, 1, -1) == 1 && watched.revents == POLLIN);
}

static bool is_signalled(struct client *client) {
    struct pollfd watched = {whenlock_waiter_fd(client->waiter), POLLIN, 0};
    int posts = 0;
    CHECK(sem_getvalue(&client->woken, &posts) == 0);
    return posts > 0 || poll(&watched, 1, 0) == 1;
}

/* What an event loop does. */
static whenlock_status next_answer(struct client *client) {
    whenlock_status status;
    do until_signalled(client);
    while ((status = whenlock_waiter_enter(client->waiter)) == WHENLOCK_PENDING);
    return status;
}

static void take(struct client *client) {
    CHECK(next_answer(client) == WHENLOCK_OK && inspect(&region).held_by_me && value-- > 0);
    CHECK(whenlock_leave(&region) == WHENLOCK_OK);
}

static whenlock_status add_one(void) { return whenlock_when(&region, NULL, increment, NULL); }
static void put(void) { CHECK(add_one() == WHENLOCK_OK); }

static void it_is_signalled_only_once_its_guard_is_true(void) {
    EACH_WAY(by) {
        struct client *client = join(by);
        value = -2;
        for (int i = 0; i < 3; i++) {
            CHECK(!is_signalled(client) && whenlock_waiter_enter(client->waiter) == WHENLOCK_PENDING);
            CHECK(on_another_thread(add_one) == WHENLOCK_OK);
        }
        take(client);
        CHECK(!is_signalled(client) && inspect(&region).waiting == 1 && whenlock_destroy(&region) == WHENLOCK_BUSY);
        withdraw(client);
        CHECK(inspect(&region).waiting == 0);
    }
}

static void it_is_signalled_again_while_items_are_left(void) {
    EACH_WAY(by) {
        value = 3;
        struct client *client = join(by);
        for (int i = 0; i < 3; i++) take(client);
        CHECK(value == 0 && !is_signalled(client));
        withdraw(client);
    }
}

static void a_waiter_that_loses_its_item_goes_on_waiting(void) {
    EACH_WAY(by) {
        struct client *winner = join(by), *loser = join(by);
        put(), until_signalled(loser), take(winner);
        CHECK(whenlock_waiter_enter(loser->waiter) == WHENLOCK_PENDING && !is_signalled(loser));
        withdraw(winner), put(), take(loser), withdraw(loser);
    }
}

static struct client *other;
static whenlock_status try_the_other(void) { return whenlock_waiter_enter(other->waiter); }

static void it_does_not_block_on_a_held_region(void) {
    EACH_WAY(by) {
        CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
        value = 1, other = join(by);
        CHECK(try_the_other() == WHENLOCK_DEADLOCK && on_another_thread(try_the_other) == WHENLOCK_PENDING);
        CHECK(!is_signalled(other) && whenlock_leave(&region) == WHENLOCK_OK);
        take(other), withdraw(other);
    }
}

static void it_takes_a_field_and_shows_in_dumps(void) {
    static int64_t level;
    char dump[512];
    options.field = &level, options.relation = WHENLOCK_AT_LEAST, options.target = 2;
    struct client *client = join_with(NULL, NULL);
    CHECK(whenlock_dump(&region, dump, sizeof dump, NULL) == WHENLOCK_OK && strstr(dump, "key >= 2"));
    for (int i = 0; i < 2; i++) {
        CHECK(!is_signalled(client) && whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
        level++, value++;
        CHECK(whenlock_leave(&region) == WHENLOCK_OK);
    }
    take(client), withdraw(client);
}

static uint64_t deadline_of(struct client *client) {
    uint64_t deadline;
    CHECK(whenlock_waiter_deadline(client->waiter, &deadline) == WHENLOCK_OK);
    return deadline;
}

static void check_expiry(whenlock_status status, uint64_t earliest) {
    struct client *client = join(DESCRIPTOR);
    CHECK(next_answer(client) == status && whenlock_now() >= earliest);
    CHECK(!is_signalled(client) && deadline_of(client) == WHENLOCK_FOREVER && inspect(&region).waiting == 0);
    put();
    CHECK(!is_signalled(client));
    value = 0, withdraw(client);
}

static void the_descriptor_turns_readable_when_time_is_up(void) {
    whenlock_token_t token;
    options.timeout_ns = 0;
    check_expiry(WHENLOCK_TIMEOUT, 0);
    options.timeout_ns = 2 * MILLISECOND;
    check_expiry(WHENLOCK_TIMEOUT, whenlock_now() + options.timeout_ns);
    options.timeout_ns = WHENLOCK_FOREVER, options.deadline_ns = whenlock_now() + 2 * MILLISECOND;
    check_expiry(WHENLOCK_TIMEOUT, options.deadline_ns);
    uint64_t end = whenlock_now() + 2 * MILLISECOND;
    CHECK(whenlock_token_init(&token, NULL, end) == WHENLOCK_OK);
    options.deadline_ns = WHENLOCK_FOREVER, options.token = &token;
    check_expiry(WHENLOCK_CANCELLED, end);
}

static void a_callback_leaves_the_timer_to_the_loop(void) {
    options.timeout_ns = 2 * MILLISECOND;
    uint64_t begun = whenlock_now();
    struct client *client = join(CALLBACK);
    CHECK(deadline_of(client) >= begun + options.timeout_ns && deadline_of(client) <= whenlock_now() + options.timeout_ns);
    while (whenlock_now() < deadline_of(client)) pause_briefly();
    CHECK(!is_signalled(client) && whenlock_waiter_enter(client->waiter) == WHENLOCK_TIMEOUT);
    put();
    begun = whenlock_now();
    CHECK(whenlock_waiter_enter(client->waiter) == WHENLOCK_OK && deadline_of(client) >= begun + options.timeout_ns);
    CHECK(deadline_of(client) != WHENLOCK_FOREVER && whenlock_leave(&region) == WHENLOCK_OK);
    withdraw(client);
}

static whenlock_status cancel(void) { return whenlock_token_cancel(options.token); }
static whenlock_status close_region(void) { return whenlock_close(&region); }

static void check_ending(enum by by, whenlock_status (*end)(void), whenlock_status status) {
    struct call call;
    struct client *early = join(by);
    start(&call, end);
    CHECK(next_answer(early) == status && finish(&call) == WHENLOCK_OK);
    struct client *late = join(by);
    CHECK(next_answer(late) == status);
    withdraw(early), withdraw(late);
}

static void a_token_and_a_close_signal_it(void) {
    EACH_WAY(by) {
        options.token = calloc(1, sizeof *options.token);
        check_ending(by, cancel, WHENLOCK_CANCELLED);
        CHECK(whenlock_token_destroy(options.token) == WHENLOCK_OK);
        free(options.token), options.token = NULL;
        check_ending(by, close_region, WHENLOCK_CLOSED);
        CHECK(whenlock_destroy(&region) == WHENLOCK_OK && whenlock_init(&region, 0) == WHENLOCK_OK);
    }
}

static void only_if_does_not_wait_for_the_guard(void) {
    options.flags = WHENLOCK_ONLY_IF;
    EACH_WAY(by) {
        struct client *client = join(by);
        CHECK(next_answer(client) == WHENLOCK_GUARD_FALSE);
        withdraw(client);
    }
}

static void queued_waiters_are_signalled_one_at_a_time(void) {
    options.flags = WHENLOCK_QUEUED;
    EACH_WAY(by) {
        struct client *clients[CLIENTS];
        for (int i = 0; i < CLIENTS; i++) clients[i] = join(by);
        put();
        for (int turn = 0; turn < CLIENTS; turn++) {
            until_signalled(clients[turn]);
            for (int i = turn + 1; i < CLIENTS; i++) CHECK(!is_signalled(clients[i]));
            /* The turn passes on, from outside the region and from inside it. */
            if (turn % 2) CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
            withdraw(clients[turn]);
            if (turn % 2) CHECK(whenlock_leave(&region) == WHENLOCK_OK);
        }
        value = 0;
    }
}

static void a_waiter_that_is_never_tried_holds_up_no_thread(void) {
    struct call call;
    options.flags = WHENLOCK_QUEUED;
    struct client *client = join(DESCRIPTOR);
    start_waiter(&call, wait_until_positive);
    put();
    CHECK(finish(&call) == WHENLOCK_OK && value == 2);
    withdraw(client);
}

static whenlock_status consume(void) {
    EACH_WAY(by) {
        struct client *client = join(by);
        for (int i = 0; i < ROUNDS; i++) take(client);
        withdraw(client);
    }
    return WHENLOCK_OK;
}

static bool is_zero(void *unused) { return (void)unused, value == 0; }

static void loops_on_several_threads_take_every_item(void) {
    for (int queued = 0; queued < 2; queued++) {
        struct call calls[2];
        options.flags = queued ? WHENLOCK_QUEUED : 0;
        for (int i = 0; i < 2; i++) start(&calls[i], consume);
        for (int i = 0; i < 4 * ROUNDS; i++) CHECK(whenlock_when(&region, is_zero, increment, NULL) == WHENLOCK_OK);
        for (int i = 0; i < 2; i++) CHECK(finish(&calls[i]) == WHENLOCK_OK);
        CHECK(value == 0);
    }
}

static int count_entries(const char *path) {
    DIR *folder = opendir(path);
    int entries = 0;
    CHECK(folder != NULL);
    while (readdir(folder)) entries++;
    return closedir(folder), entries;
}

static void it_starts_no_thread_leaks_no_descriptor_and_keeps_errno(void) {
    int threads = count_entries("/proc/self/task"), descriptors = count_entries("/proc/self/fd");
    options.timeout_ns = 1000000 * MILLISECOND;
    EACH_WAY(by) {
        errno = EDOM;
        struct client *client = join(by);
        put(), take(client);
        CHECK(errno == EDOM && count_entries("/proc/self/task") == threads);
        CHECK(by == CALLBACK || fcntl(whenlock_waiter_fd(client->waiter), F_GETFD) == FD_CLOEXEC);
        withdraw(client);
        CHECK(count_entries("/proc/self/fd") == descriptors);
    }
}

static whenlock_status refusal(whenlock_t *r) {
    whenlock_waiter_t *waiter = (whenlock_waiter_t *)&waiter;
    whenlock_status status = whenlock_waiter_create(&waiter, r, NULL, NULL, NULL, NULL, &options);
    CHECK(waiter == NULL);
    return status;
}

static void misuse_is_refused(void) {
    static uint64_t memory[WHENLOCK_SHARED_HEADER_SIZE / 8];
    int descriptors = count_entries("/proc/self/fd");
    whenlock_t rem, shared;
    uint64_t deadline;
    CHECK(whenlock_init(&rem, WHENLOCK_REM) == WHENLOCK_OK && refusal(&rem) == WHENLOCK_UNSUPPORTED);
    CHECK(whenlock_shared_attach(&shared, memory, sizeof memory, WHENLOCK_CREATE) == ATTACHED);
    if (ATTACHED == WHENLOCK_OK) CHECK(refusal(&shared) == WHENLOCK_UNSUPPORTED && whenlock_destroy(&shared) == WHENLOCK_OK);
    CHECK(refusal(NULL) == WHENLOCK_INVALID);
    options.flags = WHENLOCK_READ;
    CHECK(refusal(&region) == WHENLOCK_UNSUPPORTED && count_entries("/proc/self/fd") == descriptors);
    CHECK(whenlock_waiter_create(NULL, &region, NULL, NULL, NULL, NULL, NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_waiter_enter(NULL) == WHENLOCK_INVALID && whenlock_waiter_destroy(NULL) == WHENLOCK_INVALID);
    CHECK(whenlock_waiter_fd(NULL) == -1 && whenlock_waiter_deadline(NULL, &deadline) == WHENLOCK_INVALID);

    struct rlimit usual, none;
    CHECK(getrlimit(RLIMIT_NOFILE, &usual) == 0);
    none = usual, none.rlim_cur = 0, options.flags = 0;
    CHECK(setrlimit(RLIMIT_NOFILE, &none) == 0 && refusal(&region) == WHENLOCK_SYSTEM && errno == EMFILE);
    CHECK(setrlimit(RLIMIT_NOFILE, &usual) == 0 && whenlock_destroy(&region) == WHENLOCK_OK);
}

static void it_is_freed_inside_the_region_that_it_entered(void) {
    EACH_WAY(by) {
        value = 1;
        struct client *client = join(by);
        CHECK(next_answer(client) == WHENLOCK_OK);
        withdraw(client);
        CHECK(whenlock_leave(&region) == WHENLOCK_OK && inspect(&region).waiting == 0);
    }
}

static void withdraw_itself(void *client) { withdraw(client); }

static void find_itself_busy(void *ctx) {
    struct client *client = ctx;
    CHECK(whenlock_waiter_destroy(client->waiter) == WHENLOCK_BUSY && whenlock_waiter_enter(client->waiter) == WHENLOCK_BUSY);
    wake(client);
}

static void it_is_freed_in_its_own_callback_unless_a_call_on_it_is_running(void) {
    options.flags = WHENLOCK_QUEUED;
    join_with(has_enough, withdraw_itself);
    struct client *next = join(CALLBACK);
    CHECK(on_another_thread(add_one) == WHENLOCK_OK && inspect(&region).waiting == 1);
    take(next), withdraw(next), put();
    next = join_with(has_enough, find_itself_busy);
    take(next), withdraw(next);
}

static sem_t stalled;
static _Thread_local bool is_leaver;
static whenlock_status add_one_and_stall(void) { return is_leaver = true, add_one(); }

/* On a leaver, it stays until the waiter is out of the line, and then uses its context. */
static bool stall_in_guard(void *client) {
    if (!is_leaver) return false;
    CHECK(sem_post(&stalled) == 0);
    until_waiting(&region, 0);
    return ++((struct client *)client)->wanted;
}

static void it_is_freed_only_after_a_leaver_is_out_of_its_guard(void) {
    CHECK(sem_init(&stalled, 0, 0) == 0);
    EACH_WAY(by) {
        struct call leaver;
        struct client *client = join_with(stall_in_guard, by == CALLBACK ? wake : NULL);
        int descriptor = whenlock_waiter_fd(client->waiter);
        start(&leaver, add_one_and_stall);
        CHECK(sem_wait(&stalled) == 0);
        withdraw(client);
        CHECK(fcntl(descriptor, F_GETFD) == -1 && finish(&leaver) == WHENLOCK_OK);
    }
}

static sem_t may_go_on;

static void stall_in_callback(void *ctx) {
    struct client *client = ctx;
    CHECK(sem_post(&stalled) == 0 && sem_wait(&may_go_on) == 0);
    /* The loop is on its way into whenlock_waiter_destroy. */
    for (int i = 0; i < 20; i++) pause_briefly();
    client->wanted++;
}

static void a_running_callback_delays_its_being_freed_but_no_entry(void) {
    struct call leaver;
    CHECK(sem_init(&stalled, 0, 0) == 0 && sem_init(&may_go_on, 0, 0) == 0);
    struct client *client = join_with(is_positive, stall_in_callback);
    start(&leaver, add_one);
    CHECK(sem_wait(&stalled) == 0 && whenlock_waiter_enter(client->waiter) == WHENLOCK_OK && value-- == 1);
    CHECK(whenlock_leave(&region) == WHENLOCK_OK && sem_post(&may_go_on) == 0);
    CHECK(whenlock_waiter_destroy(client->waiter) == WHENLOCK_OK && client->wanted == 2);
    free(client);
    CHECK(finish(&leaver) == WHENLOCK_OK);
}

static void flip(void *unused) { (void)unused, value = !value; }

static whenlock_status flip_until_closed(void) {
    whenlock_status status;
    while ((status = whenlock_when(&region, NULL, flip, NULL)) == WHENLOCK_OK) sched_yield();
    return status;
}

static void it_is_freed_at_any_moment_while_others_come_and_go(void) {
    struct call calls[2];
    for (int i = 0; i < 2; i++) start(&calls[i], flip_until_closed);
    for (int i = 0; i < 2 * ROUNDS; i++) {
        options.flags = i & 4 ? WHENLOCK_QUEUED : 0;
        struct client *client = join(i & 1 ? CALLBACK : DESCRIPTOR);
        if (i & 2) sched_yield();
        if (i & 8 && whenlock_waiter_enter(client->waiter) == WHENLOCK_OK) CHECK(value == 1 && whenlock_leave(&region) == WHENLOCK_OK);
        withdraw(client);
    }
    CHECK(whenlock_close(&region) == WHENLOCK_OK);
    for (int i = 0; i < 2; i++) CHECK(finish(&calls[i]) == WHENLOCK_CLOSED);
    CHECK(whenlock_destroy(&region) == WHENLOCK_OK);
}

const struct test tests[] = {
    TEST(it_is_signalled_only_once_its_guard_is_true),
    TEST(it_is_signalled_again_while_items_are_left),
    TEST(a_waiter_that_loses_its_item_goes_on_waiting),
    TEST(it_does_not_block_on_a_held_region),
    TEST(it_takes_a_field_and_shows_in_dumps),
    TEST(the_descriptor_turns_readable_when_time_is_up),
    TEST(a_callback_leaves_the_timer_to_the_loop),
    TEST(a_token_and_a_close_signal_it),
    TEST(only_if_does_not_wait_for_the_guard),
    TEST(queued_waiters_are_signalled_one_at_a_time),
    TEST(a_waiter_that_is_never_tried_holds_up_no_thread),
    TEST(loops_on_several_threads_take_every_item),
    TEST(it_starts_no_thread_leaks_no_descriptor_and_keeps_errno),
    TEST(misuse_is_refused),
    TEST(it_is_freed_inside_the_region_that_it_entered),
    TEST(it_is_freed_in_its_own_callback_unless_a_call_on_it_is_running),
    TEST(it_is_freed_only_after_a_leaver_is_out_of_its_guard),
    TEST(a_running_callback_delays_its_being_freed_but_no_entry),
    TEST(it_is_freed_at_any_moment_while_others_come_and_go),
    {NULL, NULL},
};
