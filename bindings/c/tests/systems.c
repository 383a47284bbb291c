/* Shared regions on systems that differ from a plain Linux host, and deaths that the kernel misses. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness.h"

enum { SIZE = WHENLOCK_SHARED_HEADER_SIZE, NO_NAMESPACES = 77 };

static char name[64];
static long *count;

/* As POSIX has it, an owner that tries its own mutex is told only that it is busy. */
int pthread_mutex_trylock(pthread_mutex_t *mutex) {
    int (*real)(pthread_mutex_t *);
    *(void **)&real = dlsym(RTLD_NEXT, "pthread_mutex_trylock");
    int result = real(mutex);
    return result == EDEADLK ? EBUSY : result;
}

static void choose_name(void) { snprintf(name, sizeof name, "whenlock-systems-%d", (int)getpid()); }

static whenlock_status open_named(whenlock_t *handle) {
    size_t size = sizeof *count;
    return whenlock_shared_open(handle, name, WHENLOCK_CREATE, (void **)&count, &size);
}

static void add(void *unused) { (void)unused, ++*count; }

static int open_and_add(void) {
    whenlock_status status = open_named(&region);
    return (int)(status ? status : whenlock_when(&region, NULL, add, NULL));
}

static pid_t spawn(int (*work)(void)) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) prctl(PR_SET_PDEATHSIG, SIGKILL), _exit(work());
    return child;
}

static int reap(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

/* From now on, system call `number` gets `answer` if its third argument has any of `bits`. */
static void filter(int number, uint32_t bits, uint32_t answer) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, (uint32_t)number, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[2])),
        BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, bits, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, answer),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {sizeof steps / sizeof *steps, steps};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0);
}

static void refuse_nameless_files(void) {
    filter(SYS_openat, O_TMPFILE & ~O_DIRECTORY, SECCOMP_RET_ERRNO | EOPNOTSUPP);
    CHECK(open("/dev/shm", O_TMPFILE | O_RDWR, 0600) < 0 && errno == EOPNOTSUPP);
}

static size_t drafts(void) {
    glob_t found;
    size_t number = glob("/dev/shm/.whenlock-draft-*", 0, NULL, &found) == 0 ? found.gl_pathc : 0;
    return globfree(&found), number;
}

static void racing_creators_need_no_nameless_files(void) {
    enum { RACERS = 4 };
    choose_name();
    refuse_nameless_files();
    for (int round = 0; round < 100; round++) {
        pid_t racers[RACERS];
        for (int i = 0; i < RACERS; i++) racers[i] = spawn(open_and_add);
        for (int i = 0; i < RACERS; i++) CHECK(reap(racers[i]) == WHENLOCK_OK);
        CHECK(open_named(&region) == WHENLOCK_OK && *count == RACERS && drafts() == 0);
        CHECK(whenlock_shared_unlink(name) == WHENLOCK_OK && whenlock_destroy(&region) == WHENLOCK_OK);
    }
}

static int die_while_creating(void) {
    filter(SYS_linkat, ~0u, SECCOMP_RET_KILL_PROCESS);
    return open_and_add();
}

static void the_next_creator_clears_away_the_draft_of_one_that_was_killed(void) {
    choose_name();
    refuse_nameless_files();
    CHECK(reap(spawn(die_while_creating)) == -SIGSYS && drafts() == 1);
    CHECK(open_and_add() == WHENLOCK_OK && *count == 1 && drafts() == 0);
    CHECK(whenlock_shared_unlink(name) == WHENLOCK_OK);
}

static void *create_and_exit(void *main_thread) {
    CHECK(pthread_join(*(pthread_t *)main_thread, NULL) == 0);
    while (access("/proc/self/fd/2", F_OK) == 0) pause_briefly();
    exit(open_and_add() || whenlock_shared_unlink(name));
}

static void creation_works_after_the_main_thread_has_ended(void) {
    static pthread_t main_thread, other;
    choose_name();
    main_thread = pthread_self();
    CHECK(pthread_create(&other, NULL, create_and_exit, &main_thread) == 0);
    pthread_exit(NULL);
}

