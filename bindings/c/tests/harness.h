/* What the C tests share. Each test program lists its tests, and runs the one it is asked for. */
#ifndef HARNESS_H
#define HARNESS_H

#include <pthread.h>
#include <whenlock.h>

#include "scenarios.h" /* CHECK and now_ns */

#define MILLISECOND ((uint64_t)1000000)

/* What attaching a shared region gives: only glibc has them. */
#ifdef __GLIBC__
#define ATTACHED WHENLOCK_OK
#else
#define ATTACHED WHENLOCK_UNSUPPORTED
#endif

struct test {
    const char *name;
    void (*run)(void);
};
#define TEST(function) {#function, function}

/* Defined by each program, and ended by {NULL, NULL}. */
extern const struct test tests[];

/* A fresh region on the engine under test, that engine's flags, and some state to protect. */
extern whenlock_t region;
extern uint32_t engine;
extern long value;

bool never(void *unused);
bool is_positive(void *unused);
void increment(void *unused);

/* One call on `region`, made by a thread of its own. */
struct call {
    whenlock_status (*make)(void);
    whenlock_status status;
    pthread_t thread;
};

void start(struct call *, whenlock_status (*make)(void));
/* Starts a call whose guard is false, and returns once it stands in line. */
void start_waiter(struct call *, whenlock_status (*make)(void));
whenlock_status finish(struct call *);
whenlock_status on_another_thread(whenlock_status (*make)(void));

whenlock_status wait_until_positive(void);
whenlock_status try_to_enter(void);

whenlock_info inspect(const whenlock_t *);
void until_waiting(const whenlock_t *, uint32_t calls);
void pause_briefly(void);

#endif
