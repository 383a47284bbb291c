/* A worker pool with a clean shutdown: the workers finish the queue, and then find the region closed. */
#include <pthread.h>
#include <stdio.h>
#include <whenlock.h>

enum { WORKERS = 4, JOBS = 1000, CAPACITY = 16 };

struct pool {
    whenlock_t region;
    long jobs[CAPACITY];
    int queued;
};

struct worker {
    struct pool *pool;
    long sum;
    pthread_t thread;
};

static bool has_job(void *pool) { return ((struct pool *)pool)->queued > 0; }
static bool has_room(void *pool) { return ((struct pool *)pool)->queued < CAPACITY; }

static void *work(void *ctx) {
    struct worker *me = ctx;
    struct pool *pool = me->pool;
    while (whenlock_enter(&pool->region, has_job, pool) == WHENLOCK_OK) {
        long job = pool->jobs[--pool->queued];
        whenlock_leave(&pool->region);
        me->sum += job * job;
    }
    return NULL; /* WHENLOCK_CLOSED */
}

int main(void) {
    struct pool pool = {WHENLOCK_INIT, {0}, 0};
    struct worker workers[WORKERS];
    for (int i = 0; i < WORKERS; i++) {
        workers[i] = (struct worker){.pool = &pool};
        pthread_create(&workers[i].thread, NULL, work, &workers[i]);
    }

    for (long job = 1; job <= JOBS; job++) {
        if (whenlock_enter(&pool.region, has_room, &pool) != WHENLOCK_OK) return 1;
        pool.jobs[pool.queued++] = job;
        whenlock_leave(&pool.region);
    }

    whenlock_close_and_drain(&pool.region);

    long sum = 0;
    for (int i = 0; i < WORKERS; i++) {
        pthread_join(workers[i].thread, NULL);
        sum += workers[i].sum;
    }
    printf("the squares add up to %ld\n", sum);
    return whenlock_destroy(&pool.region) != WHENLOCK_OK || sum != (long)JOBS * (JOBS + 1) * (2 * JOBS + 1) / 6;
}
