/* Jobs move from two inboxes to two bounded queues, and one worker serves whichever has any. */
#include <pthread.h>
#include <stdio.h>
#include <whenlock.h>

enum { JOBS = 1000, CAPACITY = 8 };

struct queue {
    whenlock_t region;
    int jobs;
};

static struct route {
    struct queue inbox, ready;
} routes[2];

static bool can_move(void *ctx) {
    struct route *route = ctx;
    return route->inbox.jobs > 0 && route->ready.jobs < CAPACITY;
}

static void move_job(void *ctx) {
    struct route *route = ctx;
    route->inbox.jobs--;
    route->ready.jobs++;
}

static bool has_job(void *queue) { return ((struct queue *)queue)->jobs > 0; }
static void add_job(void *queue) { ((struct queue *)queue)->jobs++; }
static void take_job(void *queue) { ((struct queue *)queue)->jobs--; }

/* One guard over two regions. Nobody sees a job in both, or in neither. */
static void *dispatch(void *ctx) {
    struct route *route = ctx;
    whenlock_t *both[] = {&route->inbox.region, &route->ready.region};
    while (whenlock_when_all(both, 2, can_move, move_job, route, NULL) == WHENLOCK_OK) continue;
    return NULL; /* WHENLOCK_CLOSED */
}

int main(void) {
    pthread_t dispatchers[2];
    whenlock_region_arm arms[2];
    for (int i = 0; i < 2; i++) {
        pthread_create(&dispatchers[i], NULL, dispatch, &routes[i]);
        arms[i] = (whenlock_region_arm){&routes[i].ready.region, has_job, take_job, &routes[i].ready, NULL};
    }
    for (int job = 0; job < JOBS; job++) {
        struct queue *inbox = &routes[job % 4 != 0].inbox;
        whenlock_when(&inbox->region, NULL, add_job, inbox);
    }

    /* A choice between two regions. It holds only the one whose body it runs. */
    int served[2] = {0, 0};
    for (int job = 0; job < JOBS; job++) {
        size_t which;
        if (whenlock_choose_among(arms, 2, &which, NULL) == WHENLOCK_OK) served[which]++;
    }

    for (int i = 0; i < 2; i++) {
        whenlock_close(&routes[i].inbox.region);
        pthread_join(dispatchers[i], NULL);
    }
    printf("served %d and %d\n", served[0], served[1]);
    return served[0] != JOBS / 4 || served[1] != JOBS - JOBS / 4;
}
