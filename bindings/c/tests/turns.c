/* Whose turn it is: nobody starves, and a fair region keeps a strict order. `value` counts free permits. */
#define _DEFAULT_SOURCE
#include <poll.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <string.h>

#include "harness.h"

enum { CLIENTS = 10, ROUNDS = 20 };

/* How a client waits. MIXED gives each client of a line another way. */
enum way { THREAD, DESCRIPTOR, CALLBACK, QUEUED_DESCRIPTOR, QUEUED_CALLBACK, MIXED };
#define EACH_WAY(it, first, last) for (enum way it = first; it <= last; it++)

static enum way way_of(enum way way, int index) { return way == MIXED ? (enum way)(index % MIXED) : way; }

struct client {
    enum way way;
    whenlock_guard_fn guard;
    whenlock_options options;
    whenlock_waiter_t *waiter;
    sem_t woken;
    pthread_t thread;
    whenlock_status status;
    int turns;
};

static struct client clients[CLIENTS];

/* Who has had each turn so far. The region protects these. */
static struct client *served[CLIENTS * ROUNDS];
static int turns;

static void begin(uint32_t flags) {
    whenlock_config config = WHENLOCK_CONFIG_INIT;
    config.flags = WHENLOCK_COUNTERS;
    CHECK(whenlock_destroy(&region) == WHENLOCK_OK && whenlock_init(&region, flags) == WHENLOCK_OK);
    CHECK(whenlock_configure(&region, &config) == WHENLOCK_OK);
    value = turns = 0;
}

static struct client *client(int index, enum way way) {
    clients[index] = (struct client){.way = way, .guard = is_positive, .options = WHENLOCK_OPTIONS_INIT};
    clients[index].options.flags = way >= QUEUED_DESCRIPTOR ? WHENLOCK_QUEUED : 0;
    return &clients[index];
}

static void enter(whenlock_guard_fn guard) { CHECK(whenlock_enter(&region, guard, NULL) == WHENLOCK_OK); }
static void leave(void) { CHECK(whenlock_leave(&region) == WHENLOCK_OK); }
static void give(long permits) { enter(NULL), value += permits, leave(); }
static void nothing(void *unused) { (void)unused; }

/* An event loop's side. */

static void wake(void *me) { CHECK(sem_post(&((struct client *)me)->woken) == 0); }

static struct client *make_waiter(struct client *me) {
    whenlock_wake_fn callback = me->way == CALLBACK || me->way == QUEUED_CALLBACK ? wake : NULL;
    CHECK(sem_init(&me->woken, 0, 0) == 0);
    CHECK(whenlock_waiter_create(&me->waiter, &region, me->guard, me, callback, me, &me->options) == WHENLOCK_OK);
    return me;
}

static void destroy_waiter(struct client *me) {
    CHECK(whenlock_waiter_destroy(me->waiter) == WHENLOCK_OK && sem_destroy(&me->woken) == 0);
}

static void until_signalled(struct client *me) {
    struct pollfd watched = {whenlock_waiter_fd(me->waiter), POLLIN, 0};
    uint64_t deadline;
    CHECK(whenlock_waiter_deadline(me->waiter, &deadline) == WHENLOCK_OK);
    if (watched.fd != -1) {
        CHECK(poll(&watched, 1, -1) == 1);
    } else if (deadline == WHENLOCK_FOREVER) {
        CHECK(sem_wait(&me->woken) == 0);
    } else {
        while (sem_trywait(&me->woken) != 0 && whenlock_now() < deadline) pause_briefly();
    }
}

/* Enters in the client's own way, or says why not. */
static whenlock_status wait_to_enter(struct client *me) {
    if (me->way == THREAD) return whenlock_enter_with(&region, me->guard, me, &me->options);
    whenlock_status status;
    make_waiter(me);
    do until_signalled(me);
    while ((status = whenlock_waiter_enter(me->waiter)) == WHENLOCK_PENDING);
    destroy_waiter(me);
    return status;
}

/* Clients on threads of their own. */

static void *take_a_permit(void *ctx) {
    struct client *me = ctx;
    me->status = wait_to_enter(me);
    if (me->status == WHENLOCK_OK) value--, served[turns++] = me, leave();
    return NULL;
}

