/* Two readers that both write. They come one after the other, but nothing orders them. */
#include <pthread.h>
#include <whenlock.h>

static whenlock_t region = WHENLOCK_INIT;
static int unprotected;

static void *race(void *unused) {
    whenlock_options reading = WHENLOCK_OPTIONS_INIT;
    reading.flags = WHENLOCK_READ;
    whenlock_enter_with(&region, NULL, NULL, &reading);
    unprotected++;
    whenlock_leave(&region);
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, race, NULL);
    race(NULL);
    return pthread_join(other, NULL);
}
