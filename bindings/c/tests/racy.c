/* A real race, between two threads that also use a region. A race detector must still report it. */
#include <pthread.h>
#include <whenlock.h>

static whenlock_t region = WHENLOCK_INIT;
static int arrived, unprotected;

static bool both_arrived(void *unused) { return (void)unused, arrived == 2; }

static void *race(void *unused) {
    whenlock_enter(&region, NULL, NULL);
    arrived++;
    whenlock_await(&region, both_arrived, NULL);
    whenlock_leave(&region);
    unprotected++;
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, race, NULL);
    race(NULL);
    return pthread_join(other, NULL);
}