static void launch(struct client *me, void *(*run)(void *)) { CHECK(pthread_create(&me->thread, NULL, run, me) == 0); }

static struct client *line_up(struct client *me, void *(*run)(void *)) {
    uint32_t before = inspect(&region).waiting;
    launch(me, run);
    until_waiting(&region, before + 1);
    return me;
}

static whenlock_status outcome(struct client *me) {
    CHECK(pthread_join(me->thread, NULL) == 0);
    return me->status;
}

/* An ordinary region. */

static bool has_permit_or_is_over(void *unused) { return (void)unused, value > 0 || turns > 0; }

/* Gives the permit back and asks again at once, until the one waiter gets it. Returns how often it did not. */
static int passings_over(void) {
    for (int count = 0;; count++) {
        uint64_t sleeps = inspect(&region).sleeps;
        give(1);
        enter(has_permit_or_is_over);
        if (turns > 0) return leave(), count;
        value--, leave();
        while (inspect(&region).sleeps == sleeps) pause_briefly(); /* until the waiter has lost */
    }
}

static void a_client_that_asks_again_at_once_cannot_keep_the_permit(void) {
    /* A late loop is passed over twice for each lease, and the watchdog has time for 13 doublings. */
    enum { THREADS_BOUND = 1, LOOPS_BOUND = 1 + 2 * 13 };
    EACH_WAY(way, THREAD, QUEUED_CALLBACK) {
        for (int round = 0; round < ROUNDS; round++) {
            begin(0);
            struct client *waiter = line_up(client(0, way), take_a_permit);
            CHECK(passings_over() <= (way == THREAD ? THREADS_BOUND : LOOPS_BOUND));
            CHECK(outcome(waiter) == WHENLOCK_OK);
        }
    }
}

/* Nobody stops asking until everybody has had enough, so a client that starves meets the watchdog. */
static void *use_the_pool(void *ctx) {
    struct client *me = ctx;
    while ((me->status = wait_to_enter(me)) == WHENLOCK_OK) {
        value--;
        if (++me->turns == ROUNDS && ++turns == CLIENTS) whenlock_close(&region);
        leave();
        pause_briefly();
        if ((me->status = whenlock_when(&region, NULL, increment, NULL)) != WHENLOCK_OK) break;
    }
    return NULL;
}

static void a_busy_pool_serves_every_client(void) {
    EACH_WAY(way, THREAD, MIXED) {
        begin(0);
        for (int i = 0; i < CLIENTS; i++) line_up(client(i, way_of(way, i)), use_the_pool);
        give(2);
        for (int i = 0; i < CLIENTS; i++) CHECK(outcome(&clients[i]) == WHENLOCK_CLOSED && clients[i].turns >= ROUNDS);
    }
}

/* A fair region. */

static void fairness_is_refused_where_it_cannot_be_kept(void) {
    whenlock_t other;
    void *state;
    size_t size = 8;
    CHECK(whenlock_init(&other, WHENLOCK_FAIR | WHENLOCK_REM) == WHENLOCK_UNSUPPORTED);
    CHECK(whenlock_init(&other, WHENLOCK_FAIR | WHENLOCK_READ) == WHENLOCK_INVALID);
    CHECK(whenlock_shared_open(&other, "whenlock-fair", WHENLOCK_FAIR, &state, &size) == WHENLOCK_UNSUPPORTED);
    CHECK(whenlock_enter_with(&region, NULL, NULL, &(whenlock_options){.size = sizeof(whenlock_options), .flags = WHENLOCK_FAIR}) ==
          WHENLOCK_INVALID);
}

static void a_dump_says_that_a_region_is_fair(void) {
    char text[200];
    CHECK(whenlock_dump(&region, text, sizeof text, NULL) == WHENLOCK_OK && !strstr(text, "fair"));
    begin(WHENLOCK_FAIR);
    CHECK(whenlock_dump(&region, text, sizeof text, NULL) == WHENLOCK_OK && strstr(text, "(relay, fair)"));
}

static int64_t permits(void *unused) { return (void)unused, value; }

