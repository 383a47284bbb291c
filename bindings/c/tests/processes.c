/* Shared regions. `region` is this process's handle, and children inherit it. */
#define _GNU_SOURCE
#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness.h"

enum { HEADER = WHENLOCK_SHARED_HEADER_SIZE, SIZE = HEADER + 64, CLAIM_OFFSET = 120 };

/* A body keeps the two halves equal, but not in one step. */
static volatile struct state {
    long first, second, wanted;
} *state;
static char *memory;

static void attach_fresh(void) {
    if (memory) CHECK(whenlock_destroy(&region) == WHENLOCK_OK && munmap(memory, SIZE) == 0);
    memory = shared_zeros(SIZE);
    state = (struct state *)(memory + HEADER);
    CHECK(whenlock_shared_attach(&region, memory, SIZE, WHENLOCK_CREATE) == WHENLOCK_OK);
}

static bool is_whole(void *unused) { return (void)unused, CHECK(state->first == state->second), true; }
static bool is_wanted(void *unused) { return is_whole(unused) && state->wanted; }
static void advance(void *unused) { is_whole(unused), state->first++, state->second++; }
static void want(void *unused) { (void)unused, state->wanted = 1; }
static bool mend(void *unused) { return (void)unused, state->second = state->first, true; }
static bool give_up(void *unused) { return (void)unused, false; }
static void die(void *unused) { (void)unused, state->first++, raise(SIGKILL); }

static whenlock_status step(void) { return whenlock_when(&region, is_whole, advance, NULL); }
static whenlock_status step_when_wanted(void) { return whenlock_when(&region, is_wanted, advance, NULL); }
static whenlock_status step_or_time_out(void) { return whenlock_when_for(&region, is_wanted, advance, NULL, 40 * MILLISECOND); }
static whenlock_status die_inside(void) { return whenlock_when(&region, NULL, die, NULL); }
static whenlock_status repair(void) { return whenlock_shared_repair(&region, mend, NULL, WHENLOCK_FOREVER); }
static whenlock_status attach_again(void) { return whenlock_shared_attach(&region, memory, SIZE, WHENLOCK_CREATE); }

/* The child exits with the call's status. If `traced`, it stops just before the call. */
static pid_t spawn(whenlock_status (*call)(void), bool traced) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child > 0) return child;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (call != attach_again) CHECK(attach_again() == WHENLOCK_OK);
    if (traced) CHECK(ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0 && raise(SIGSTOP) == 0);
    _exit((int)call());
}

static int reap(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, WUNTRACED) == child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : WIFSTOPPED(status) ? -WSTOPSIG(status) : -WTERMSIG(status);
}

static void kill_and_reap(pid_t child) { CHECK(kill(child, SIGKILL) == 0 && reap(child) == -SIGKILL); }

static void run_step(struct lock *unused, const struct step *step) {
    CHECK(((void)unused, whenlock_delegate(&region, step->guard, step->body, step->ctx)) == WHENLOCK_OK);
}

static void every_scenario_runs_in_processes(void) {
    struct lock lock = {run_step};
    attach_fresh();
    for (size_t i = 0; i < scenario_count; i++) {
        struct scenario s = scenarios[i];
        s.in_processes = true;
        scenario_run(&s, &lock, 2000 / (s.first + s.second), false);
    }
}

static void a_death_inside_is_told_to_all_until_it_is_repaired(void) {
    attach_fresh();
    pid_t sleeper = spawn(step_when_wanted, false);
    CHECK(reap(spawn(die_inside, false)) == -SIGKILL);
    CHECK(reap(sleeper) == WHENLOCK_OWNER_DIED && step() == WHENLOCK_OWNER_DIED && !inspect(&region).held);
    CHECK(whenlock_shared_repair(&region, give_up, NULL, 0) == WHENLOCK_OWNER_DIED && step() == WHENLOCK_OWNER_DIED);
    CHECK(repair() == WHENLOCK_OK && step() == WHENLOCK_OK);
    CHECK(whenlock_shared_repair(&region, give_up, NULL, 0) == WHENLOCK_OK);

    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    pid_t victim = spawn(die_inside, false);
    CHECK(whenlock_await(&region, is_wanted, NULL) == WHENLOCK_OWNER_DIED && reap(victim) == -SIGKILL);
    CHECK(repair() == WHENLOCK_OK && whenlock_leave(&region) == WHENLOCK_OK && step() == WHENLOCK_OK);
}

static void stop(void *unused) { (void)unused, state->first++, raise(SIGSTOP), state->second++; }
static whenlock_status stop_inside(void) { return whenlock_when(&region, NULL, stop, NULL); }