static void creation_needs_no_proc(void) {
    choose_name();
    if (unshare(CLONE_NEWNS) != 0) exit(NO_NAMESPACES);
    if (mount(NULL, "/", NULL, MS_PRIVATE | MS_REC, NULL) != 0) exit(NO_NAMESPACES);
    CHECK(mount("none", "/proc", "tmpfs", 0, NULL) == 0 && access("/proc/thread-self", F_OK) != 0);
    CHECK(open_and_add() == WHENLOCK_OK && reap(spawn(open_and_add)) == WHENLOCK_OK && *count == 2);
    CHECK(whenlock_shared_unlink(name) == WHENLOCK_OK && drafts() == 0);
}

static void an_owner_is_known_without_edeadlk(void) {
    whenlock_t second, others[2];
    choose_name();
    CHECK(open_named(&second) == WHENLOCK_OK && open_and_add() == WHENLOCK_OK && whenlock_shared_unlink(name) == WHENLOCK_OK);
    CHECK(on_another_thread(try_to_enter) == WHENLOCK_OK);
    for (int i = 0; i < 2; i++) CHECK(whenlock_shared_attach(&others[i], shared_zeros(SIZE), SIZE, WHENLOCK_CREATE) == WHENLOCK_OK);

    /* The mutex is alone in the thread's robust list, then last, then in the middle. */
    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK && whenlock_enter(&second, NULL, NULL) == WHENLOCK_DEADLOCK);
    CHECK(whenlock_enter(&others[0], NULL, NULL) == WHENLOCK_OK && whenlock_enter(&second, NULL, NULL) == WHENLOCK_DEADLOCK);
    CHECK(whenlock_leave(&region) == WHENLOCK_OK && whenlock_enter(&second, NULL, NULL) == WHENLOCK_OK);
    CHECK(whenlock_enter(&others[1], NULL, NULL) == WHENLOCK_OK && try_to_enter() == WHENLOCK_DEADLOCK);
    CHECK(whenlock_leave(&second) == WHENLOCK_OK && on_another_thread(try_to_enter) == WHENLOCK_OK);
}

/* Containers: each is process 1 of a PID namespace of its own. */

static int (*contained)(void);
static int ready[2], go[2];

static int contain(void) {
    if (unshare(CLONE_NEWPID) != 0) return NO_NAMESPACES;
    return reap(spawn(contained));
}

static pid_t container(int (*work)(void)) { return contained = work, spawn(contain); }
static int nothing(void) { return 0; }
static void tell(int ends[2]) { CHECK(write(ends[1], "", 1) == 1); }
static void hear(int ends[2]) { CHECK(read(ends[0], &(char){0}, 1) == 1); }

static void prepare_containers(void) {
    choose_name();
    if (reap(container(nothing)) == NO_NAMESPACES) exit(NO_NAMESPACES);
    CHECK(pipe(ready) == 0 && pipe(go) == 0);
}

static int open_and_stay(void) {
    int status = open_and_add();
    return tell(ready), hear(go), status;
}

static void a_second_pid_namespace_is_refused_until_the_first_is_gone(void) {
    prepare_containers();
    pid_t first = container(open_and_stay);
    hear(ready);
    CHECK(reap(container(open_and_add)) == WHENLOCK_UNSUPPORTED && open_and_add() == WHENLOCK_UNSUPPORTED);
    CHECK(strstr(whenlock_strerror(WHENLOCK_UNSUPPORTED), "PID namespace"));
    tell(go);
    CHECK(reap(first) == WHENLOCK_OK && reap(container(open_and_add)) == WHENLOCK_OK);
    CHECK(open_and_add() == WHENLOCK_OK && reap(spawn(open_and_add)) == WHENLOCK_OK && *count == 4);
    CHECK(reap(container(open_and_add)) == WHENLOCK_UNSUPPORTED && whenlock_shared_unlink(name) == WHENLOCK_OK);
}