/* A guard of its own, one that it shares with others, or a key. */
static struct client *vary_guard(struct client *me, int index) {
    if (index % 3 == 1) me->options.guard_ctx = &value;
    if (index % 3 == 2) {
        me->guard = NULL, me->options.key = permits;
        me->options.relation = WHENLOCK_AT_LEAST, me->options.target = CLIENTS - index;
    }
    return me;
}

static void waiters_enter_in_order_whatever_their_guards_and_a_newcomer_goes_last(void) {
    EACH_WAY(way, THREAD, MIXED) {
        for (int round = 0; round < ROUNDS; round++) {
            begin(WHENLOCK_FAIR);
            for (int i = 0; i < CLIENTS; i++) line_up(vary_guard(client(i, way_of(way, i + round)), i), take_a_permit);
            give(CLIENTS);
            enter(NULL);
            CHECK(turns == CLIENTS);
            leave();
            for (int i = 0; i < CLIENTS; i++) CHECK(outcome(&clients[i]) == WHENLOCK_OK && served[i] == &clients[i]);
        }
    }
}

static void a_waiter_whose_guard_is_false_holds_nobody_up_and_keeps_its_place(void) {
    EACH_WAY(way, THREAD, QUEUED_CALLBACK) {
        begin(WHENLOCK_FAIR);
        struct client *large = client(0, way);
        large->guard = NULL, large->options.key = permits;
        large->options.relation = WHENLOCK_AT_LEAST, large->options.target = 2;
        line_up(large, take_a_permit);
        struct client *small = line_up(client(1, way), take_a_permit), *last = line_up(client(2, way), take_a_permit);
        give(1);
        CHECK(outcome(small) == WHENLOCK_OK);
        give(2);
        CHECK(outcome(large) == WHENLOCK_OK && outcome(last) == WHENLOCK_OK && served[1] == large);
    }
}

/* It keeps the permit until all the others are in line, so that the order of arrival is known. */
static void *use_the_pool_in_step(void *ctx) {
    struct client *me = ctx;
    while ((me->status = wait_to_enter(me)) == WHENLOCK_OK) {
        value--, served[turns++] = me;
        if (turns == CLIENTS * ROUNDS) return whenlock_close(&region), leave(), NULL;
        leave();
        until_waiting(&region, CLIENTS - 1);
        give(1);
    }
    return NULL;
}

static void a_fair_pool_passes_nobody_over(void) {
    EACH_WAY(way, THREAD, MIXED) {
        begin(WHENLOCK_FAIR);
        for (int i = 0; i < CLIENTS; i++) line_up(client(i, way_of(way, i)), use_the_pool_in_step);
        give(1);
        for (int i = 0; i < CLIENTS; i++) outcome(&clients[i]);
        for (int turn = 0; turn < CLIENTS * ROUNDS; turn++) CHECK(served[turn] == &clients[turn % CLIENTS]);
    }
}

static void a_state_that_lasts_for_one_body_is_not_missed(void) {
    EACH_WAY(way, THREAD, QUEUED_CALLBACK) {
        for (int round = 0; round < ROUNDS; round++) {
            begin(WHENLOCK_FAIR);
            struct client *waiter = line_up(client(0, way), take_a_permit);
            give(1);
            enter(NULL), value = 0, leave();
            CHECK(turns == 1 && outcome(waiter) == WHENLOCK_OK);
        }
    }
}

static void a_waiter_that_times_out_leaves_the_line_in_order(void) {
    EACH_WAY(way, THREAD, QUEUED_CALLBACK) {
        begin(WHENLOCK_FAIR);
        enter(NULL), value = 2;
        struct client *first = line_up(client(0, way), take_a_permit), *brief = client(1, way);
        brief->options.timeout_ns = MILLISECOND;
        launch(brief, take_a_permit);
        CHECK(outcome(brief) == WHENLOCK_TIMEOUT);
        struct client *last = line_up(client(2, way), take_a_permit);
        leave();
        CHECK(outcome(first) == WHENLOCK_OK && outcome(last) == WHENLOCK_OK && served[0] == first);
    }
}