static void a_stopped_process_is_not_taken_for_dead(void) {
    attach_fresh();
    pid_t child = spawn(stop_inside, false);
    CHECK(reap(child) == -SIGSTOP);
    CHECK(whenlock_when_for(&region, is_whole, advance, NULL, 400 * MILLISECOND) == WHENLOCK_TIMEOUT);
    CHECK(kill(child, SIGCONT) == 0 && step() == WHENLOCK_OK && reap(child) == WHENLOCK_OK);
}

static void a_dead_or_stopped_claimant_holds_nobody_up(void) {
    for (int stopped = 0; stopped < 2; stopped++) {
        attach_fresh();
        CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
        pid_t claimant = spawn(step, false);
        while (!atomic_load((atomic_uint *)(memory + CLAIM_OFFSET))) pause_briefly();
        CHECK(kill(claimant, stopped ? SIGSTOP : SIGKILL) == 0 && reap(claimant) < 0);
        CHECK(whenlock_leave(&region) == WHENLOCK_OK);
        while (try_to_enter() != WHENLOCK_OK) pause_briefly(); /* not even those who never wait */
        if (stopped) CHECK(kill(claimant, SIGCONT) == 0 && reap(claimant) == WHENLOCK_OK);
    }
}

static void dwell(void *unused) { advance(unused), usleep(500); }

static whenlock_status hog(void) {
    whenlock_status status;
    while ((status = whenlock_when(&region, NULL, dwell, NULL)) == WHENLOCK_OK) continue;
    return status;
}

static void a_waiter_gets_past_hogs_and_close_reaches_every_process(void) {
    attach_fresh();
    pid_t others[] = {spawn(hog, false), spawn(hog, false), spawn(step_when_wanted, false)};
    while (state->first < 10) pause_briefly();
    for (int i = 0; i < 5; i++) CHECK(step() == WHENLOCK_OK);
    CHECK(whenlock_close(&region) == WHENLOCK_OK);
    for (int i = 0; i < 3; i++) CHECK(reap(others[i]) == WHENLOCK_CLOSED);
}

/* All that a process leaves behind when it dies: the shared bytes, and the head of the list from which
 * the kernel takes back its mutexes. */
struct remains {
    char bytes[SIZE];
    long robust_list[3];
};

static struct remains remains_of(pid_t child) {
    struct remains remains;
    long *head;
    size_t size;
    CHECK(syscall(SYS_get_robust_list, child, &head, &size) == 0 && size == sizeof remains.robust_list);
    for (int i = 0; i < 3; i++) remains.robust_list[i] = head ? ptrace(PTRACE_PEEKDATA, child, head + i, NULL) : 0;
    memcpy(remains.bytes, memory, SIZE);
    return remains;
}

/* Steps a stopped child up to its next change of those. Returns false if it ends first. */
static bool step_to_next_change(pid_t child) {
    struct remains before = remains_of(child), after;
    do {
        CHECK(ptrace(PTRACE_SINGLESTEP, child, NULL, NULL) == 0);
        int status = reap(child);
        if (status >= 0) return false;
        CHECK(status == -SIGTRAP);
        after = remains_of(child);
    } while (memcmp(&before, &after, sizeof before) == 0);
    return true;
}

/* Kills a child after each instruction of `call` that changes its remains, which covers those between them
 * too. Returns how many of the deaths were reported. The guards abort if they ever see half a change. */
static int kill_at_every_instruction(void (*prepare)(void), whenlock_status (*call)(void)) {
    /* A step is several times faster when tracer and child share a CPU. */
    cpu_set_t here;
    CPU_ZERO(&here);
    CPU_SET(sched_getcpu(), &here);
    CHECK(sched_setaffinity(0, sizeof here, &here) == 0);

    int reported = 0;
    for (int changes = 0;; changes++) {
        prepare();
        pid_t child = spawn(call, true);
        CHECK(reap(child) == -SIGSTOP);
        for (int i = 0; i < changes; i++) {
            if (!step_to_next_change(child)) return CHECK(changes > 3), reported;
        }
        kill_and_reap(child);

        CHECK(attach_again() == WHENLOCK_OK);
        whenlock_status next = step();
        reported += next == WHENLOCK_OWNER_DIED;
        CHECK(next == WHENLOCK_OK || (next == WHENLOCK_OWNER_DIED && repair() == WHENLOCK_OK && step() == WHENLOCK_OK));
    }
}

static void damage(void) {
    attach_fresh();
    CHECK(reap(spawn(die_inside, false)) == -SIGKILL);
}

static void zero(void) {
    attach_fresh();
    memset(memory, 0, SIZE);
}

