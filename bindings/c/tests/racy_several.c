/* A real race, between threads that also use the calls on several regions and a waiter. */
#include <poll.h>
#include <pthread.h>
#include <whenlock.h>

static whenlock_t first, second, *const both[] = {&first, &second};
static int arrived, unprotected;

static bool both_arrived(void *unused) { return (void)unused, arrived == 2; }
static void arrive(void *unused) { (void)unused, arrived++; }

static void *race(void *unused) {
    whenlock_region_arm arms[] = {{&first, NULL, arrive, NULL, NULL}};
    whenlock_waiter_t *waiter;
    whenlock_waiter_create(&waiter, &first, both_arrived, NULL, NULL, NULL, NULL);
    (void)whenlock_choose_among(arms, 1, NULL, NULL);
    struct pollfd watched = {whenlock_waiter_fd(waiter), POLLIN, 0};
    do poll(&watched, 1, -1);
    while (whenlock_waiter_enter(waiter) != WHENLOCK_OK);
    whenlock_waiter_destroy(waiter);
    whenlock_leave(&first);
    (void)whenlock_enter_all(both, 2, both_arrived, NULL, NULL);
    whenlock_leave_all(both, 2);
    unprotected++;
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, race, NULL);
    race(NULL);
    return pthread_join(other, NULL);
}