/* Whether the first takes the permit depends on a race. If it does not, the second must. */
static void a_waiter_that_gives_up_as_its_turn_comes_passes_it_on(void) {
    EACH_WAY(way, THREAD, QUEUED_CALLBACK) {
        for (int round = 0; round < 2 * ROUNDS; round++) {
            begin(WHENLOCK_FAIR);
            whenlock_token_t token;
            CHECK(whenlock_token_init(&token, NULL, WHENLOCK_FOREVER) == WHENLOCK_OK);
            struct client *first = client(0, way);
            bool is_timed = round % 2;
            uint64_t end = is_timed ? whenlock_now() + 2 * MILLISECOND : 0, sleeps = inspect(&region).sleeps;
            first->options.token = &token;
            if (is_timed) first->options.deadline_ns = end;
            launch(first, take_a_permit);
            while (inspect(&region).sleeps == sleeps && !(is_timed && whenlock_now() >= end)) pause_briefly();
            struct client *second = client(1, way);
            launch(second, take_a_permit);
            while (is_timed ? whenlock_now() < end : inspect(&region).waiting < 2) pause_briefly();

            enter(NULL), value++;
            if (!is_timed) whenlock_token_cancel(&token);
            leave();
            if (outcome(first) == WHENLOCK_OK) give(1);
            else CHECK(first->status == (is_timed ? WHENLOCK_TIMEOUT : WHENLOCK_CANCELLED));
            CHECK(outcome(second) == WHENLOCK_OK && value == 0 && whenlock_token_destroy(&token) == WHENLOCK_OK);
        }
    }
}

static void a_waiter_that_is_destroyed_passes_its_turn_on_at_once(void) {
    EACH_WAY(way, DESCRIPTOR, QUEUED_CALLBACK) {
        begin(WHENLOCK_FAIR);
        struct client *first = make_waiter(client(0, way)), *second = make_waiter(client(1, way));
        give(1), until_signalled(first), destroy_waiter(first), until_signalled(second);
        CHECK(whenlock_waiter_enter(second->waiter) == WHENLOCK_OK);
        leave(), destroy_waiter(second);
    }
}

/* Loops that are slow to come. */

/* A waiter of this thread's loop, for which the region is being kept, with one permit free. */
static struct client *kept_waiter(uint32_t flags, enum way way) {
    begin(flags);
    struct client *waiter = make_waiter(client(0, way));
    if (flags != WHENLOCK_FAIR) {
        give(1), until_signalled(waiter), give(-1);
        CHECK(whenlock_waiter_enter(waiter->waiter) == WHENLOCK_PENDING);
    }
    give(1), until_signalled(waiter);
    return waiter;
}

static void a_blocking_entry_does_not_wait_for_its_own_loops_waiter(void) {
    for (int is_fair = 0; is_fair < 2; is_fair++) {
        EACH_WAY(way, DESCRIPTOR, QUEUED_CALLBACK) {
            struct client *waiter = kept_waiter(is_fair ? WHENLOCK_FAIR : 0, way);
            uint64_t sleeps = inspect(&region).sleeps;
            for (int i = 0; i < ROUNDS; i++) enter(is_positive), leave();
            CHECK(inspect(&region).sleeps == sleeps);
            CHECK(whenlock_waiter_enter(waiter->waiter) == WHENLOCK_OK);
            leave(), destroy_waiter(waiter);
        }
    }
}

static void goes_past_a_waiter_that_is_never_tried(uint32_t flags, enum way stopped, enum way way) {
    struct client *waiter = kept_waiter(flags, stopped);
    launch(client(1, way), take_a_permit);
    CHECK(outcome(&clients[1]) == WHENLOCK_OK);
    destroy_waiter(waiter);
}

/* Queued waiters have promised to come, and so may wait for each other for good. */
static void a_waiter_that_is_never_tried_holds_nobody_up_for_good(void) {
    EACH_WAY(stopped, DESCRIPTOR, QUEUED_CALLBACK) {
        enum way last = stopped >= QUEUED_DESCRIPTOR ? CALLBACK : QUEUED_CALLBACK;
        EACH_WAY(way, THREAD, last) goes_past_a_waiter_that_is_never_tried(0, stopped, way);
    }
}