static int enter_and_stay(void) {
    CHECK(getpid() == 1 && whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    return tell(ready), hear(go), (int)whenlock_leave(&region);
}

static int try_and_then_wait(void) {
    CHECK(getpid() == 1 && try_to_enter() == WHENLOCK_TIMEOUT);
    return tell(go), (int)whenlock_when(&region, NULL, increment, NULL);
}

static void threads_with_one_id_take_turns_in_attached_memory(void) {
    prepare_containers();
    CHECK(whenlock_shared_attach(&region, shared_zeros(SIZE), SIZE, WHENLOCK_CREATE) == WHENLOCK_OK);
    pid_t first = container(enter_and_stay);
    hear(ready);
    CHECK(reap(container(try_and_then_wait)) == WHENLOCK_OK && reap(first) == WHENLOCK_OK);
}

/* The deaths that the kernel does not report. The others can still time out, and close the region. */

static void is_held_for_good(void) {
    struct call waiter;
    CHECK(whenlock_when_for(&region, NULL, increment, NULL, MILLISECOND) == WHENLOCK_TIMEOUT);
    start(&waiter, wait_until_positive);
    until_waiting(&region, 1);
    CHECK(whenlock_close(&region) == WHENLOCK_OK && finish(&waiter) == WHENLOCK_CLOSED);
}

static whenlock_status exec_inside(void) {
    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    return execlp("true", "true", (char *)NULL), WHENLOCK_SYSTEM;
}

static int exec_from_main_thread(void) { return (int)exec_inside(); }
static int exec_from_second_thread(void) { return (int)on_another_thread(exec_inside); }

static void exec_inside_is_told_as_a_death_or_else_leaves_a_way_out(void) {
    CHECK(whenlock_shared_attach(&region, shared_zeros(SIZE), SIZE, WHENLOCK_CREATE) == WHENLOCK_OK);
    CHECK(reap(spawn(exec_from_main_thread)) == 0 && try_to_enter() == WHENLOCK_OWNER_DIED);
    CHECK(whenlock_shared_attach(&region, shared_zeros(SIZE), SIZE, WHENLOCK_CREATE) == WHENLOCK_OK);
    CHECK(reap(spawn(exec_from_second_thread)) == 0);
    if (try_to_enter() != WHENLOCK_OWNER_DIED) is_held_for_good();
}

enum { KERNEL_LIMIT = 2048 };
static whenlock_t inner[KERNEL_LIMIT];

static int die_inside_them_all(void) {
    CHECK(whenlock_enter(&region, NULL, NULL) == WHENLOCK_OK);
    for (int i = 0; i < KERNEL_LIMIT; i++) CHECK(whenlock_enter(&inner[i], NULL, NULL) == WHENLOCK_OK);
    return 0;
}

static void a_death_is_told_in_the_last_2048_regions_entered(void) {
    char *memory = shared_zeros((KERNEL_LIMIT + 1) * SIZE);
    for (int i = 0; i <= KERNEL_LIMIT; i++)
        CHECK(whenlock_shared_attach(i < KERNEL_LIMIT ? &inner[i] : &region, memory + i * SIZE, SIZE, WHENLOCK_CREATE) == WHENLOCK_OK);
    CHECK(reap(spawn(die_inside_them_all)) == 0);
    for (int i = 0; i < KERNEL_LIMIT; i++) CHECK(whenlock_enter_for(&inner[i], NULL, NULL, 0) == WHENLOCK_OWNER_DIED);
    if (try_to_enter() != WHENLOCK_OWNER_DIED) is_held_for_good();
}

const struct test tests[] = {
    TEST(racing_creators_need_no_nameless_files),
    TEST(the_next_creator_clears_away_the_draft_of_one_that_was_killed),
    TEST(creation_works_after_the_main_thread_has_ended),
    TEST(creation_needs_no_proc),
    TEST(an_owner_is_known_without_edeadlk),
    TEST(a_second_pid_namespace_is_refused_until_the_first_is_gone),
    TEST(threads_with_one_id_take_turns_in_attached_memory),
    TEST(exec_inside_is_told_as_a_death_or_else_leaves_a_way_out),
    TEST(a_death_is_told_in_the_last_2048_regions_entered),
    {NULL, NULL},
};