static void a_kill_at_any_instruction_of_an_entry(void) { CHECK(kill_at_every_instruction(attach_fresh, step) > 0); }
static void a_kill_at_any_instruction_of_a_repair(void) { CHECK(kill_at_every_instruction(damage, repair) > 0); }
static void a_kill_at_any_instruction_of_a_wait(void) { CHECK(kill_at_every_instruction(attach_fresh, step_or_time_out) == 0); }
static void a_kill_at_any_instruction_of_creation(void) { CHECK(kill_at_every_instruction(zero, attach_again) == 0); }

static void refused(char *bytes, size_t size, uint32_t flags, whenlock_status status) {
    char before[SIZE];
    memcpy(before, bytes, size);
    CHECK(whenlock_shared_attach(&region, bytes, size, flags) == status && memcmp(before, bytes, size) == 0);
}

static void foreign_truncated_or_newer_memory_is_refused_and_left_alone(void) {
    char *bytes = shared_zeros(SIZE);
    refused(bytes, SIZE, 0, WHENLOCK_INCOMPATIBLE);
    refused(bytes, HEADER - 1, WHENLOCK_CREATE, WHENLOCK_INVALID);
    refused(bytes + 1, HEADER, WHENLOCK_CREATE, WHENLOCK_INVALID);
    refused(bytes, SIZE, WHENLOCK_REM, WHENLOCK_INVALID);
    refused(bytes, SIZE, WHENLOCK_CREATE | WHENLOCK_FAIR, WHENLOCK_UNSUPPORTED);
    for (int at = 0; at < HEADER; bytes[at++] = 0) {
        bytes[at] = 0x55;
        refused(bytes, SIZE, WHENLOCK_CREATE, WHENLOCK_INCOMPATIBLE);
    }
    CHECK(whenlock_shared_attach(&region, bytes, SIZE, WHENLOCK_CREATE) == WHENLOCK_OK);
    refused(bytes, SIZE - 1, 0, WHENLOCK_INCOMPATIBLE);
    bytes[8]++;
    refused(bytes, SIZE, WHENLOCK_CREATE, WHENLOCK_INCOMPATIBLE);
}

static char name[64];

static whenlock_status create_and_step(void) {
    void *bytes;
    size_t size = sizeof *state;
    CHECK(whenlock_shared_open(&region, name, WHENLOCK_CREATE, &bytes, &size) == WHENLOCK_OK);
    state = bytes;
    return step();
}

static void racing_creators_get_one_private_region(void) {
    enum { RACERS = 4 };
    attach_fresh();
    snprintf(name, sizeof name, "/whenlock-test-%d", (int)getpid());
    for (int round = 0; round < 30; round++) {
        pid_t racers[RACERS];
        for (int i = 0; i < RACERS; i++) racers[i] = spawn(create_and_step, false);
        for (int i = 0; i < RACERS; i++) CHECK(reap(racers[i]) == WHENLOCK_OK);

        whenlock_t handle;
        void *bytes;
        size_t size = 1;
        struct stat facts;
        int file = shm_open(name, 0, 0);
        CHECK(fstat(file, &facts) == 0 && (facts.st_mode & 077) == 0 && close(file) == 0);
        CHECK(whenlock_shared_open(&handle, name, 0, &bytes, &size) == WHENLOCK_INCOMPATIBLE);
        size = 0;
        CHECK(whenlock_shared_open(&handle, name + 1, 0, &bytes, &size) == WHENLOCK_OK && size == sizeof *state);
        CHECK(whenlock_shared_unlink(name) == WHENLOCK_OK && ((struct state *)bytes)->first == RACERS);
        CHECK(whenlock_when(&handle, NULL, want, NULL) == WHENLOCK_OK && whenlock_destroy(&handle) == WHENLOCK_OK);
        CHECK(whenlock_shared_open(&handle, name, 0, &bytes, &size) == WHENLOCK_SYSTEM && errno == ENOENT);
    }
    CHECK(whenlock_shared_unlink("a/b") == WHENLOCK_INVALID && whenlock_shared_unlink(NULL) == WHENLOCK_INVALID);
}

const struct test tests[] = {
    TEST(every_scenario_runs_in_processes),
    TEST(a_death_inside_is_told_to_all_until_it_is_repaired),
    TEST(a_stopped_process_is_not_taken_for_dead),
    TEST(a_dead_or_stopped_claimant_holds_nobody_up),
    TEST(a_waiter_gets_past_hogs_and_close_reaches_every_process),
    TEST(a_kill_at_any_instruction_of_an_entry),
    TEST(a_kill_at_any_instruction_of_a_repair),
    TEST(a_kill_at_any_instruction_of_a_wait),
    TEST(a_kill_at_any_instruction_of_creation),
    TEST(foreign_truncated_or_newer_memory_is_refused_and_left_alone),
    TEST(racing_creators_get_one_private_region),
    {NULL, NULL},
};