/* Each of these takes a second. */
static void nor_does_it_in_a_fair_region(void) {
    goes_past_a_waiter_that_is_never_tried(WHENLOCK_FAIR, QUEUED_DESCRIPTOR, THREAD);
    goes_past_a_waiter_that_is_never_tried(WHENLOCK_FAIR, CALLBACK, QUEUED_DESCRIPTOR);
    goes_past_a_waiter_that_is_never_tried(WHENLOCK_FAIR, DESCRIPTOR, CALLBACK);
}

/* Several regions. */

static whenlock_t other;
static atomic_bool is_leaver_in_guard, is_over;
static _Thread_local bool is_leaver;

/* A leaver stays in it until the choice has acted on the news from `other`, and then enters that. */
static bool enters_the_other_region(void *unused) {
    if (is_leaver) {
        is_leaver_in_guard = true;
        while (!is_over || (inspect(&region).waiting > 0 && !inspect(&other).held)) pause_briefly();
    }
    CHECK(whenlock_when(&other, NULL, nothing, unused) == WHENLOCK_OK);
    return false;
}

static whenlock_status choose_between_both(void) {
    whenlock_region_arm arms[] = {{&region, enters_the_other_region, nothing, NULL, NULL}, {&other, is_positive, nothing, NULL, NULL}};
    return whenlock_choose_among(arms, 2, NULL, NULL);
}

static whenlock_status leave_and_test_guards(void) {
    is_leaver = true;
    while (!is_leaver_in_guard) enter(NULL), leave();
    return WHENLOCK_OK;
}

static void an_arms_guard_may_enter_the_region_of_another_arm(void) {
    struct call chooser, leaver;
    start(&chooser, choose_between_both);
    until_waiting(&region, 1), until_waiting(&other, 1);
    start(&leaver, leave_and_test_guards);
    while (!is_leaver_in_guard) pause_briefly();
    CHECK(whenlock_when(&other, NULL, increment, NULL) == WHENLOCK_OK);
    is_over = true;
    CHECK(finish(&chooser) == WHENLOCK_OK && finish(&leaver) == WHENLOCK_OK);
}

static atomic_int reads;

/* It leaves only once the other reader has joined it, or is kept out. So the region is never free by chance. */
static whenlock_status read_in_relays(void) {
    whenlock_options read = WHENLOCK_OPTIONS_INIT;
    read.flags = WHENLOCK_READ;
    while (!is_over) {
        CHECK(whenlock_enter_with(&region, NULL, NULL, &read) == WHENLOCK_OK);
        for (int mine = ++reads; reads == mine && inspect(&region).waiting < 2 && !is_over;) pause_briefly();
        leave();
    }
    return WHENLOCK_OK;
}

static whenlock_t *both[] = {&other, &region};

static void when_all_gets_in_beside_readers_that_overlap(void) {
    for (int is_fair = 0; is_fair < 2; is_fair++) {
        begin(is_fair ? WHENLOCK_FAIR : 0);
        struct call readers[2];
        is_over = false;
        start(&readers[0], read_in_relays), start(&readers[1], read_in_relays);
        for (int round = 0; round < ROUNDS; round++) {
            for (int before = reads; reads < before + 3;) pause_briefly();
            CHECK(whenlock_when_all(both, 2, NULL, nothing, NULL, NULL) == WHENLOCK_OK);
        }
        is_over = true;
        CHECK(finish(&readers[0]) == WHENLOCK_OK && finish(&readers[1]) == WHENLOCK_OK);
    }
}

static whenlock_status enter_both(void) { return whenlock_when_all(both, 2, NULL, nothing, NULL, NULL); }

static void closing_one_region_reaches_a_when_all_that_waits_for_another(void) {
    struct call call;
    enter(NULL);
    start(&call, enter_both);
    until_waiting(&region, 1);
    CHECK(whenlock_close(&other) == WHENLOCK_OK && finish(&call) == WHENLOCK_CLOSED);
    leave();
}

enum { MOST_ARMS = 1024 };

static whenlock_status choose_among_the_most_arms(void) {
    static whenlock_region_arm arms[MOST_ARMS];
    for (int i = 0; i < MOST_ARMS; i++) arms[i] = (whenlock_region_arm){&region, is_positive, nothing, NULL, NULL};
    return whenlock_choose_among(arms, MOST_ARMS, NULL, NULL);
}

