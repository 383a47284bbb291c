/* What an entry does not do. This program replaces malloc, so it runs without sanitizers. */
#define _GNU_SOURCE
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "harness.h"

static _Thread_local long allocations;

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t);

void *malloc(size_t size) { return allocations++, __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return allocations++, __libc_calloc(count, size); }
void *realloc(void *old, size_t size) { return allocations++, __libc_realloc(old, size); }

int posix_memalign(void **out, size_t alignment, size_t size) {
    return allocations++, !(*out = __libc_memalign(alignment, size));
}

static void run_without_allocating(struct lock *unused, const struct step *step) {
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.timeout_ns = 3600000 * MILLISECOND;
    if (step->key) {
        options.key = step->key;
        options.key_ctx = step->key_ctx;
        options.relation = WHENLOCK_EQUAL;
        options.target = step->target;
    }
    long before = ((void)unused, allocations);
    CHECK(whenlock_when_with(&region, step->key ? NULL : step->guard, step->body, step->ctx, &options) == WHENLOCK_OK);
    CHECK(allocations == before);
}

static void no_entry_allocates(void) {
    struct lock lock = {run_without_allocating};
    for (size_t i = 0; i < scenario_count; i++) scenario_run(&scenarios[i], &lock, 30, false);
    CHECK(allocations > 0); /* starting threads does, so the count works */
}

static void a_post_allocates_only_if_it_has_no_room(void) {
    whenlock_post_t room = WHENLOCK_POST_INIT;
    whenlock_status expected = engine == WHENLOCK_REM ? WHENLOCK_UNSUPPORTED : WHENLOCK_OK;
    long before = allocations;
    CHECK(whenlock_post(&region, &room, increment, NULL) == expected);
    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK && whenlock_post(&region, &room, increment, NULL) == expected);
    CHECK(whenlock_leave(&region) == WHENLOCK_OK && allocations == before);
    CHECK(whenlock_post(&region, NULL, increment, NULL) == expected && allocations == before + 1);
}

/* From here on, any system call but _exit kills the process. */
static void forbid_system_calls(void) {
    struct sock_filter only_exit[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit_group, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    struct sock_fprog filter = {sizeof only_exit / sizeof *only_exit, only_exit};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
}

static void an_uncontended_entry_makes_no_system_call(void) {
    forbid_system_calls();
    for (int i = 0; i < 1000; i++) {
        whenlock_when(&region, NULL, increment, NULL);
        whenlock_delegate_for(&region, is_positive, increment, NULL, MILLISECOND);
        whenlock_enter(&region, is_positive, NULL);
        whenlock_await(&region, is_positive, NULL);
        whenlock_leave(&region);
    }
    _exit(value != 2000);
}

static void making_and_destroying_a_region_makes_no_system_call(void) {
    static const uint32_t kinds[] = {0, WHENLOCK_REM, WHENLOCK_FAIR};
    forbid_system_calls();
    whenlock_t made = WHENLOCK_INIT;
    bool is_right = whenlock_destroy(&made) == WHENLOCK_OK;
    for (size_t i = 0; i < sizeof kinds / sizeof *kinds; i++) {
        is_right &= whenlock_init(&made, kinds[i]) == WHENLOCK_OK;
        is_right &= whenlock_when(&made, NULL, increment, NULL) == WHENLOCK_OK;
        is_right &= whenlock_destroy(&made) == WHENLOCK_OK;
    }
    _exit(!is_right);
}

static int64_t cpu_time_of(pthread_t thread) {
    clockid_t clock;
    struct timespec time;
    CHECK(pthread_getcpuclockid(thread, &clock) == 0 && clock_gettime(clock, &time) == 0);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

/* A waiter that polled would never show the same CPU time twice, and the watchdog would end this. */
static void a_sleeping_waiter_uses_no_cpu(void) {
    struct call call;
    start_waiter(&call, wait_until_positive);
    int64_t before;
    do {
        before = cpu_time_of(call.thread);
        usleep(200000);
    } while (cpu_time_of(call.thread) != before);
    CHECK(whenlock_close(&region) == WHENLOCK_OK && finish(&call) == WHENLOCK_CLOSED);
}

static _Thread_local long yields;

int sched_yield(void) { return yields++, (int)syscall(SYS_sched_yield); }

/* The first wait of a process has nothing to go by, and so polls if it may. */
static long yields_in_a_first_wait(void) {
    CHECK(whenlock_when_for(&region, never, increment, NULL, 100 * MILLISECOND) == WHENLOCK_TIMEOUT);
    return yields;
}

static void a_variable_switches_polling_off(void) {
    CHECK(setenv("WHENLOCK_SPIN", "0", 1) == 0 && yields_in_a_first_wait() == 0);
}

static void waits_that_polling_cannot_end_mostly_sleep_at_once(void) {
    enum { WAITS = 1000 };
    long polled = 0;
    for (int i = 0; i < WAITS; i++) {
        yields = 0;
        CHECK(whenlock_when_for(&region, never, increment, NULL, MILLISECOND / 10) == WHENLOCK_TIMEOUT);
        polled += yields > 0;
    }
    CHECK(polled < WAITS / 4);
}

const struct test tests[] = {
    TEST(no_entry_allocates),
    TEST(a_post_allocates_only_if_it_has_no_room),
    TEST(an_uncontended_entry_makes_no_system_call),
    TEST(making_and_destroying_a_region_makes_no_system_call),
    TEST(a_sleeping_waiter_uses_no_cpu),
    TEST(a_variable_switches_polling_off),
    TEST(waits_that_polling_cannot_end_mostly_sleep_at_once),
    {NULL, NULL},
};
