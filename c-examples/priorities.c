/* A worker takes urgent jobs before normal ones, and finishes both queues before it stops. */
#include <pthread.h>
#include <stdio.h>
#include <whenlock.h>

enum { URGENT, NORMAL, JOBS = 1000 };

static struct queue {
    whenlock_t region;
    int jobs;
} queues[2];

static int served[2];

static bool has_job(void *queue) { return ((struct queue *)queue)->jobs > 0; }
static void add_job(void *queue) { ((struct queue *)queue)->jobs++; }
static void take_job(void *queue) { ((struct queue *)queue)->jobs--; }

static void *work(void *overtaken) {
    whenlock_region_arm arms[] = {
        {&queues[URGENT].region, has_job, take_job, &queues[URGENT], NULL},
        {&queues[NORMAL].region, has_job, take_job, &queues[NORMAL], NULL},
    };
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.flags = WHENLOCK_ORDERED;
    size_t which;
    while (whenlock_choose_among(arms, 2, &which, &options) == WHENLOCK_OK) {
        served[which]++;
        *(int *)overtaken += served[NORMAL] > served[URGENT];
    }
    return NULL; /* WHENLOCK_CLOSED: both queues are closed and empty */
}

int main(void) {
    pthread_t worker;
    int overtaken = 0;
    pthread_create(&worker, NULL, work, &overtaken);
    for (int job = 0; job < JOBS; job++) {
        whenlock_when(&queues[URGENT].region, NULL, add_job, &queues[URGENT]);
        whenlock_post(&queues[NORMAL].region, NULL, add_job, &queues[NORMAL]); /* never waits */
    }
    for (int i = 0; i < 2; i++) whenlock_close_and_drain(&queues[i].region);
    pthread_join(worker, NULL);

    printf("served %d urgent and %d normal, %d out of turn\n", served[URGENT], served[NORMAL], overtaken);
    return served[URGENT] != JOBS || served[NORMAL] != JOBS || overtaken != 0;
}