static void the_most_arms_on_one_region_keep_it_busy(void) {
    struct call chooser;
    start(&chooser, choose_among_the_most_arms);
    for (uint32_t in_line = 0; in_line < MOST_ARMS;) {
        in_line = inspect(&region).waiting;
        CHECK(in_line == 0 || whenlock_destroy(&region) == WHENLOCK_BUSY);
    }
    give(1);
    CHECK(finish(&chooser) == WHENLOCK_OK && whenlock_destroy(&region) == WHENLOCK_OK);
}

static atomic_int choosers_in_guard;
static _Thread_local bool is_chooser;

static bool is_open_and_detains_its_chooser(void *unused) {
    if (value > 0 && is_chooser) {
        for (choosers_in_guard++; !is_over;) pause_briefly();
    }
    return is_positive(unused);
}

static void *choose_half_the_most_arms_or_a_gate(void *gate) {
    enum { HALF = MOST_ARMS / 2 };
    whenlock_region_arm arms[HALF + 1] = {[HALF] = {gate, is_open_and_detains_its_chooser, nothing, NULL, NULL}};
    for (int i = 0; i < HALF; i++) arms[i] = (whenlock_region_arm){&region, never, nothing, NULL, NULL};
    is_chooser = true;
    CHECK(whenlock_choose_among(arms, HALF + 1, NULL, NULL) == WHENLOCK_OK);
    return NULL;
}

/* A choice takes its other arms out of their line before it tests the guard that it was woken for. */
static void so_do_as_many_that_are_out_of_line(void) {
    static whenlock_t gates[2];
    whenlock_t *both_gates[] = {&gates[0], &gates[1]};
    pthread_t choosers[2];
    for (int i = 0; i < 2; i++) CHECK(pthread_create(&choosers[i], NULL, choose_half_the_most_arms_or_a_gate, &gates[i]) == 0);
    until_waiting(&region, MOST_ARMS);
    CHECK(whenlock_when_all(both_gates, 2, NULL, increment, NULL, NULL) == WHENLOCK_OK);
    while (choosers_in_guard < 2) pause_briefly();
    char text[400];
    CHECK(whenlock_dump(&region, text, sizeof text, NULL) == WHENLOCK_OK && !strstr(text, "has waited"));
    CHECK(whenlock_destroy(&region) == WHENLOCK_BUSY);
    is_over = true;
    for (int i = 0; i < 2; i++) CHECK(pthread_join(choosers[i], NULL) == 0);
    CHECK(whenlock_destroy(&region) == WHENLOCK_OK);
}

const struct test tests[] = {
    TEST(a_client_that_asks_again_at_once_cannot_keep_the_permit),
    TEST(a_busy_pool_serves_every_client),
    TEST(fairness_is_refused_where_it_cannot_be_kept),
    TEST(a_dump_says_that_a_region_is_fair),
    TEST(waiters_enter_in_order_whatever_their_guards_and_a_newcomer_goes_last),
    TEST(a_waiter_whose_guard_is_false_holds_nobody_up_and_keeps_its_place),
    TEST(a_fair_pool_passes_nobody_over),
    TEST(a_state_that_lasts_for_one_body_is_not_missed),
    TEST(a_waiter_that_times_out_leaves_the_line_in_order),
    TEST(a_waiter_that_gives_up_as_its_turn_comes_passes_it_on),
    TEST(a_waiter_that_is_destroyed_passes_its_turn_on_at_once),
    TEST(a_blocking_entry_does_not_wait_for_its_own_loops_waiter),
    TEST(a_waiter_that_is_never_tried_holds_nobody_up_for_good),
    TEST(nor_does_it_in_a_fair_region),
    TEST(an_arms_guard_may_enter_the_region_of_another_arm),
    TEST(when_all_gets_in_beside_readers_that_overlap),
    TEST(closing_one_region_reaches_a_when_all_that_waits_for_another),
    TEST(the_most_arms_on_one_region_keep_it_busy),
    TEST(so_do_as_many_that_are_out_of_line),
    {NULL, NULL},
};
