/* macOS has no pthread barriers. This one is enough for the threads of scenarios.c. */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

typedef struct {
    unsigned threads;
    atomic_uint arrivals;
} pthread_barrier_t;
typedef int pthread_barrierattr_t;

#define pthread_barrierattr_init(attributes) ((void)(attributes))
#define pthread_barrierattr_setpshared(attributes, shared) ((void)(attributes))
#define pthread_barrier_init(barrier, attributes, count) ((barrier)->threads = (count), (barrier)->arrivals = 0)
#define pthread_barrier_destroy(barrier) ((void)(barrier))

static inline void pthread_barrier_wait(pthread_barrier_t *barrier) {
    unsigned round = barrier->arrivals++ / barrier->threads;
    while (barrier->arrivals / barrier->threads == round) sched_yield();
}
