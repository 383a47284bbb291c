/* One consumer serves two queues, whichever has work, until a token stops it. */
#include <pthread.h>
#include <stdio.h>
#include <whenlock.h>

enum { JOBS = 1000 };

static whenlock_t region = WHENLOCK_INIT;
static whenlock_token_t stop = WHENLOCK_TOKEN_INIT;
static int queued[2], served[2];

static bool has_job(void *queue) { return *(int *)queue > 0; }
static bool drained(void *unused) { return (void)unused, queued[0] == 0 && queued[1] == 0; }
static bool never_negative(void *unused) { return (void)unused, queued[0] >= 0 && queued[1] >= 0; }
static void add_job(void *queue) { ++*(int *)queue; }
static void take_job(void *queue) { --*(int *)queue; }

static void *serve(void *unused) {
    whenlock_arm arms[] = {{has_job, take_job, &queued[0]}, {has_job, take_job, &queued[1]}};
    size_t which;
    while (whenlock_choose(&region, arms, 2, &which, WHENLOCK_UNTIL(WHENLOCK_FOREVER, &stop)) == WHENLOCK_OK) served[which]++;
    return unused; /* WHENLOCK_CANCELLED */
}

int main(void) {
    whenlock_config config = WHENLOCK_CONFIG_INIT;
    config.name = "queues";
    config.invariant = never_negative;
    whenlock_configure(&region, &config);

    pthread_t consumer;
    pthread_create(&consumer, NULL, serve, NULL);
    for (int job = 0; job < JOBS; job++) whenlock_delegate(&region, NULL, add_job, &queued[job % 2]);

    whenlock_options reading = WHENLOCK_OPTIONS_INIT;
    reading.flags = WHENLOCK_READ;
    if (whenlock_enter_with(&region, drained, NULL, &reading) == WHENLOCK_OK) whenlock_leave(&region);
    whenlock_token_cancel(&stop);
    pthread_join(consumer, NULL);

    printf("served %d and %d\n", served[0], served[1]);
    return whenlock_destroy(&region) != WHENLOCK_OK || served[0] + served[1] != JOBS;
}
