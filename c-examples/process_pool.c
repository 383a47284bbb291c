/* Worker processes that sleep until there is a job. They wait for a field of the shared state, which
 * the process that adds a job can read, so one job wakes one worker. Linux only. */
#define _DEFAULT_SOURCE
#include <stdio.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>
#include <whenlock.h>

enum { WORKERS = 8, JOBS = 100 };

struct shared {
    char header[WHENLOCK_SHARED_HEADER_SIZE];
    int64_t waiting, done;
};

static whenlock_t region;

static void add_job(void *ctx) { ((struct shared *)ctx)->waiting++; }

static void do_job(void *ctx) {
    struct shared *pool = ctx;
    pool->waiting--;
    pool->done++;
}

static whenlock_status do_next_job(struct shared *pool) {
    return whenlock_when_with(&region, NULL, do_job, pool, WHENLOCK_FIELD(&pool->waiting, WHENLOCK_AT_LEAST, 1, WHENLOCK_FOREVER));
}

int main(void) {
    struct shared *pool = mmap(NULL, sizeof *pool, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (pool == MAP_FAILED) return 1;
    if (whenlock_shared_attach(&region, pool, sizeof *pool, WHENLOCK_CREATE) != WHENLOCK_OK) return 1;

    for (int i = 0; i < WORKERS; i++) {
        if (fork() != 0) continue;
        while (do_next_job(pool) == WHENLOCK_OK) continue;
        _exit(0);
    }

    for (int i = 0; i < JOBS; i++) whenlock_when(&region, NULL, add_job, pool);
    if (whenlock_enter_with(&region, NULL, NULL, WHENLOCK_FIELD(&pool->done, WHENLOCK_EQUAL, JOBS, WHENLOCK_FOREVER))) return 1;
    printf("%d workers did %d jobs\n", WORKERS, (int)pool->done);
    whenlock_leave(&region);

    whenlock_close(&region); /* ends the workers' waits */
    while (wait(NULL) > 0) continue;
    return 0;
}
